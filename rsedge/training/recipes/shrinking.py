"""How release 0aa6107 trained a small copy of a teacher. Its unfinished runs go on with this."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rsedge.training.distillation.views import resized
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

    def mixup_weights(self, count: int) -> Tensor:
        """For half of them: of its own training images, a teacher says only their labels."""
        return (torch.rand(count) - 0.5).clamp(min=0)

    def for_network(self, images: Tensor) -> Tensor:
        return resized(images, self.preprocessing.height)


def shrinking_recipe(recipe: FastRecipe, teacher_size: int) -> ShrinkingRecipe:
    """It learns from its teacher alone."""
    return ShrinkingRecipe(**vars(replace(recipe, teacher_share=1.0)), teacher_size=teacher_size)
