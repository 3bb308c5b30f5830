"""Any number of classes for each image: a sigmoid for each, and a threshold."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from .base import Array, Marks, Task
from .metrics import average_precision, threshold_for_f1

if TYPE_CHECKING:
    from ..datasets import Dataset, Scene


class MultiLabel(Task):
    name = "multi-label"
    operator = "Sigmoid"
    rule = "each class above its threshold"
    metric = "mAP"
    accuracy_notes = ("The accuracy counts the images that get exactly their classes.",)
    columns = ("labels",)
    no_labels = ()

    def __init__(self, thresholds: Sequence[float] = (0.5,)) -> None:
        self.thresholds = tuple(thresholds)
        self._cuts = np.log(thresholds) - np.log1p(np.negative(thresholds))

    def with_thresholds(self, thresholds: Sequence[float] | None) -> Task:
        return MultiLabel(thresholds) if thresholds else MultiLabel()

    def fits_network(self, logits: int, activation: str | None) -> bool:
        return logits > 1 and activation in (None, self.operator)

    def decision_groups(self, classes: Sequence[str]) -> list[list[str]]:
        return [[name] for name in classes]

    def best_thresholds(self, logits: Array, truth: Marks) -> tuple[float, ...]:
        return tuple(map(threshold_for_f1, self.probabilities(logits).T, truth.T))

    def read(
        self, data: str | os.PathLike[str], classes: Sequence[str], allow_unlabelled: bool = False
    ) -> Dataset:
        from ..datasets import read_dataset
        from ..datasets.tables.labels.multi_label import tagged_scenes

        labelling = partial(tagged_scenes, classes=classes)
        return read_dataset(
            data, allow_unlabelled=allow_unlabelled, labelling=labelling, classes=classes
        )

    def truth(self, scenes: Sequence[Scene], classes: Sequence[str]) -> Marks:
        from ..datasets import Scene, class_indices
        from ..datasets.dataset import classes_of

        tags = list(map(classes_of, scenes))
        rows = [row for row, names in enumerate(tags) for _ in names]
        singly = [Scene(s.path, x) for s, names in zip(scenes, tags, strict=True) for x in names]
        marks = np.zeros((len(scenes), len(classes)), bool)
        marks[rows, class_indices(singly, classes)] = True
        return marks

    def probabilities(self, logits: Array) -> Array:
        return np.asarray(np.exp(_log_sigmoid(logits)))

    def decide(self, logits: Array) -> Marks:
        return np.asarray(logits > self._cuts)

    def labels(self, logits: Array, classes: Sequence[str]) -> tuple[str, ...]:
        ranking = np.argsort(-logits, kind="stable")
        return tuple(classes[index] for index in ranking[self.decide(logits)[ranking]])

    def chance_of(self, marks: Marks, logits: Array) -> Array:
        return np.asarray(np.exp(_log_sigmoid(np.where(marks, logits, -logits)).sum(axis=-1)))

    def log_odds(self, wanted: Marks, logits: Array) -> Array:
        return np.asarray(logits[..., wanted].max(axis=-1))

    def decisions(self, logits: Array, truth: Marks) -> tuple[Array, Marks]:
        """One for each image and class, for the likelier of yes and no."""
        confidence = self.probabilities(np.abs(logits, dtype=np.float64))
        return confidence.ravel(), ((logits > 0) == truth).ravel()

    def divergence(self, logits: Array, reference: Array) -> float:
        ours = _log_sigmoid(np.stack([logits, -logits], dtype=float))
        theirs = _log_sigmoid(np.stack([reference, -reference], dtype=float))
        return float(np.mean(np.sum(np.exp(theirs) * (theirs - ours), axis=(0, -1))))

    def mean_average_precision(self, logits: Array, truth: Marks) -> float | None:
        """Of the classes that some image has."""
        known = [x for x in map(average_precision, logits.T, truth.T) if x is not None]
        return float(np.mean(known)) if known else None

    def score(self, logits: Array, truth: Marks) -> float:
        if not truth.any():
            return self.accuracy(logits, truth)
        exits = logits.reshape(-1, *truth.shape)
        return float(np.mean([self.mean_average_precision(each, truth) or 0 for each in exits]))


def _log_sigmoid(logits: Array) -> Array:
    return np.asarray(-np.logaddexp(0, -logits))
