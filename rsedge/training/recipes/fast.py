"""The `fast` recipe: AdamW with a cosine schedule, mostly on small crops."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn
from torchvision.transforms import v2

from rsedge.models.spec import ModelSpec
from rsedge.training.config import RANDOM_WEIGHTS, Settings
from rsedge.training.recipes.base import Recipe
from rsedge.training.recipes.length import default_epochs
from rsedge_runtime import Preprocessing

_WARM_UP_SHARE = 0.1
_FULL_SIZE_SHARE = 0.15  # of the epochs, at the end
_HEAD_RATE, _RATE_AFTER_FROZEN = 5e-3, 1e-3
_MANY_IMAGES = 2000


@dataclass(frozen=True)
class FastRecipe(Recipe):
    spec: ModelSpec
    backbone_rate: float
    crop_size: int

    label_smoothing = 0.1
    refreshes_batch_norm = True

    def optimizer(self, network: nn.Module) -> torch.optim.Optimizer:
        groups: dict[tuple[float, float], list[Tensor]] = {}
        for name, parameter in network.named_parameters():
            decay = 0.02 if parameter.ndim > 1 else 0.0
            groups.setdefault((self._rate(name), decay), []).append(parameter)
        return torch.optim.AdamW(
            [
                {"params": parameters, "lr": rate, "weight_decay": decay}
                for (rate, decay), parameters in groups.items()
            ],
            fused=True,
        )

    def learning_rate_factor(self, progress: float) -> float:
        if progress < _WARM_UP_SHARE:
            return progress / _WARM_UP_SHARE
        return (1 + math.cos(math.pi * (progress - _WARM_UP_SHARE) / (1 - _WARM_UP_SHARE))) / 2

    def size_at(self, epoch: int) -> int:
        late = epoch >= int(self.epochs * (1 - _FULL_SIZE_SHARE))
        return self.source_size if late else self.crop_size

    def least_area(self, size: int) -> float:
        """On average a crop keeps the scale that inference sees."""
        return 0.7 * (size / self.source_size) ** 2

    def augmentation(self, epoch: int) -> nn.Module:
        size = self.size_at(epoch)
        transform: nn.Module = v2.Compose(
            [
                v2.RandomResizedCrop(size, scale=(self.least_area(size), 1.0)),
                # Overhead imagery has no up: these three give all eight turns and mirror images.
                v2.RandomHorizontalFlip(),
                v2.RandomVerticalFlip(),
                v2.RandomApply([v2.Lambda(lambda image: image.transpose(1, 2))]),
                v2.RandomApply([self.colour_jitter()]),
            ]
        )
        return transform

    def _rate(self, parameter: str) -> float:
        if self.spec.in_classifier(parameter):
            return _HEAD_RATE
        if self.spec.in_head(parameter):
            return self.spec.new_layer_rate
        return self.backbone_rate


def fast_recipe(
    settings: Settings, spec: ModelSpec, preprocessing: Preprocessing, images: int
) -> Recipe:
    from_scratch, size = settings.weights == RANDOM_WEIGHTS, preprocessing.height
    # Crops of 160 px for 224 halve the work. Transformers can't take them, and small images have
    # nothing to spare.
    shrink = not spec.fixed_size and size >= 128
    return FastRecipe(
        epochs=settings.epochs or default_epochs(images, from_scratch),
        batch_size=min(settings.batch_size or (16 if images < _MANY_IMAGES else 32), images),
        preprocessing=preprocessing,
        spec=spec,
        backbone_rate=1e-4 if spec.fixed_size else 3e-3 if from_scratch else 4e-4,
        crop_size=32 * round(size * 5 / 7 / 32) if shrink else size,
    )


def for_few_pictures(recipe: FastRecipe, settings: Settings, images: int) -> FastRecipe:
    """What helps a pretrained network on a small set of RGB images, if its spec names the layers.

    Deep supervision gains accuracy from labels alone, where frozen layers would cost some. In
    self-training, those halve the time at no loss.
    """
    is_usual = recipe.preprocessing.bands is None and recipe.crop_size < recipe.source_size
    if not is_usual or settings.weights == RANDOM_WEIGHTS or images >= _MANY_IMAGES:
        return recipe
    if not settings.unlabelled:
        return replace(recipe, supervised=recipe.spec.inner_layers)
    if not recipe.spec.early_layers:
        return recipe
    return replace(recipe, frozen=recipe.spec.early_layers, backbone_rate=_RATE_AFTER_FROZEN)
