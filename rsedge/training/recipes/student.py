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
from rsedge.training.config import RANDOM_WEIGHTS, Settings
from rsedge.training.distillation.students import starts_as_teacher
from rsedge.training.distillation.views import resized
from rsedge.training.recipes.degradation import Degradation
from rsedge.training.recipes.fast import FastRecipe, fast_recipe, turns
from rsedge_runtime import Preprocessing

_LEAST_VIEWS = 4500  # in a run
_VIEWS_OF_AN_IMAGE = 2  # where that is more
_VIEWS_IN_AN_EPOCH = 64, 1000  # which are in memory together
_RATE_FOR_A_NEW_SCALE = 1e-3
_SAME_SCALE = 0.85  # of the teacher's size, at least


@dataclass(frozen=True, kw_only=True)
class StudentRecipe(FastRecipe):
    teacher_size: int
    views: int  # in an epoch
    passes: int  # over those
    degraded_share: float  # of the views, whose answers are those for the clean ones

    keeps_classifier = True
    learns_answers = True

    @property
    def source_size(self) -> int:
        return self.teacher_size

    def size_at(self, epoch: int) -> int:
        return self.preprocessing.height

    def augmentation(self, epoch: int) -> nn.Module:
        """Of a view. None of it should change the teacher's answer."""
        steps = turns()
        if self.degraded_share:
            steps.append(v2.RandomApply([Degradation(self.size_at(epoch))], self.degraded_share))
        transform: nn.Module = v2.Compose(steps)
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
    total = max(_LEAST_VIEWS, _VIEWS_OF_AN_IMAGE * images)
    recipe = fast_recipe(settings, spec, preprocessing, views)
    if not starts_as_teacher(settings):
        total *= 2
    elif preprocessing.height < _SAME_SCALE * teacher_size:
        recipe = replace(recipe, backbone_rate=_RATE_FOR_A_NEW_SCALE)
    else:  # its features are right as they are
        total //= 2
        recipe = replace(recipe, frozen=spec.early_layers)
    degrades = preprocessing.bands is None and settings.weights != RANDOM_WEIGHTS
    epochs = settings.epochs or math.ceil(total / views)
    return StudentRecipe(
        **vars(replace(recipe, epochs=epochs, teacher_share=1.0)),
        teacher_size=teacher_size,
        views=views,
        passes=4,
        degraded_share=0.25 if degrades else 0.0,
    )
