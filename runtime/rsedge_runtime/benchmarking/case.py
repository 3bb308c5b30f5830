"""What one row of a benchmark measures, and its scenes, prepared before the clock starts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..bundle import Bundle
from ..datasets import Scene, Scenes
from ..datasets.loading import prepare_scenes
from ..imagery.preprocessor import Preprocessor
from ..inference.evaluation import ExitUse
from ..inference.session import Batch
from ..options import ReadOptions, RunOptions
from .options import BenchmarkOptions

Scope = Literal["network", "files_to_labels", "frame_to_label"]

PREPARED_SCENES = 128  # the most that are held in memory


@dataclass(frozen=True, kw_only=True)
class Score:
    accuracy: float | None = None
    exits: ExitUse | None = None


@dataclass(frozen=True, kw_only=True)
class Case:
    """All that a fresh process needs to measure one row."""

    bundle: Bundle
    scenes: Scenes
    running: RunOptions  # which names the backend and the precision
    reading: ReadOptions  # of the scenes' files
    timing: BenchmarkOptions  # with the bundle's frame size, if no other was given
    scope: Scope = "network"
    batch_size: int = 1
    stream_score: Score | None = None  # from files to labels, once that is measured

    def prepare(self, scenes: Sequence[Scene]) -> Batch:
        """The pixels of these scenes, for each of the bundle's networks."""
        pixels = []
        for preprocessing in self.bundle.manifest.inputs:
            preprocessor = Preprocessor(preprocessing, self.reading)
            pixels.append(np.stack(list(prepare_scenes(scenes, preprocessor))))
        return Batch.of(pixels)


def filled_batch(pixels: Batch, first: int, size: int) -> Batch:
    """If the images end before it is full, it goes on with the first ones."""
    return pixels[np.arange(first, first + size) % len(pixels)]
