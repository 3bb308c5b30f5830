"""The contract of a task: from logits to a prediction and metrics.

Every array has the classes along its last axis, and may have exits and images before it.
"""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:  # classifying needs none of that package, which is slow to import
    from ..datasets import Dataset, Scene

Array = NDArray[Any]
Marks = NDArray[np.bool_]  # which classes an image has, or is given


class Task(ABC):
    name: ClassVar[str]
    operator: ClassVar[str]  # ONNX's name for `probabilities`
    rule: ClassVar[str]  # which classes an image is given, in words
    metric: ClassVar[str] = "accuracy"  # what `score` gives
    accuracy_notes: ClassVar[tuple[str, ...]] = ()  # sentences to show beside an accuracy
    columns: ClassVar[tuple[str, ...]] = ()  # those that it adds to a table of predictions
    no_labels: ClassVar[tuple[str, ...] | None] = None  # `Prediction.labels` with no answer
    # Whether a low top probability is a sign of an out-of-distribution image.
    low_confidence_is_ood: ClassVar[bool] = False

    thresholds: tuple[float, ...] | None = None  # that `decide` applies: one, or one for each class

    def check_classes(self, classes: Sequence[str]) -> None:
        """Raise ValueError unless it can have these."""
        if len(classes) < 2:
            raise ValueError("it needs two classes at least")

    def fits_network(self, logits: int, activation: str | None) -> bool:
        """Whether a network can have this task. `activation` is the ONNX operator that ends it."""
        return True

    @abstractmethod
    def decision_groups(self, classes: Sequence[str]) -> list[list[str]]:
        """The classes, in groups of which an image is given one at most."""

    def class_indices(self, marks: Marks) -> Array | None:
        """Each image's class, for a task whose images have exactly one."""
        return None

    def confusion(self, truth: Marks, given: Marks) -> tuple[tuple[int, ...], ...]:
        """The confusion matrix, with a row for each true class. A task may have no rows."""
        return ()

    @abstractmethod
    def read(
        self, data: str | os.PathLike[str], classes: Sequence[str], allow_unlabelled: bool = False
    ) -> Dataset:
        """List `DATA`, with labels of the kind that this task has."""

    @abstractmethod
    def truth(self, scenes: Sequence[Scene], classes: Sequence[str]) -> Marks:
        """The scenes' labels. Raises RsedgeError for one that is not among the classes."""

    @abstractmethod
    def probabilities(self, logits: Array) -> Array:
        """In the logits' own type."""

    @abstractmethod
    def decide(self, logits: Array) -> Marks:
        """The classes that each image is given."""

    @abstractmethod
    def chance_of(self, marks: Marks, logits: Array) -> Array:
        """For each image, the probability that these are its classes."""

    @abstractmethod
    def divergence(self, logits: Array, reference: Array) -> float:
        """The mean KL divergence from the reference's probabilities: far smoother than accuracy."""

    @abstractmethod
    def log_odds(self, wanted: Marks, logits: Array) -> Array:
        """For each image, how likely it is to have a wanted class. Unlike a probability, it never
        rounds to 1."""

    def with_thresholds(self, thresholds: Sequence[float] | None) -> Task:
        """The same task for a model that has a threshold for each class."""
        return self

    def best_thresholds(self, logits: Array, truth: Marks) -> tuple[float, ...] | None:
        """For `with_thresholds`, from validation images, if the task has any use for them."""
        return None

    def decisions(self, logits: Array, truth: Marks) -> tuple[Array, Marks]:
        """The confidence of each decision that is made, and whether that is right."""
        return self.confidence(logits), np.asarray((self.decide(logits) == truth).all(axis=-1))

    def labels(self, logits: Array, classes: Sequence[str]) -> tuple[str, ...] | None:
        """One image's `Prediction.labels`."""
        return None

    def confidence(self, logits: Array) -> Array:
        """How sure each image's whole answer is, which decides whether it leaves at an exit."""
        return self.chance_of(self.decide(logits), logits.astype(np.float64))

    def accuracy(self, logits: Array, truth: Marks) -> float:
        """The share of images that are given exactly their classes."""
        return float((self.decide(logits) == truth).all(axis=-1).mean())

    def mean_average_precision(self, logits: Array, truth: Marks) -> float | None:
        """Over the images of one exit, for a task that is measured so."""
        return None

    def score(self, logits: Array, truth: Marks) -> float:
        """The figure from 0 to 1 that a lower precision must keep."""
        return self.accuracy(logits, truth)
