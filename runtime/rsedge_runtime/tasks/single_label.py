"""One class for each image: the most likely one of a softmax."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from .base import Array, Marks, Task

if TYPE_CHECKING:
    from ..datasets import Dataset, Scene


class SingleLabel(Task):
    name = "single-label"
    operator = "Softmax"
    rule = "the most likely class"
    low_confidence_is_ood = True

    def decision_groups(self, classes: Sequence[str]) -> list[list[str]]:
        return [list(classes)]

    def class_indices(self, marks: Marks) -> Array:
        return np.asarray(marks.argmax(axis=-1))

    def confusion(self, truth: Marks, given: Marks) -> tuple[tuple[int, ...], ...]:
        classes = truth.shape[-1]
        counts = np.zeros((classes, classes), np.int64)
        np.add.at(counts, (self.class_indices(truth), self.class_indices(given)), 1)
        return tuple(map(tuple, counts.tolist()))

    def read(
        self, data: str | os.PathLike[str], classes: Sequence[str], allow_unlabelled: bool = False
    ) -> Dataset:
        from ..datasets import read_dataset
        from ..datasets.tables.labels.single_label import labelled_scenes

        labelling = partial(labelled_scenes, classes=classes)
        return read_dataset(
            data, allow_unlabelled=allow_unlabelled, labelling=labelling, classes=classes
        )

    def truth(self, scenes: Sequence[Scene], classes: Sequence[str]) -> Marks:
        from ..datasets import class_indices

        return _one_hot(np.array(class_indices(scenes, classes), np.intp), len(classes))

    def probabilities(self, logits: Array) -> Array:
        powers: Array = np.exp(logits - logits.max(axis=-1, keepdims=True))
        powers /= powers.sum(axis=-1, keepdims=True)
        return powers

    def decide(self, logits: Array) -> Marks:
        return _one_hot(logits.argmax(axis=-1), logits.shape[-1])

    def chance_of(self, marks: Marks, logits: Array) -> Array:
        return np.asarray((self.probabilities(logits) * marks).sum(axis=-1))

    def confidence(self, logits: Array) -> Array:
        return np.asarray(self.probabilities(logits.astype(np.float64)).max(axis=-1))

    def log_odds(self, wanted: Marks, logits: Array) -> Array:
        precise = logits.astype(np.float64)
        ours = np.logaddexp.reduce(precise[..., wanted], axis=-1)
        others = np.logaddexp.reduce(precise[..., ~wanted], axis=-1)
        return np.asarray(ours - others)

    def divergence(self, logits: Array, reference: Array) -> float:
        ours = _log_softmax(logits)
        theirs = _log_softmax(reference)
        return float(np.mean(np.sum(np.exp(theirs) * (theirs - ours), axis=-1)))


def _log_softmax(logits: Array) -> Array:
    precise = logits.astype(np.float64)
    return np.asarray(precise - np.logaddexp.reduce(precise, axis=-1, keepdims=True))


def _one_hot(indices: Array, classes: int) -> Marks:
    return np.asarray(np.expand_dims(indices, -1) == np.arange(classes))
