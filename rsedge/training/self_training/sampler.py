"""Self-training: the labelled images alone, and then with the pseudo-labelled ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from rsedge.training.data.sampler import Examples, Sampler
from rsedge.training.recipes.base import Recipe
from rsedge.training.self_training.label_propagation import LABELLED_WEIGHT, PseudoLabels
from rsedge.training.self_training.pool import UnlabelledScene
from rsedge_runtime.datasets import path_cell
from rsedge_runtime.progress import log
from rsedge_runtime.storage.tables import write_row


@dataclass
class SelfTraining(Sampler):
    """`labelled` has the pixels of the unlabelled images too, after its own."""

    labelled: Examples
    recipe: Recipe
    seed: int
    label: Callable[[], PseudoLabels]
    labels: PseudoLabels | None = None

    @property
    def epoch_size(self) -> int:
        return len(self.labelled.epoch) + len(self.labelled.pixels) - len(self.labelled.targets)

    def examples(self, epoch: int) -> Examples:
        first = self.recipe.restart
        known = self.labelled.targets
        if epoch in (first, (first + self.recipe.epochs) // 2):
            self.labels = self.label()
            foreign = int(self.labels.is_foreign.sum())
            log.info(
                "Model-labelled %d images, and set aside %d that resemble no class.",
                len(self.labels.classes) - foreign,
                foreign,
            )
        if self.labels is None:
            return replace(self.labelled, epoch=np.resize(self.labelled.epoch, self.epoch_size))
        targets = np.concatenate([known, self.labels.classes])
        reliability = self.labels.confidence.astype(float) ** 2 * ~self.labels.is_foreign
        weights = np.concatenate([np.full(len(known), LABELLED_WEIGHT), reliability])
        # Each class keeps its share, or a common kind of scene would crowd out the others.
        shares = np.bincount(known[self.labelled.epoch]) / len(self.labelled.epoch)
        chances = weights * (shares / np.bincount(targets, weights))[targets]
        # Systematic sampling: an image is shown as nearly as it can be to its expected times.
        offset = np.random.default_rng([self.seed, epoch]).random()
        marks = (np.arange(self.epoch_size) + offset) / self.epoch_size * chances.sum()
        drawn = np.searchsorted(np.cumsum(chances)[:-1], marks, "right")
        return replace(self.labelled, targets=targets, epoch=drawn)

    def in_distribution(self) -> NDArray[np.intp]:
        known = super().in_distribution()
        others = np.flatnonzero(~self.labels.is_foreign) if self.labels else known[:0]
        return np.concatenate([known, len(known) + others])

    def state(self) -> dict[str, Any]:
        labels = vars(self.labels) if self.labels else {}
        return {name: torch.from_numpy(values) for name, values in labels.items()}

    def restore(self, state: dict[str, Any]) -> None:
        self.labels = PseudoLabels(**{k: x.numpy() for k, x in state.items()}) if state else None


def write_table(
    path: Path, samples: Sequence[UnlabelledScene], labels: PseudoLabels, classes: Sequence[str]
) -> None:
    """The least sure first."""
    has_tiles = any(sample.window for sample in samples)
    with path.open("w", encoding="utf-8", newline="") as file:
        place = ("row", "column", "size") if has_tiles else ()
        write_row(file, ("path", "model_label", "confidence", "foreign", *place))
        for index in np.argsort(labels.confidence, kind="stable"):
            sample = samples[index]
            confidence = round(float(labels.confidence[index]), 4)
            cells = [path_cell(sample.path), classes[labels.classes[index]], confidence]
            cells.append(str(labels.is_foreign[index]).lower())
            if sample.window:
                (top, bottom), (left, _) = sample.window
                cells += [top, left, bottom - top]
            write_row(file, cells + [""] * (4 + len(place) - len(cells)))
