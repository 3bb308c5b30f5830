"""The `fast` recipe for a pretrained network and few pictures, which it soon learns by heart."""

from dataclasses import dataclass, replace

from torch import nn
from torchvision.transforms import v2

from rsedge.training.recipes.fast import MANY_IMAGES, FastRecipe
from rsedge.training.settings import RANDOM_WEIGHTS, Settings

_RATE_AFTER_FROZEN = 1e-3


@dataclass(frozen=True)
class FewImagesRecipe(FastRecipe):
    interpolation = 0.3

    def colour_jitter(self) -> nn.Module:
        jitter: nn.Module = v2.Compose(
            [
                v2.RandomApply([v2.ColorJitter(0.3, 0.3, 0.3, 0.04)], 0.7),
                v2.RandomGrayscale(0.1),
                v2.RandomChoice([v2.RandomAdjustSharpness(factor) for factor in (2, 0)]),
            ]
        )
        return jitter


def for_few_images(recipe: FastRecipe, settings: Settings, images: int) -> FastRecipe:
    """Only where it was measured to help. Any other run keeps its `recipe`."""
    is_usual = recipe.preprocessing.bands is None and recipe.crop_size < recipe.source_size
    is_pretrained = settings.weights != RANDOM_WEIGHTS
    if not (recipe.spec.tuned_for_few and is_usual and is_pretrained and images < MANY_IMAGES):
        return recipe
    if settings.unlabelled:  # it halves the time at no loss; from labels alone, it costs accuracy
        return replace(recipe, frozen=recipe.spec.early_layers, backbone_rate=_RATE_AFTER_FROZEN)
    return FewImagesRecipe(**vars(recipe))
