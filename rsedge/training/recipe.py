"""The `fast` recipe: AdamW with a cosine schedule, mostly on small crops."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torchvision.transforms import v2

from rsedge.models.spec import ModelSpec
from rsedge.training.settings import RANDOM_WEIGHTS, Settings

LABEL_SMOOTHING = 0.1
_WARM_UP_SHARE = 0.1
_FULL_SIZE_SHARE = 0.15  # of the epochs, at the end
_IMAGES_SEEN = 25_000  # what the default number of epochs aims at


@dataclass(frozen=True)
class Recipe:
    epochs: int
    batch_size: int
    backbone_rate: float
    head_rate: float
    image_size: int
    crop_size: int

    def optimizer(self, network: nn.Module, spec: ModelSpec) -> torch.optim.Optimizer:
        groups: dict[tuple[float, float], list[Tensor]] = {}
        for name, parameter in network.named_parameters():
            rate = self.head_rate if spec.in_head(name) else self.backbone_rate
            groups.setdefault((rate, 0.02 if parameter.ndim > 1 else 0.0), []).append(parameter)
        return torch.optim.AdamW(
            [
                {"params": parameters, "lr": rate, "peak_lr": rate, "weight_decay": decay}
                for (rate, decay), parameters in groups.items()
            ]
        )

    def rate_factor(self, progress: float) -> float:
        """The share of the peak learning rate, for a `progress` from 0 to 1."""
        if progress < _WARM_UP_SHARE:
            return progress / _WARM_UP_SHARE
        return (1 + math.cos(math.pi * (progress - _WARM_UP_SHARE) / (1 - _WARM_UP_SHARE))) / 2

    def size_at(self, epoch: int) -> int:
        late = epoch >= int(self.epochs * (1 - _FULL_SIZE_SHARE))
        return self.image_size if late else self.crop_size

    def augmentation(self, epoch: int) -> nn.Module:
        """For one uint8 CHW image. On average a crop keeps the scale that inference sees."""
        size = self.size_at(epoch)
        least_area = 0.7 * (size / self.image_size) ** 2
        transform: nn.Module = v2.Compose(
            [
                v2.RandomResizedCrop(size, scale=(least_area, 1.0)),
                # Overhead imagery has no up: these three give all eight turns and mirror images.
                v2.RandomHorizontalFlip(),
                v2.RandomVerticalFlip(),
                v2.RandomApply([v2.Lambda(lambda image: image.transpose(1, 2))]),
                v2.RandomApply([v2.ColorJitter(brightness=0.2, contrast=0.2, saturation=0.2)]),
            ]
        )
        return transform


def fast_recipe(settings: Settings, spec: ModelSpec, image_size: int, images: int) -> Recipe:
    from_scratch = settings.weights == RANDOM_WEIGHTS
    # Crops of 160 px for 224 halve the work. Transformers can't take them, and small images have
    # nothing to spare.
    shrink = not spec.fixed_size and image_size >= 128
    return Recipe(
        epochs=settings.epochs or min(max(round(_IMAGES_SEEN / images), 15), 60),
        batch_size=min(settings.batch_size or (16 if images < 2000 else 32), images),
        backbone_rate=1e-4 if spec.fixed_size else 3e-3 if from_scratch else 4e-4,
        head_rate=5e-3,
        image_size=image_size,
        crop_size=32 * round(image_size * 5 / 7 / 32) if shrink else image_size,
    )
