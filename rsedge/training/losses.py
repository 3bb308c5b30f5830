"""The loss of each task that can be trained."""

from abc import ABC, abstractmethod

import numpy as np
from torch import Tensor
from torch.nn import functional

from rsedge_runtime.tasks import MULTI_LABEL, SINGLE_LABEL
from rsedge_runtime.tasks.base import Array, Marks

_TEMPERATURE = 2.0  # of distillation


class Loss(ABC):
    @abstractmethod
    def targets(self, truth: Marks) -> Array:
        """The labels, in the form that the other methods take."""

    @abstractmethod
    def probabilities(self, targets: Tensor, classes: int) -> Tensor:
        """Of each class, which can be mixed."""

    @abstractmethod
    def against_labels(self, logits: Tensor, targets: Tensor, smoothing: float = 0.0) -> Tensor:
        """The mean over a batch, with label smoothing. The targets may be `probabilities`."""

    @abstractmethod
    def hits(self, logits: Tensor, targets: Tensor) -> Tensor:
        """Which images get exactly their classes."""

    @abstractmethod
    def answers(self, logits: Tensor) -> Tensor:
        """The classes that these give, as targets."""

    def against_teacher(self, logits: Tensor, teacher: Tensor) -> Tensor:
        """Knowledge distillation from a teacher's logits (Hinton et al., 2015)."""
        return _TEMPERATURE**2 * self._divergence(logits / _TEMPERATURE, teacher / _TEMPERATURE)

    @abstractmethod
    def _divergence(self, logits: Tensor, teacher: Tensor) -> Tensor:
        """From the teacher's probabilities, up to a constant."""


class CrossEntropy(Loss):
    def targets(self, truth: Marks) -> Array:
        return SINGLE_LABEL.class_indices(truth)

    def probabilities(self, targets: Tensor, classes: int) -> Tensor:
        return functional.one_hot(targets, classes).float()

    def against_labels(self, logits: Tensor, targets: Tensor, smoothing: float = 0.0) -> Tensor:
        return functional.cross_entropy(logits, targets, label_smoothing=smoothing)

    def hits(self, logits: Tensor, targets: Tensor) -> Tensor:
        return logits.argmax(1) == targets

    def answers(self, logits: Tensor) -> Tensor:
        return logits.argmax(1)

    def _divergence(self, logits: Tensor, teacher: Tensor) -> Tensor:
        return functional.kl_div(
            logits.log_softmax(1), teacher.log_softmax(1), reduction="batchmean", log_target=True
        )


class BinaryCrossEntropy(Loss):
    def targets(self, truth: Marks) -> Array:
        return truth.astype(np.float32)

    def probabilities(self, targets: Tensor, classes: int) -> Tensor:
        return targets

    def against_labels(self, logits: Tensor, targets: Tensor, smoothing: float = 0.0) -> Tensor:
        smoothed = targets * (1.0 - smoothing) + smoothing / 2
        return functional.binary_cross_entropy_with_logits(logits, smoothed)

    def hits(self, logits: Tensor, targets: Tensor) -> Tensor:
        return ((logits > 0) == (targets > 0)).all(1)

    def answers(self, logits: Tensor) -> Tensor:
        return (logits > 0).float()

    def _divergence(self, logits: Tensor, teacher: Tensor) -> Tensor:
        return functional.binary_cross_entropy_with_logits(logits, teacher.sigmoid())


LOSSES: dict[str, Loss] = {
    SINGLE_LABEL.name: CrossEntropy(),
    MULTI_LABEL.name: BinaryCrossEntropy(),
}
