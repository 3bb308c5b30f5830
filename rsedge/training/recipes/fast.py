"""The `fast` recipe: AdamW with a cosine schedule, mostly on small crops."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn
from torchvision.transforms import v2

from rsedge.models.spec import ModelSpec
from rsedge.training.config import RANDOM_WEIGHTS, Settings
from rsedge.training.recipes.base import Recipe
from rsedge.training.recipes.degradation import Degradation
from rsedge.training.recipes.length import default_epochs
from rsedge_runtime import Preprocessing

_RATE_AFTER_FROZEN = 1e-3
_MANY_IMAGES = 2000
_DEGRADED_SHARE = 0.2  # a half costs accuracy on clean scenes, and a tenth gains less in the field


@dataclass(frozen=True, kw_only=True)
class FastRecipe(Recipe):
    backbone_rate: float
    new_layer_rate: float
    classifier_rate: float
    weight_decay: float
    warm_up_share: float  # of the schedule
    full_size_share: float  # of the epochs, at the end
    crop_size: int  # until then
    least_crop_area: float  # the share of the image that a crop of `crop_size` covers at least
    least_full_area: float  # the same at full size
    degraded_share: float = 0.0  # of the images

    refreshes_batch_norm = True

    def optimizer(self, network: nn.Module, spec: ModelSpec) -> torch.optim.Optimizer:
        groups: dict[tuple[float, float], list[Tensor]] = {}
        for name, parameter in network.named_parameters():
            decay = self.weight_decay if parameter.ndim > 1 else 0.0
            groups.setdefault((self._rate(name, spec), decay), []).append(parameter)
        return torch.optim.AdamW(
            [
                {"params": parameters, "lr": rate, "weight_decay": decay}
                for (rate, decay), parameters in groups.items()
            ],
            fused=True,
        )

    def learning_rate_factor(self, progress: float) -> float:
        warm_up = self.warm_up_share
        if progress < warm_up:
            return progress / warm_up
        return (1 + math.cos(math.pi * (progress - warm_up) / (1 - warm_up))) / 2

    def size_at(self, epoch: int) -> int:
        is_late = epoch >= int(self.epochs * (1 - self.full_size_share))
        return self.source_size if is_late else self.crop_size

    def augmentation(self, epoch: int) -> nn.Module:
        size = self.size_at(epoch)
        least_area = self.least_crop_area if size < self.source_size else self.least_full_area
        steps = [
            v2.RandomResizedCrop(size, scale=(least_area, 1.0)),
            *turns(),
            v2.RandomApply([self.colour_jitter()]),
            *self.degradation(),
        ]
        transform: nn.Module = v2.Compose(steps)
        return transform

    def degradation(self) -> list[nn.Module]:
        """Empty for a share of 0, so that it then draws no random number."""
        degrade = Degradation(self.preprocessing.height)
        return [v2.RandomApply([degrade], self.degraded_share)] if self.degraded_share else []

    def _rate(self, parameter: str, spec: ModelSpec) -> float:
        if spec.in_classifier(parameter):
            return self.classifier_rate
        if spec.in_head(parameter):
            return self.new_layer_rate
        return self.backbone_rate


def turns() -> list[nn.Module]:
    """Overhead imagery has no up: these three give all eight turns and mirror images."""
    return [
        v2.RandomHorizontalFlip(),
        v2.RandomVerticalFlip(),
        v2.RandomApply([v2.Lambda(lambda image: image.transpose(1, 2))]),
    ]


def fast_recipe(
    settings: Settings, spec: ModelSpec, preprocessing: Preprocessing, images: int
) -> FastRecipe:
    from_scratch = settings.weights == RANDOM_WEIGHTS
    size = crop_size = preprocessing.height
    # Crops of 160 px for 224 halve the work. Transformers can't take them, and small images have
    # nothing to spare.
    if not spec.fixed_size and size >= 128:
        crop_size = 32 * round(size * 5 / 7 / 32)
    backbone_rate = 3e-3 if from_scratch else 4e-4
    batch_size = 16 if images < _MANY_IMAGES else 32
    return FastRecipe(
        epochs=settings.epochs or default_epochs(images, from_scratch),
        batch_size=min(settings.batch_size or batch_size, images),
        preprocessing=preprocessing,
        label_smoothing=0.1,
        backbone_rate=1e-4 if spec.fixed_size else backbone_rate,
        new_layer_rate=spec.new_layer_rate,
        classifier_rate=5e-3,
        weight_decay=0.02,
        warm_up_share=0.1,
        full_size_share=0.15,
        crop_size=crop_size,
        # On average a crop keeps the scale that inference sees.
        least_crop_area=0.7 * (crop_size / size) ** 2,
        least_full_area=0.7,
    )


def for_the_field(
    recipe: FastRecipe, settings: Settings, share: float = _DEGRADED_SHARE
) -> FastRecipe:
    """Only for a pretrained network on colour pictures. Elsewhere a band's level is the signal."""
    if recipe.preprocessing.bands is not None or settings.weights == RANDOM_WEIGHTS:
        return recipe
    return replace(recipe, degraded_share=share)


def for_several_labels(recipe: FastRecipe) -> FastRecipe:
    """A small crop may cut off what a label names."""
    return replace(recipe, label_smoothing=0.02, least_crop_area=0.65, least_full_area=0.8)


def for_few_pictures(
    recipe: FastRecipe, settings: Settings, spec: ModelSpec, images: int
) -> FastRecipe:
    """What helps a pretrained network on a small set of RGB images, if its spec names the layers.

    Deep supervision gains accuracy from labels alone, where frozen layers would cost some. In
    self-training, those halve the time at no loss.
    """
    is_usual = recipe.preprocessing.bands is None and recipe.crop_size < recipe.source_size
    if not is_usual or settings.weights == RANDOM_WEIGHTS or images >= _MANY_IMAGES:
        return recipe
    if not settings.unlabelled:
        return _deeply_supervised(recipe, settings, spec) if spec.inner_layers else recipe
    if not spec.early_layers:
        return recipe
    return replace(recipe, frozen=spec.early_layers, backbone_rate=_RATE_AFTER_FROZEN)


def _deeply_supervised(recipe: FastRecipe, settings: Settings, spec: ModelSpec) -> FastRecipe:
    """These were chosen together, by a factorial experiment on six splits of UC Merced."""
    return replace(
        recipe,
        supervised=spec.inner_layers,
        auxiliary_weight=0.5,
        self_distillation=3,
        # A foundation model's features are those of unmixed images.
        mixup_share=0.0 if settings.teacher else 0.35,
        stochastic_depth=0.15,
    )
