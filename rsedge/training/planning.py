"""From the settings and the data to all that is decided before a network is built."""

from dataclasses import dataclass, replace
from typing import Any

from rsedge.checkpoint import Description
from rsedge.datasets.chipping.naming import tile_of
from rsedge.models import model_spec
from rsedge.models.spec import ModelSpec
from rsedge.training.config import (
    DEFAULT_TRAIN_RATIO,
    RANDOM_WEIGHTS,
    STUDENT,
    Settings,
    plain_options,
)
from rsedge.training.data.imbalance import Imbalance
from rsedge.training.data.normalisation import fit_preprocessing
from rsedge.training.distillation.students import teacher_size
from rsedge.training.recipes.base import Recipe
from rsedge.training.recipes.fast import (
    fast_recipe,
    for_few_pictures,
    for_several_labels,
    for_the_field,
)
from rsedge.training.recipes.length import default_size
from rsedge.training.recipes.paper import paper_recipe, protocol_of
from rsedge.training.recipes.student import student_recipe
from rsedge_runtime import RsedgeError
from rsedge_runtime.datasets import Dataset, Scenes, class_names
from rsedge_runtime.tasks import MULTI_LABEL, SINGLE_LABEL

_SUPERVISED_SHARE = 0.13  # of the epochs, before any unlabelled image is shown


@dataclass(frozen=True, kw_only=True)
class NetworkPlan:
    """What is to be trained for one seed."""

    settings: Settings  # with what the model and the recipe chose
    spec: ModelSpec
    description: Description
    imbalance: Imbalance
    labelled: int  # images in an epoch


@dataclass(frozen=True, kw_only=True)
class TrainingPlan(NetworkPlan):
    """And how."""

    recipe: Recipe
    unlabelled: int = 0  # scenes that the recipe allows for

    def effect_of(self, setting: str) -> Any:
        """What a setting comes to, whether it was given or left to its default."""
        defaults = {name: values[0] for name, values in (self.spec.options or {}).items()}
        effects = {
            "train_ratio": self.settings.train_ratio or DEFAULT_TRAIN_RATIO,
            "options": plain_options(defaults | self.description.options),
            "task": self.description.task,
            "bands": self.description.preprocessing.bands,
        }
        return effects.get(setting, getattr(self.settings, setting))


def make_plan(dataset: Dataset, settings: Settings, unlabelled: int = 0) -> TrainingPlan:
    network = plan_network(dataset.train, settings)
    return with_recipe(network, _choose_recipe(network, unlabelled), unlabelled)


def with_unlabelled(plan: TrainingPlan, given: Settings, count: int) -> TrainingPlan:
    """How many there are is known only once they are read."""
    settings = replace(plan.settings, epochs=given.epochs, batch_size=given.batch_size)
    return with_recipe(plan, _choose_recipe(replace(plan, settings=settings), count), count)


def plan_network(scenes: Scenes, settings: Settings) -> NetworkPlan:
    """`scenes` are the training set."""
    spec = model_spec(settings.model)
    paper = protocol_of(spec) if settings.recipe == "paper" else None
    if settings.weights is None and (spec.backbone is None or (paper and paper.from_scratch)):
        settings = replace(settings, weights=RANDOM_WEIGHTS)

    tile = tile_of(scenes)
    size = paper.image_size if paper else spec.preprocessing.height
    if settings.image_size:
        size = settings.image_size
    elif not spec.fixed_size and (tile or paper is None):
        size = default_size(size, scenes, tile, settings.weights != RANDOM_WEIGHTS)
    defaults = replace(spec.preprocessing, height=size, width=size, tile=tile)
    own_statistics = paper is not None and paper.own_statistics
    preprocessing = fit_preprocessing(defaults, scenes, settings, own_statistics)

    imbalance = Imbalance.of(scenes, settings)
    description = Description(
        model=spec.name,
        options=spec.input_options(preprocessing) | (settings.options or {}),
        classes=class_names(scenes),
        preprocessing=preprocessing,
        task=MULTI_LABEL.name if imbalance.is_multi_label else SINGLE_LABEL.name,
    )
    return NetworkPlan(
        settings=replace(settings, image_size=size),
        spec=spec,
        description=description,
        imbalance=imbalance,
        labelled=len(imbalance.epoch(scenes)),
    )


def with_recipe(network: NetworkPlan, recipe: Recipe, unlabelled: int = 0) -> TrainingPlan:
    return TrainingPlan(
        settings=replace(network.settings, epochs=recipe.epochs, batch_size=recipe.batch_size),
        spec=network.spec,
        description=network.description,
        imbalance=network.imbalance,
        labelled=network.labelled,
        recipe=recipe,
        unlabelled=unlabelled,
    )


def _choose_recipe(network: NetworkPlan, unlabelled: int) -> Recipe:
    settings = network.settings
    images = network.labelled + unlabelled
    recipe: Recipe
    if settings.recipe == "paper":
        recipe = paper_recipe(settings, network.spec, network.description.preprocessing, images)
    elif settings.recipe == STUDENT:
        preprocessing = network.description.preprocessing
        size = teacher_size(settings)
        recipe = student_recipe(settings, network.spec, preprocessing, images, size)
    else:
        recipe = _fast_variant(network, images)
    if not settings.unlabelled:
        return recipe
    if network.imbalance.is_multi_label:
        raise RsedgeError("Pseudo-labels need one class an image. Leave out `unlabelled`.")
    if recipe.learns_answers:
        return recipe
    if recipe.epochs < 2:
        raise RsedgeError(
            "The first epoch learns from the labelled images alone. With `unlabelled`, give "
            "`epochs=2` or more."
        )
    return replace(recipe, restart=max(round(_SUPERVISED_SHARE * recipe.epochs), 1))


def _fast_variant(network: NetworkPlan, images: int) -> Recipe:
    settings = network.settings
    recipe = fast_recipe(settings, network.spec, network.description.preprocessing, images)
    recipe = for_the_field(recipe, settings)
    if network.imbalance.is_multi_label:
        return for_several_labels(recipe)
    return for_few_pictures(recipe, settings, network.spec, images)
