from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
import rasterio
import torch

from rsedge import load_checkpoint
from rsedge.evaluation import normalise
from rsedge.runs import read_split
from rsedge.training.config import Settings
from rsedge.training.distillation.hardening import harden
from rsedge.training.planning import make_plan
from rsedge.training.recipes.base import Hardening
from rsedge.training.recipes.degradation import Degradation
from rsedge_runtime.datasets import Dataset, Scene
from rsedge_runtime.datasets.loading import prepare_scenes
from tests.rsedge.training.test_planning import dataset


def hardened(run, steps, rate):
    """The run's network before and after."""
    checkpoint = load_checkpoint(run / "model.safetensors")
    split = read_split(run)
    plan = make_plan(split, Settings(model=checkpoint.model, image_size=32))
    hardening = Hardening(steps=steps, rate=rate, crop_size=32)
    plan = replace(plan, recipe=replace(plan.recipe, hardening=hardening))
    network = deepcopy(checkpoint.network)
    harden(network, plan, list(prepare_scenes(split.train, checkpoint.preprocessing)), seed=0)
    return checkpoint, network


def test_degraded_pictures_get_the_answers_of_clean_ones_which_stay(run):
    before, after = hardened(run, steps=120, rate=1e-3)
    clean = np.stack(list(prepare_scenes(read_split(run).test, before.preprocessing)))
    planes = torch.from_numpy(clean).permute(0, 3, 1, 2).repeat(8, 1, 1, 1)
    torch.manual_seed(1)
    degraded = torch.stack([Degradation(32)(each) for each in planes])

    @torch.no_grad()
    def answers(network, images):
        return network(normalise(images.permute(0, 2, 3, 1), before.preprocessing)).argmax(1)

    wanted = answers(before.network, planes)

    def changed(network, images):
        return float((answers(network, images) != wanted).float().mean())

    assert changed(after, degraded) < 0.8 * changed(before.network, degraded)
    assert changed(after, planes) < 0.07
    assert torch.equal(after.fc.weight, before.network.fc.weight)
    assert torch.equal(after.bn1.running_mean, before.network.bn1.running_mean)


def test_a_hardening_that_spoils_the_network_is_undone(run, caplog):
    before, after = hardened(run, steps=10, rate=10)
    assert "undone" in caplog.text
    assert all(map(torch.equal, after.state_dict().values(), before.network.state_dict().values()))


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, Hardening(steps=252, rate=0.75 * 4e-4, crop_size=128)),
        ({"epochs": 5, "image_size": 64}, Hardening(steps=21, rate=0.75 * 4e-4, crop_size=64)),
        ({"model": "vit_tiny_patch16_224"}, Hardening(steps=252, rate=0.75 * 1e-4, crop_size=224)),
        ({"weights": "none"}, None),
        ({"recipe": "paper"}, None),
        ({"bands": "3,2,1"}, None),
    ],
)
def test_only_a_pretrained_network_on_colour_pictures_is_hardened(tmp_path, settings, expected):
    plan = make_plan(dataset(tmp_path, 378, (256, 256)), Settings(**settings))
    assert plan.recipe.hardening == expected


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize(("bands", "dtype"), [(13, "uint16"), (8, "float32"), (3, "uint16")])
def test_imagery_in_physical_units_is_never_degraded(tmp_path, monkeypatch, bands, dtype):
    monkeypatch.setattr("rsedge.training.planning.teacher_size", lambda _: 128)
    path = tmp_path / "scene.tif"
    with rasterio.open(path, "w", "GTiff", 8, 8, bands, dtype=dtype) as file:
        file.write(np.random.default_rng(0).uniform(300, 4000, (bands, 8, 8)).astype(dtype))
    data = Dataset((Scene(path, "a"), Scene(path, "b")))
    assert make_plan(data, Settings()).recipe.hardening is None
    assert make_plan(data, Settings(recipe="student")).recipe.degraded_share == 0
