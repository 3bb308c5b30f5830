"""Reading the unfinished runs of format 1, which stored their settings but not what those came to.

Releases 01a4b77 and 0aa6107 wrote it. All that is known of their rules and recipes is here.
"""

from dataclasses import dataclass, replace

from rsedge.datasets.chipping.naming import tile_of
from rsedge.models import model_spec
from rsedge.training.config import ALL_BANDS, RANDOM_WEIGHTS, Settings
from rsedge.training.data.normalisation import are_pictures
from rsedge.training.data.splits import SplitRules, list_scenes, split
from rsedge.training.distillation.students import size_to_shrink_from
from rsedge.training.planning import NetworkPlan, TrainingPlan, make_plan, plan_network, with_recipe
from rsedge.training.recipes.fast import FastRecipe, fast_recipe
from rsedge.training.recipes.paper import paper_recipe
from rsedge.training.recipes.shrinking import shrinking_recipe
from rsedge.training.record import RunRecord
from rsedge_runtime.datasets import Data, Dataset, Scenes
from rsedge_runtime.storage import records

_RULES_OF_0AA6107 = SplitRules(groups_copies=False, spares_enough=False)
_RULES_OF_01A4B77 = SplitRules(
    groups_copies=False,
    spares_enough=False,
    always_validates=False,
    only_suffixes=(".jpg", ".jpeg", ".png", ".tif", ".tiff", ".webp", ".bmp", ".jp2", ".j2k"),
)


@dataclass(frozen=True)
class _Format1:
    settings: Settings
    scenes: str
    contents: str | None = None  # 01a4b77 had none
    unlabelled: int = 0


def from_format_1(content: bytes, data: Data) -> RunRecord:
    """Raises as `records.loads` does. `data` is read, as the plans depended on it."""
    old = records.loads(_Format1, content, 1)
    is_of_01a4b77 = old.contents is None
    record = RunRecord(
        settings=old.settings,
        split_rules=_RULES_OF_01A4B77 if is_of_01a4b77 else _RULES_OF_0AA6107,
        scenes=old.scenes,
        contents=old.contents,
        unlabelled=old.unlabelled,
    )
    listed = list_scenes(data, old.settings, record.split_rules)
    early_exits = model_spec(old.settings.model).early_exits
    for seed in range(old.settings.seed, old.settings.seed + old.settings.repeats):
        settings = replace(old.settings, seed=seed)
        dataset = split(data, listed, settings, early_exits, record.split_rules)
        if is_of_01a4b77:
            record = record.with_plan(plan_of_01a4b77(dataset.train, settings))
        else:
            record = record.with_plan(plan_of_0aa6107(dataset, settings, old.unlabelled))
    return record


def plan_of_0aa6107(dataset: Dataset, settings: Settings, unlabelled: int) -> TrainingPlan:
    """It had less regularisation, and enlarged all but chips to a pretrained model's own size."""
    spec = model_spec(settings.model)
    is_pretrained = settings.weights != RANDOM_WEIGHTS and bool(settings.weights or spec.backbone)
    if settings.recipe == "fast" and is_pretrained and not tile_of(dataset.train):
        settings = replace(settings, image_size=settings.image_size or spec.preprocessing.height)
    plan = make_plan(dataset, settings, unlabelled)
    recipe = plan.recipe
    if not isinstance(recipe, FastRecipe):
        return plan
    if teacher_size := size_to_shrink_from(settings, recipe.preprocessing.height):
        images = plan.labelled + unlabelled
        plain = fast_recipe(plan.settings, spec, recipe.preprocessing, images)
        recipe = shrinking_recipe(replace(plain, restart=recipe.restart), teacher_size)
    recipe = replace(
        recipe,
        degraded_share=0.0,
        auxiliary_weight=1.0,
        self_distillation=0,
        mixup_share=0.0,
        stochastic_depth=0.0,
    )
    return replace(plan, recipe=recipe)


def plan_of_01a4b77(scenes: Scenes, settings: Settings) -> TrainingPlan:
    """It had no balancing, took other imagery's alpha for a band, and enlarged all images."""
    settings = replace(settings, balance=False)
    if not settings.bands and not are_pictures(scenes):
        settings = replace(settings, bands=ALL_BANDS)
    if settings.recipe == "paper":
        network = plan_network(scenes, settings)
        preprocessing = network.description.preprocessing
        return with_recipe(
            network, paper_recipe(settings, network.spec, preprocessing, len(scenes))
        )
    size = settings.image_size or model_spec(settings.model).preprocessing.height
    network = plan_network(scenes, replace(settings, image_size=size))
    return with_recipe(network, _fast_recipe_of_01a4b77(network))


def _fast_recipe_of_01a4b77(network: NetworkPlan) -> FastRecipe:
    """It repeats some numbers of `fast_recipe`, so that those are free to change."""
    settings = network.settings
    images = network.labelled
    size = crop_size = network.description.preprocessing.height
    if not network.spec.fixed_size and size >= 128:
        crop_size = 32 * round(size * 5 / 7 / 32)
    backbone_rate = 3e-3 if settings.weights == RANDOM_WEIGHTS else 4e-4
    return FastRecipe(
        epochs=settings.epochs or min(max(round(25_000 / images), 15), 60),
        batch_size=min(settings.batch_size or (16 if images < 2000 else 32), images),
        preprocessing=network.description.preprocessing,
        label_smoothing=0.1,
        teacher_share=0.5,
        backbone_rate=1e-4 if network.spec.fixed_size else backbone_rate,
        new_layer_rate=network.spec.new_layer_rate,
        classifier_rate=5e-3,
        weight_decay=0.02,
        warm_up_share=0.1,
        full_size_share=0.15,
        crop_size=crop_size,
        least_crop_area=0.7 * (crop_size / size) ** 2,
        least_full_area=0.7,
    )
