"""The `fast` recipe for a network that starts as its own teacher, and learns smaller images.

Teacher and student see the same crop, each at its own size (Beyer et al., "Knowledge distillation:
A good teacher is patient and consistent", CVPR 2022).
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from rsedge.training.recipes.fast import FastRecipe


@dataclass(frozen=True, kw_only=True)
class ShrinkingRecipe(FastRecipe):
    teacher_size: int

    keeps_classifier = True

    @property
    def source_size(self) -> int:
        return self.teacher_size

    def size_at(self, epoch: int) -> int:
        return self.teacher_size

    def mixed(self, images: Tensor) -> Tensor:
        """Mixup for half of them: of its own training images, a teacher says only their labels."""
        shares = (torch.rand(len(images), 1, 1, 1) - 0.5).clamp(min=0).to(images.device)
        return images.float().lerp(images.roll(1, 0).float(), shares)

    def for_network(self, images: Tensor) -> Tensor:
        planes = images.permute(0, 3, 1, 2)
        size = self.preprocessing.height
        small = functional.interpolate(planes.float(), size, mode="bilinear", antialias=True)
        return small.permute(0, 2, 3, 1)


def shrinking_recipe(recipe: FastRecipe, teacher_size: int) -> ShrinkingRecipe:
    """It learns from its teacher alone."""
    return ShrinkingRecipe(**vars(replace(recipe, teacher_share=1.0)), teacher_size=teacher_size)
