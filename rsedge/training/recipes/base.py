"""What the training loop asks of a recipe."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor, nn
from torchvision.transforms import v2

from rsedge.models.spec import ModelSpec
from rsedge_runtime import Preprocessing


@dataclass(frozen=True, kw_only=True)
class Recipe(ABC):
    """Its fields are plain data. An unfinished run stores them, and resumes with the same."""

    epochs: int
    batch_size: int
    preprocessing: Preprocessing
    label_smoothing: float = 0.0
    teacher_share: float = 0.5  # of the loss, beside the labels'
    restart: int = 0  # the epoch at which the schedule begins anew
    frozen: tuple[str, ...] = ()  # the first layers, by name
    supervised: tuple[str, ...] = ()  # the layers that get auxiliary classifiers
    auxiliary_weight: float = 1.0  # of each one's loss
    self_distillation: int = 0  # how many of the last of those join the final one as its teacher
    mixup_share: float = 0.0  # of the images
    stochastic_depth: float = 0.0  # the chance that an image skips the last block

    refreshes_batch_norm: ClassVar[bool] = False
    keeps_classifier: ClassVar[bool] = False  # of the starting weights
    learns_answers: ClassVar[bool] = False  # its targets are a teacher's logits

    @abstractmethod
    def optimizer(self, network: nn.Module, spec: ModelSpec) -> torch.optim.Optimizer:
        """At its peak rates."""

    @abstractmethod
    def learning_rate_factor(self, progress: float) -> float:
        """The share of the peak rates, for a `progress` from 0 to 1."""

    @abstractmethod
    def augmentation(self, epoch: int) -> nn.Module:
        """From one CHW image at `source_size` to one at `size_at(epoch)`."""

    def progress(self, epochs: float) -> float:
        """Through the schedule, after so many."""
        if epochs < self.restart:
            return epochs / self.restart
        return (epochs - self.restart) / (self.epochs - self.restart)

    @property
    def source_size(self) -> int:
        return self.preprocessing.height

    def size_at(self, epoch: int) -> int:
        return self.preprocessing.height

    def mixup_weights(self, count: int) -> Tensor | None:
        """For each image of a batch, how much of the one before it is mixed into it."""
        if not self.mixup_share:
            return None
        return torch.empty(count).uniform_(0.1, 0.5) * (torch.rand(count) < self.mixup_share)

    def for_network(self, images: Tensor) -> Tensor:
        """Of a batch that a teacher sees as it is."""
        return images

    def colour_jitter(self) -> nn.Module:
        colour = self.preprocessing.bands is None
        jitter: nn.Module = v2.ColorJitter(0.2, 0.2, 0.2) if colour else v2.Lambda(self._vary)
        return jitter

    def _vary(self, image: Tensor) -> Tensor:
        """Contrast and brightness in each band's standard deviations, whatever its offset."""
        gain, offset = (
            torch.from_numpy(a)[:, None, None] for a in self.preprocessing.normalisation
        )
        contrast, brightness = 0.4 * torch.rand(2) - 0.2
        varied: Tensor = image + (contrast * (image * gain + offset) + brightness) / gain
        return varied.round().clamp(0, 255).byte() if image.dtype == torch.uint8 else varied
