"""One class for each image: softmax, and cross-entropy."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..datasets import Dataset, Scene, class_indices, read_dataset
from ..datasets.tables.labels.single_label import labelled_scenes
from .base import Array, Marks, Task


class SingleLabel(Task):
    name, exclusive, operator = "single-label", True, "Softmax"

    def read(
        self, data: str | os.PathLike[str], classes: Sequence[str], allow_unlabelled: bool = False
    ) -> Dataset:
        labelling = partial(labelled_scenes, classes=classes)
        return read_dataset(
            data, allow_unlabelled=allow_unlabelled, labelling=labelling, classes=classes
        )

    def truth(self, scenes: Sequence[Scene], classes: Sequence[str]) -> Marks:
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
        ours, others = (np.logaddexp.reduce(precise[..., x], axis=-1) for x in (wanted, ~wanted))
        return np.asarray(ours - others)

    def divergence(self, logits: Array, reference: Array) -> float:
        precise = (x.astype(np.float64) for x in (logits, reference))
        ours, theirs = (x - np.logaddexp.reduce(x, axis=-1, keepdims=True) for x in precise)
        return float(np.mean(np.sum(np.exp(theirs) * (theirs - ours), axis=-1)))

    def loss(self, functional: Any, logits: Any, targets: Any, smoothing: float = 0.0) -> Any:
        return functional.cross_entropy(logits, targets, label_smoothing=smoothing)

    def targets(self, truth: Marks) -> Array:
        return np.asarray(truth.argmax(axis=1))

    def distillation(self, functional: Any, logits: Any, teacher: Any) -> Any:
        ours, theirs = (each.log_softmax(1) for each in (logits, teacher))
        return functional.kl_div(ours, theirs, reduction="batchmean", log_target=True)

    def hits(self, logits: Any, targets: Any) -> Any:
        return logits.argmax(1) == targets


def _one_hot(indices: Array, classes: int) -> Marks:
    return np.asarray(np.expand_dims(indices, -1) == np.arange(classes))
