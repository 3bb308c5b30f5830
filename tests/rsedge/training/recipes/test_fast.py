import numpy as np
import pytest
import rasterio
import torch

from rsedge.training import migrations
from rsedge.training.config import Settings
from rsedge.training.planning import make_plan
from rsedge_runtime.datasets import Dataset, Scene
from tests.rsedge.training.test_planning import dataset


@pytest.mark.parametrize(
    ("settings", "share"),
    [
        ({}, 0.2),
        ({"model": "vit_tiny_patch16_224"}, 0.2),
        ({"weights": "none"}, 0),
        ({"bands": "3,2,1"}, 0),
    ],
)
def test_only_a_pretrained_network_sees_colour_pictures_degraded(tmp_path, settings, share):
    recipe = make_plan(dataset(tmp_path, 378, (256, 256)), Settings(**settings)).recipe
    assert recipe.degraded_share == share


def test_about_a_fifth_of_the_pictures_are_degraded(tmp_path):
    augment = make_plan(dataset(tmp_path, 9, (32, 32)), Settings()).recipe.augmentation(0)
    torch.manual_seed(0)
    grey = torch.full((3, 64, 64), 100, dtype=torch.uint8)  # which crops and jitter leave flat
    assert 25 < sum(len(augment(grey).unique()) > 1 for _ in range(200)) < 55


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize(("bands", "dtype"), [(13, "uint16"), (8, "float32"), (3, "uint16")])
def test_imagery_in_physical_units_is_neither_degraded_nor_mixed(
    tmp_path, monkeypatch, bands, dtype
):
    monkeypatch.setattr("rsedge.training.planning.teacher_size", lambda _: 128)
    path = tmp_path / "scene.tif"
    with rasterio.open(path, "w", "GTiff", 8, 8, bands, dtype=dtype) as file:
        file.write(np.random.default_rng(0).uniform(300, 4000, (bands, 8, 8)).astype(dtype))
    data = Dataset((Scene(path, "a"), Scene(path, "b")))
    settings = Settings(image_size=224)
    assert make_plan(data, settings).recipe == migrations.plan_of_0aa6107(data, settings, 0).recipe
    assert make_plan(data, Settings(recipe="student")).recipe.degraded_share == 0


def test_mixup_leaves_each_image_its_own_class_first(tmp_path):
    data = dataset(tmp_path, 378, (256, 256))
    torch.manual_seed(0)
    weights = make_plan(data, Settings()).recipe.mixup_weights(1000)
    assert 300 < (weights > 0).sum() < 400
    assert weights.max() < 0.5
    assert make_plan(data, Settings(teacher="hf:a/b")).recipe.mixup_weights(8) is None
