"""What a run learns from beside its labels: a teacher, and unlabelled images."""

import io
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from rsedge.checkpoint import Description
from rsedge.evaluation import features_and_logits
from rsedge.training.data.sampler import Examples, Sampler
from rsedge.training.distillation.features import FeatureDistillation
from rsedge.training.distillation.foundation import Foundation
from rsedge.training.distillation.naming import foundation_name, trained_checkpoint
from rsedge.training.distillation.sampler import TaughtSampler
from rsedge.training.distillation.teacher import Teacher
from rsedge.training.loop.distributed import ProcessGroup
from rsedge.training.planning import TrainingPlan
from rsedge.training.recipes.student import StudentRecipe
from rsedge.training.self_training.label_propagation import (
    Matrix,
    Opinion,
    PseudoLabels,
    pseudo_labels,
)
from rsedge.training.self_training.sampler import SelfTraining
from rsedge_runtime.imagery.preprocessing import Pixels
from rsedge_runtime.progress import log, track
from rsedge_runtime.storage.outputs.files import new_file

_MOST_VIEWS = 4  # of one image, for a foundation model
_MOST_VIEWED = 1600  # of all labelled images together


class Supervision:
    """Making one checks the teacher."""

    def __init__(self, plan: TrainingPlan, group: ProcessGroup) -> None:
        self._settings = settings = plan.settings
        self._description = plan.description
        self._group = group
        self.teacher: Teacher | None = None
        self._features: Matrix | None = None
        if checkpoint := trained_checkpoint(settings):
            size = plan.description.preprocessing.height
            if plan.recipe.keeps_classifier:
                size = plan.recipe.source_size
            self.teacher = Teacher(checkpoint, plan.description, size)
        if name := foundation_name(settings):
            group.on_rank_zero(partial(self._load_foundation, name))

    def feature_distillation(
        self, network: nn.Module, labelled: Pixels, unlabelled: Sequence[Pixels], kept: Path
    ) -> FeatureDistillation | None:
        """A foundation model's features, which are `kept` in a file for a run that is resumed."""
        if not foundation_name(self._settings):
            return None
        self._features = self._group.on_rank_zero(
            partial(self._describe, labelled, unlabelled, kept)
        )
        own, _ = features_and_logits(network, self._description, labelled[:1])
        return FeatureDistillation(own.shape[1], torch.from_numpy(self._features))

    def sampler(self, network: nn.Module, examples: Examples, plan: TrainingPlan) -> Sampler:
        if isinstance(plan.recipe, StudentRecipe):
            assert self.teacher is not None
            return TaughtSampler(examples, plan.recipe, self._settings.seed, self.teacher)
        if len(examples.pixels) == len(examples.targets):
            return Sampler(examples)
        label = partial(self._group.on_rank_zero, partial(self.label, network, examples))
        return SelfTraining(examples, plan.recipe, self._settings.seed, label)

    def label(self, network: nn.Module, examples: Examples) -> PseudoLabels:
        """By the student and its teacher together, since their mistakes differ."""
        opinions = [_opinion(network, self._description, examples.pixels)]
        if self._features is not None:
            opinions.append(Opinion(self._features))
        if self.teacher is not None:
            own = _opinion(
                self.teacher.checkpoint.network, self.teacher.checkpoint, examples.pixels
            )
            assert own.logits is not None
            opinions.append(Opinion(own.features, own.logits[:, self.teacher.classes]))
        return pseudo_labels(opinions, examples.targets)

    def _load_foundation(self, name: str) -> None:
        self._foundation = Foundation(name, self._description.preprocessing)

    def _describe(self, labelled: Pixels, unlabelled: Sequence[Pixels], kept: Path) -> Matrix:
        try:
            features = np.load(kept)
            if len(features) == len(labelled) + len(unlabelled):
                return np.asarray(features)
        except (OSError, ValueError, EOFError):
            log.debug("The teacher's features are not kept in %s.", kept)
        views = min(max(_MOST_VIEWED // len(labelled), 1), _MOST_VIEWS)
        parts = [self._foundation.features(labelled, len(labelled), views)]
        if unlabelled:
            parts.append(self._foundation.features(unlabelled, len(unlabelled), 1))
        features = np.concatenate([part.mean(axis=1) for part in parts])
        content = io.BytesIO()
        np.save(content, features)
        with new_file(kept, overwrite=True) as staging:
            staging.write_bytes(content.getbuffer())
        return np.asarray(features)


def _opinion(network: nn.Module, description: Description, pixels: Sequence[Pixels]) -> Opinion:
    """At the network's own size, which a teacher's or a small copy's images may not have."""
    size = description.preprocessing.height

    def fitted(image: Pixels) -> Pixels:
        if len(image) == size:
            return image
        planes = torch.tensor(image).permute(2, 0, 1)[None].float()
        resized = functional.interpolate(planes, size, mode="bilinear", antialias=True)
        return resized[0].permute(1, 2, 0).numpy()

    images = map(fitted, track(pixels, "Labelling", len(pixels)))
    return Opinion(*features_and_logits(network, description, images))
