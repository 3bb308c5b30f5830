"""The images that calibrate INT8, that validate it, and that only measure the finished graphs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rsedge_export.description.reading import PLAIN_READER, SceneReader
from rsedge_export.errors import ExportError
from rsedge_export.splits import ENOUGH_TO_VALIDATE, Split
from rsedge_runtime import Preprocessing
from rsedge_runtime.bundle import Logits
from rsedge_runtime.datasets import Scene, Scenes
from rsedge_runtime.imagery.preprocessing import Pixels
from rsedge_runtime.progress import log
from rsedge_runtime.tasks import SINGLE_LABEL, Task
from rsedge_runtime.tasks.base import Marks


@dataclass(frozen=True)
class Sample:
    part: str
    pixels: Pixels
    truth: Marks | None = None
    task: Task = SINGLE_LABEL
    scenes: Scenes = ()
    classes: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self.pixels)

    def subset(self, rows: Sequence[int]) -> "Sample":
        return replace(
            self,
            pixels=self.pixels[list(rows)],
            truth=None if self.truth is None else self.truth[list(rows)],
            scenes=tuple(self.scenes[row] for row in rows),
        )

    def accuracy(self, logits: Logits) -> float | None:
        """The mean over the exits, if the logits are those of several."""
        return None if self.truth is None else self.task.accuracy(logits, self.truth)

    def mean_average_precision(self, logits: Logits) -> float | None:
        return None if self.truth is None else self.task.mean_average_precision(logits, self.truth)

    def agreement(self, logits: Logits, reference: Logits) -> float:
        return self.task.accuracy(logits, self.task.decide(reference))


@dataclass(frozen=True)
class Samples:
    probes: Sample
    calibration: Sample | None
    held_out: Sample | None
    test: Sample | None
    seen: frozenset[Scene]  # those that are known to have trained the model

    @property
    def for_report(self) -> Sample:
        return self.test or self.held_out or self.probes

    @property
    def unseen_rows(self) -> list[int]:
        """Of `for_report`, if it has others. Those fill up a small set for INT8's search alone."""
        if self.test is not None or not self.seen:
            return []
        return [row for row, scene in enumerate(self.for_report.scenes) if scene not in self.seen]

    @property
    def for_checks(self) -> Pixels:
        """Images on which a graph's logits are compared with its source's."""
        if self.held_out is None:
            return self.probes.pixels
        return np.concatenate([self.held_out.pixels[:16], self.probes.pixels])


def load_samples(
    split: Split, task: Task, classes: Sequence[str], preprocessing: Preprocessing
) -> Samples:
    def load(part: str, scenes: Scenes) -> Sample | None:
        if not scenes:
            return None
        return load_sample(part, scenes, task, classes, preprocessing, split.reader)

    log.debug(
        "Input: %s; mean %s, std %s.",
        preprocessing.describe(),
        preprocessing.mean,
        preprocessing.std,
    )
    return Samples(
        probes=Sample("generated", _probes(preprocessing), task=task),
        calibration=load("calibration", split.calibration),
        held_out=load("held-out", split.held_out),
        test=load("test", split.test),
        seen=split.seen,
    )


def load_sample(
    part: str,
    scenes: Scenes,
    task: Task,
    classes: Sequence[str],
    preprocessing: Preprocessing,
    reader: SceneReader = PLAIN_READER,
) -> Sample:
    truth = None if scenes[0].label is None else task.truth(scenes, classes)
    return Sample(
        part=part,
        pixels=reader.read(scenes, preprocessing),
        truth=truth,
        task=task,
        scenes=scenes,
        classes=classes,
    )


def require_scenes(samples: Samples) -> tuple[Sample, Sample]:
    """The calibration and held-out samples, without which there is no INT8."""
    if samples.calibration is None or samples.held_out is None:
        raise ExportError(
            "INT8 is calibrated on your own scenes, and there are none (it takes two at least, "
            "outside any test set; a few hundred are best). Pass `calibration=DATA`, "
            'or leave INT8 out with `precisions=["fp32", "fp16"]`.'
        )
    if (count := len(samples.held_out)) < ENOUGH_TO_VALIDATE:
        log.warning(
            "Only %d images are left to validate INT8, so each is worth %.1f points, and INT8 is "
            "held to the probabilities too. Give more with `calibration`.",
            count,
            100 / count,
        )
    return samples.calibration, samples.held_out


def _probes(preprocessing: Preprocessing) -> Pixels:
    """Extreme tiles: white, black, a chequerboard and noise. They check, and never calibrate."""
    white, black = preprocessing.extremes
    rows, columns, _ = np.indices(preprocessing.shape)
    chequerboard = np.where((rows // 4 + columns // 4) % 2, white, black)
    noise = np.random.default_rng(0).uniform(black, white)
    return np.stack([white, black, chequerboard, noise]).astype(preprocessing.dtype)
