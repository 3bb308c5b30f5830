import numpy as np
import pytest
import rasterio
import torch

from rsedge.training.config import Settings
from rsedge.training.planning import make_plan
from rsedge.training.recipes.degradation import Degradation
from rsedge_runtime.datasets import Dataset, Scene
from tests.rsedge.training.test_planning import dataset


def checkerboard(size):
    squares = (torch.arange(size)[:, None] // 2 + torch.arange(size) // 2) % 2
    return (100 + 50 * squares).byte().expand(3, -1, -1)


@pytest.mark.parametrize(("whole", "crop"), [(32, 32), (224, 160), (75, 75)])
def test_a_degraded_picture_keeps_its_form_and_follows_the_seed(whole, crop):
    def draw():
        torch.manual_seed(0)
        return torch.stack([Degradation(whole)(checkerboard(crop)) for _ in range(40)])

    images = draw()
    assert images.shape == (40, 3, crop, crop)
    assert images.dtype == torch.uint8
    assert torch.equal(images, draw())


def test_some_pictures_lose_their_detail_or_their_colour_and_none_is_wiped_out():
    torch.manual_seed(0)
    images = torch.stack([Degradation(224)(checkerboard(64)) for _ in range(100)]).float()
    colours = images.mean((2, 3))
    assert (images.std((2, 3)).mean(1) < 5).sum() >= 10  # of 25
    assert (colours.amax(1) - colours.amin(1) > 10).sum() >= 20
    assert colours.min() > 20
    assert colours.max() < 250


@pytest.mark.parametrize(
    ("settings", "share"), [({}, 0.4), ({"weights": "none"}, 0), ({"bands": "3,2,1"}, 0)]
)
def test_only_a_pretrained_network_on_colour_pictures_gets_degraded_ones(tmp_path, settings, share):
    plan = make_plan(dataset(tmp_path, 9, (8, 8)), Settings(**settings))
    assert plan.recipe.degraded_share == share


def test_the_first_half_of_the_epochs_sees_clean_pictures(tmp_path):
    recipe = make_plan(dataset(tmp_path, 9, (8, 8)), Settings(epochs=20)).recipe
    degrades = ["Degradation" in str(recipe.augmentation(epoch)) for epoch in range(20)]
    assert degrades == [False] * 11 + [True] * 9


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize(("bands", "dtype"), [(13, "uint16"), (8, "float32"), (3, "uint16")])
def test_imagery_in_physical_units_is_not_degraded(tmp_path, bands, dtype):
    path = tmp_path / "scene.tif"
    with rasterio.open(path, "w", "GTiff", 8, 8, bands, dtype=dtype) as file:
        file.write(np.random.default_rng(0).uniform(300, 4000, (bands, 8, 8)).astype(dtype))
    plan = make_plan(Dataset((Scene(path, "a"), Scene(path, "b"))), Settings())
    assert plan.recipe.degraded_share == 0
