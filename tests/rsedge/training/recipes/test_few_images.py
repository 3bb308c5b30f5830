from unittest import mock

import pytest
import torch
from PIL import Image

from rsedge import create_model, load_checkpoint, train
from rsedge.training import first_release
from rsedge.training.loop.trainer import Trainer
from rsedge.training.planning import make_plan
from rsedge.training.settings import Settings
from rsedge_runtime.datasets import Dataset, Scene
from tests.standins import write_images

MODEL = "bimobilenet_k1_050"


def dataset(folder, count):
    Image.effect_noise((8, 8), 20).convert("RGB").save(folder / "scene.png")
    return Dataset(tuple(Scene(folder / "scene.png", "ab"[i % 2]) for i in range(count)))


@pytest.mark.parametrize(
    ("settings", "count", "expected"),
    [
        ({}, 1999, 0.3),
        ({"teacher": "hf:facebook/dinov2-small"}, 99, 0.3),
        ({}, 2000, 0),
        ({"model": "resnet18"}, 99, 0),
        ({"unlabelled": ("pool",)}, 99, 0),
        ({"weights": "none", "image_size": 224}, 99, 0),
        ({"recipe": "paper"}, 99, 0),
        ({"image_size": 96}, 99, 0),
        ({"bands": "3,2,1"}, 99, 0),
    ],
)
def test_it_is_for_a_pretrained_bimobilenet_and_few_pictures(tmp_path, settings, count, expected):
    plan = make_plan(dataset(tmp_path, count), Settings(**settings))
    assert plan.recipe.interpolation == expected


def test_a_run_of_the_first_release_goes_on_without_it(tmp_path):
    assert first_release.plan(dataset(tmp_path, 99), Settings()).recipe.interpolation == 0


def test_the_backbone_goes_back_towards_its_start_also_after_a_stop(tmp_path):
    names = [f"{part}/{c}/{i}.jpg" for part in ("train", "test") for c in "ab" for i in "12"]
    data, weights = write_images(tmp_path / "data", *names), tmp_path / "weights.pth"
    torch.save(start := create_model(MODEL, 2).state_dict(), weights)
    stop = mock.patch.object(Trainer, "_refresh_batch_norm", side_effect=KeyboardInterrupt)
    with stop, pytest.raises(KeyboardInterrupt):
        train(data, tmp_path / "run", model=MODEL, weights=weights, epochs=2, image_size=128)
    trained = torch.load(tmp_path / "run.unfinished/seed-0.pt")["network"]
    weights.unlink()
    train(data, tmp_path / "run", resume=True)
    network = load_checkpoint(tmp_path / "run/model.safetensors").network
    stem = "trunk.conv_stem.weight"
    assert not torch.allclose(trained[stem], start[stem], atol=1e-5)
    for name, found in network.named_parameters():
        share = 0.3 if name.startswith("trunk.") else 0
        assert torch.allclose(found, (1 - share) * trained[name] + share * start[name], atol=1e-6)
