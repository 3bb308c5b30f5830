"""From the settings and the data to all that is decided before a network is built."""

from dataclasses import dataclass, replace
from typing import Any

from rsedge.checkpoint import Description
from rsedge.datasets.chipping.naming import tile_of
from rsedge.models import model_spec
from rsedge.models.spec import ModelSpec, plain_options
from rsedge.training.config import DEFAULT_TRAIN_RATIO, RANDOM_WEIGHTS, Settings
from rsedge.training.data.imbalance import Imbalance
from rsedge.training.data.normalisation import fit_preprocessing
from rsedge.training.distillation.students import size_to_shrink_from
from rsedge.training.recipes.base import Recipe
from rsedge.training.recipes.fast import FastRecipe, fast_recipe, for_few_pictures
from rsedge.training.recipes.length import default_size
from rsedge.training.recipes.paper import paper_recipe, protocol_of
from rsedge.training.recipes.shrinking import ShrinkingRecipe
from rsedge.training.recipes.tagging import TaggingRecipe
from rsedge_runtime import RsedgeError
from rsedge_runtime.datasets import Dataset, class_names
from rsedge_runtime.imagery.preprocessing import with_reading
from rsedge_runtime.tasks import MULTI_LABEL, SINGLE_LABEL, TASKS, Task

_RECIPES = {"fast": fast_recipe, "paper": paper_recipe}
_SUPERVISED_SHARE = 0.13  # of the epochs, before any unlabelled image is shown


@dataclass(frozen=True)
class TrainingPlan:
    settings: Settings  # with what the model and the recipe chose
    spec: ModelSpec
    description: Description
    recipe: Recipe
    imbalance: Imbalance
    images: int  # in an epoch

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


def make_plan(dataset: Dataset, settings: Settings) -> TrainingPlan:
    spec = model_spec(settings.model)
    paper = protocol_of(spec) if settings.recipe == "paper" else None
    if settings.weights is None and (spec.backbone is None or (paper and paper.from_scratch)):
        settings = replace(settings, weights=RANDOM_WEIGHTS)
    tile, size = tile_of(dataset.train), paper.image_size if paper else spec.preprocessing.height
    if not (settings.image_size or spec.fixed_size):
        enlarges = paper is not None or settings.weights != RANDOM_WEIGHTS
        size = default_size(size, dataset.train, tile, enlarges)
    size = settings.image_size or size
    usual = replace(spec.preprocessing, height=size, width=size, tile=tile)
    usual = with_reading(usual, settings.nodata, settings.scaled)
    own_statistics = paper is not None and paper.own_statistics
    preprocessing = fit_preprocessing(usual, dataset.train, settings.bands, own_statistics)
    options = spec.input_options(preprocessing) | (settings.options or {})
    imbalance = Imbalance.of(dataset.train, settings)
    task = MULTI_LABEL if imbalance.is_multi_label else SINGLE_LABEL
    classes = class_names(dataset.train)
    description = Description(spec.name, options, classes, preprocessing, task=task.name)
    images = len(imbalance.epoch(dataset.train))
    return _with_recipe(replace(settings, image_size=size), spec, description, imbalance, images)


def with_unlabelled(plan: TrainingPlan, given: Settings, count: int) -> TrainingPlan:
    """How many there are is known only once they are read."""
    images = plan.images + count
    settings = replace(plan.settings, epochs=given.epochs, batch_size=given.batch_size)
    return _with_recipe(settings, plan.spec, plan.description, plan.imbalance, images)


def _with_recipe(
    settings: Settings, spec: ModelSpec, description: Description, imbalance: Imbalance, images: int
) -> TrainingPlan:
    task = TASKS[description.task]
    recipe = _RECIPES[settings.recipe](settings, spec, description.preprocessing, images)
    if isinstance(recipe, FastRecipe):
        recipe = _variant(recipe, settings, task, images)
    if settings.unlabelled:
        _check_self_training(task, recipe)
        recipe = replace(recipe, restart=max(round(_SUPERVISED_SHARE * recipe.epochs), 1))
    chosen = replace(settings, epochs=recipe.epochs, batch_size=recipe.batch_size)
    return TrainingPlan(chosen, spec, description, recipe, imbalance, images)


def _variant(recipe: FastRecipe, settings: Settings, task: Task, images: int) -> Recipe:
    if larger := size_to_shrink_from(settings, recipe.preprocessing.height):
        return ShrinkingRecipe(**vars(recipe), teacher_size=larger)
    if not task.exclusive:
        return TaggingRecipe(**vars(recipe))
    return for_few_pictures(recipe, settings, images)


def _check_self_training(task: Task, recipe: Recipe) -> None:
    if not task.exclusive:
        raise RsedgeError("Pseudo-labels need one class an image. Leave out `unlabelled`.")
    if recipe.epochs < 2:
        raise RsedgeError(
            "The first epoch learns from the labelled images alone. With `unlabelled`, give "
            "`epochs=2` or more."
        )
