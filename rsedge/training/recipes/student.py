"""The `student` recipe: a small network learns a trained one's answers, and no labels.

Both see the same views of the images, each at its own size (Beyer et al., "Knowledge distillation:
A good teacher is patient and consistent", CVPR 2022). The teacher is the costlier, so each of its
answers serves for several turns and mirror images of its view.
"""

import math
from dataclasses import dataclass, replace

from torch import Tensor, nn
from torchvision.transforms import v2

from rsedge.models.spec import ModelSpec
from rsedge.training.config import Settings
from rsedge.training.distillation.students import starts_as_teacher
from rsedge.training.distillation.views import resized
from rsedge.training.recipes.fast import FastRecipe, fast_recipe, for_the_field, turns
from rsedge_runtime import Preprocessing

_VIEWS_AT_FULL_SIZE = 3000  # in a run. A smaller student gets more, for the same work
_MOST_VIEWS_FACTOR = 4.5  # however small it is
_VIEWS_OF_AN_IMAGE = 2  # where that is more
_VIEWS_IN_AN_EPOCH = 64, 1000  # which are in memory together
_RATE_FOR_A_NEW_SCALE = 1e-3
_BATCH_FOR_A_NEW_SCALE = 32
_DEGRADED_SHARE = 0.1  # of the views, whose answers are those for the clean ones
_SAME_SCALE = 0.85  # of the teacher's size, at least


@dataclass(frozen=True, kw_only=True)
class StudentRecipe(FastRecipe):
    teacher_size: int
    views: int  # in an epoch
    passes: int  # over those

    keeps_classifier = True
    learns_answers = True

    @property
    def source_size(self) -> int:
        return self.teacher_size

    def size_at(self, epoch: int) -> int:
        return self.preprocessing.height

    def augmentation(self, epoch: int) -> nn.Module:
        """Of a view. None of it should change the teacher's answer."""
        transform: nn.Module = v2.Compose([*turns(), *self.degradation()])
        return transform

    def for_network(self, images: Tensor) -> Tensor:
        return resized(images, self.preprocessing.height)


def student_recipe(
    settings: Settings,
    spec: ModelSpec,
    preprocessing: Preprocessing,
    images: int,
    teacher_size: int,
) -> StudentRecipe:
    least, most = _VIEWS_IN_AN_EPOCH
    views = min(max(images, least), most)
    factor = min(max(teacher_size / preprocessing.height, 1) ** 2, _MOST_VIEWS_FACTOR)
    total = max(_VIEWS_AT_FULL_SIZE * factor, _VIEWS_OF_AN_IMAGE * images)
    recipe = fast_recipe(settings, spec, preprocessing, views)
    recipe = for_the_field(recipe, settings, _DEGRADED_SHARE)
    if not starts_as_teacher(settings):
        total *= 2
    elif preprocessing.height < _SAME_SCALE * teacher_size:
        recipe = replace(
            recipe,
            backbone_rate=_RATE_FOR_A_NEW_SCALE,
            batch_size=min(settings.batch_size or _BATCH_FOR_A_NEW_SCALE, views),
            supervised=spec.inner_layers[1:-1],
        )
    else:  # its features are right as they are
        recipe = replace(recipe, frozen=spec.early_layers)
    epochs = settings.epochs or math.ceil(total / views)
    return StudentRecipe(
        **vars(replace(recipe, epochs=epochs, teacher_share=1.0)),
        teacher_size=teacher_size,
        views=views,
        passes=8,
    )
