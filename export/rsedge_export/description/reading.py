"""How export reads its scenes: with `bands` and `value_range`, as `predict` and `evaluate` do."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rsedge_runtime import Preprocessing
from rsedge_runtime.datasets import Dataset, Scene
from rsedge_runtime.datasets.loading import prepare_scenes
from rsedge_runtime.imagery.matching.ground import on_any_ground
from rsedge_runtime.imagery.preprocessing import Pixels
from rsedge_runtime.imagery.preprocessor import Preprocessor
from rsedge_runtime.options import ReadOptions


class RunSplit(Dataset):
    """A run's own scenes. Its model took them as they are, so they are never rendered."""


@dataclass(frozen=True)
class SceneReader:
    rendering: ReadOptions = field(default_factory=ReadOptions)
    unrendered: frozenset[Path] = frozenset()

    @classmethod
    def of(cls, rendering: ReadOptions, sets: Iterable[object]) -> "SceneReader":
        """`sets` are the arguments of `export` that name scenes."""
        splits = [each for each in sets if isinstance(each, RunSplit) and rendering.renders]
        return cls(rendering, frozenset(scene.path for each in splits for scene in each.scenes))

    def read(self, scenes: Sequence[Scene], preprocessing: Preprocessing) -> Pixels:
        pixels = np.empty((len(scenes), *preprocessing.shape), preprocessing.dtype)
        rows: dict[ReadOptions, list[int]] = {}
        for row, scene in enumerate(scenes):
            rendering = ReadOptions() if scene.path in self.unrendered else self.rendering
            rows.setdefault(rendering, []).append(row)
        for rendering, chosen in rows.items():
            inputs = Preprocessor(on_any_ground(preprocessing), rendering)
            for index, image in enumerate(prepare_scenes([scenes[row] for row in chosen], inputs)):
                pixels[chosen[index]] = image
        return pixels


PLAIN_READER = SceneReader()
