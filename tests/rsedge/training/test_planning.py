import logging
from types import SimpleNamespace

import pytest
from PIL import Image

from rsedge import train
from rsedge.models import model_spec
from rsedge.training import migrations, planning
from rsedge.training.config import Settings
from rsedge.training.loop import forecast
from rsedge.training.planning import make_plan
from rsedge.training.recipes.length import explain_size
from rsedge.training.recipes.shrinking import ShrinkingRecipe
from rsedge_runtime.datasets import Dataset, Scene


def dataset(folder, count, size):
    Image.new("RGB", size).save(folder / "scene.png")
    return Dataset(tuple(Scene(folder / "scene.png", "ab"[i % 2]) for i in range(count)))


@pytest.mark.parametrize(
    ("settings", "count", "size", "expected"),
    [
        ({}, 378, (256, 256), (60, 224)),
        ({}, 3600, (64, 64), (15, 128)),
        ({}, 3600, (120, 120), (15, 224)),
        ({"model": "vit_tiny_patch16_224"}, 3600, (64, 64), (15, 224)),
        ({"model": "semsdnet"}, 3600, (64, 64), (42, 64)),
        ({"model": "se_resnext50", "weights": "none"}, 3600, (64, 64), (42, 64)),
        ({"weights": "none"}, 100, (20, 100), (200, 128)),
        ({"weights": "none"}, 9000, (600, 600), (30, 224)),
        ({"model": "semsdnet", "recipe": "paper"}, 3600, (64, 64), (150, 256)),
    ],
)
def test_the_length_and_size_follow_the_data_and_the_start(
    tmp_path, settings, count, size, expected
):
    chosen = make_plan(dataset(tmp_path, count, size), Settings(**settings)).settings
    assert (chosen.epochs, chosen.image_size) == expected


@pytest.mark.parametrize(
    ("settings", "count", "is_helped"),
    [
        ({}, 1999, True),
        ({}, 2000, False),
        ({"weights": "none"}, 99, False),
        ({"recipe": "paper"}, 99, False),
        ({"image_size": 96}, 99, False),
        ({"bands": "3,2,1"}, 99, False),
        ({"model": "resnet18"}, 99, False),
    ],
)
def test_few_pictures_get_deep_supervision_or_in_self_training_frozen_layers(
    tmp_path, settings, count, is_helped
):
    data, spec = dataset(tmp_path, count, (64, 64)), model_spec(Settings().model)
    alone = make_plan(data, Settings(**settings)).recipe
    with_pool = make_plan(data, Settings(unlabelled=("pool",), **settings)).recipe
    expected = (spec.inner_layers, spec.early_layers) if is_helped else ((), ())
    assert (alone.supervised, with_pool.frozen) == expected
    assert alone.frozen == with_pool.supervised == ()


def test_a_run_of_the_first_release_goes_on_at_its_own_length_and_size(tmp_path):
    data = dataset(tmp_path, 3600, (64, 64))
    chosen = migrations.plan_of_01a4b77(data.train, Settings(model="semsdnet")).settings
    assert (chosen.epochs, chosen.image_size) == (15, 224)


def test_a_run_of_the_second_release_goes_on_at_its_own_size_and_with_its_own_loss(tmp_path):
    plan = migrations.plan_of_0aa6107(dataset(tmp_path, 378, (64, 64)), Settings(), 0)
    assert plan.settings.image_size == 224
    assert plan.recipe.degraded_share == plan.recipe.stochastic_depth == 0
    assert plan.recipe.mixup_weights(16) is None
    assert (plan.recipe.auxiliary_weight, plan.recipe.self_distillation) == (1, 0)
    assert plan.recipe.supervised == plan.spec.inner_layers


def test_a_small_copy_of_the_second_release_goes_on_by_its_own_recipe(run, tmp_path, monkeypatch):
    monkeypatch.setattr(migrations, "size_to_shrink_from", lambda *_: 224)
    settings = Settings(weights=str(run), teacher=str(run), image_size=128)
    recipe = migrations.plan_of_0aa6107(dataset(tmp_path, 378, (8, 8)), settings, 0).recipe
    assert isinstance(recipe, ShrinkingRecipe)
    assert (recipe.epochs, recipe.teacher_share, recipe.source_size) == (60, 1, 224)
    assert (recipe.supervised, recipe.degraded_share) == ((), 0)


def test_small_images_are_told_what_the_other_sizes_cost(tmp_path, caplog):
    with caplog.at_level(logging.INFO, "rsedge"):
        explain_size(224, 224, dataset(tmp_path, 2, (256, 256)).train)
        assert not caplog.messages
        explain_size(128, 224, dataset(tmp_path, 2, (64, 64)).train)
    assert "`image_size=64` takes 25% of the time" in caplog.text
    assert "`image_size=224` takes 3.1 times as long" in caplog.text


def test_the_forecast_leaves_out_the_first_step_and_is_said_once(monkeypatch, caplog):
    clock = iter([100, 102, 104, 106])
    monkeypatch.setattr(forecast, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    watcher = forecast.Forecast(work=600 * 25, steps_an_epoch=10)
    with caplog.at_level(logging.INFO, "rsedge"):
        for _ in range(10):
            watcher.step(25)
    assert caplog.messages == ["That will take about 20 minutes."]


@pytest.mark.parametrize(("epochs", "is_underfit"), [(1, True), (40, False)])
def test_an_underfit_run_says_so(scenes, tmp_path, caplog, epochs, is_underfit):
    for name in ("desert", "forest", "residential"):
        (tmp_path / "data").mkdir(exist_ok=True)
        (tmp_path / "data" / name).symlink_to(scenes / name)
    options = {"model": "test_resnet", "weights": "none", "image_size": 32, "train_ratio": 0.15}
    train(tmp_path / "data", tmp_path / "run", epochs=epochs, **options)
    assert ("underfit" in caplog.text) == is_underfit


def test_the_paper_recipe_enlarges_chips_up_to_its_own_size(tmp_path, monkeypatch):
    monkeypatch.setattr(planning, "tile_of", lambda _: 200)
    plan = make_plan(dataset(tmp_path, 9, (200, 200)), Settings(model="semsdnet", recipe="paper"))
    assert plan.settings.image_size == 256
