import re
import shlex
import shutil

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

from rsedge_export import ExportError, export
from rsedge_runtime import Classifier
from rsedge_runtime.datasets import Dataset, Scene
from tests.export.imported import Function, under, write_onnx
from tests.standins import CLASSES, PREPROCESSING

pytestmark = pytest.mark.usefixtures("quick_writing")
MEAN, STD = (torch.tensor(x)[:, None, None] for x in (PREPROCESSING.mean, PREPROCESSING.std))
NAMES = ("--classes", ",".join(CLASSES))
IMAGENET = ("--mean", "0.485,0.456,0.406", "--std", "0.229,0.224,0.225")
UNIT = ("--mean", "0,0,0", "--std", "1,1,1")


@pytest.fixture(scope="module")
def few(scenes, tmp_path_factory):
    """Twelve of each class, which is just over what every slip is screened on."""
    folder = tmp_path_factory.mktemp("few")
    for name in CLASSES:
        (folder / name).mkdir()
        for image in sorted((scenes / name).iterdir())[:12]:
            shutil.copy(image, folder / name)
    return folder


def diagnosed(exporting, network, test, *flags, before=lambda x: x, after=lambda x: x):
    write_onnx("m.onnx", nn.Sequential(Function(before), network, Function(after)))
    return causes(exporting, test, "m.onnx", *flags)


def causes(exporting, test, *arguments):
    """Those that are named. Their flags must give the accuracy that is promised."""
    said = exporting(*arguments, "--test", test, status=1)
    found = re.findall(r"^  (?:And w|W)ith (.*) it is ([\d.]+)%: (.*)", said, re.M)
    pasted = [word for *_, text in found for word in shlex.split(text)]
    exporting(*arguments, "--test", test, *pasted)
    accuracy = Classifier("b").evaluate(test).accuracy
    assert 100 * accuracy == pytest.approx(float(found[-1][1]), abs=0.06)
    assert accuracy > 0.9
    return [cause for cause, *_ in found]


@pytest.mark.parametrize(
    ("flags", "change", "cause"),
    [
        (UNIT, {"before": lambda x: (x.flip(1) - MEAN) / STD}, "BGR channel order"),
        ((*IMAGENET, "--bgr"), {}, "RGB channel order"),
        (UNIT, {"before": lambda x: (x / 255 - MEAN) / STD}, "values from 0 to 255"),
        (("--scale", 255), {"before": lambda x: (x - MEAN) / STD}, "values from 0 to 1"),
        (UNIT, {}, "ImageNet's normalisation"),
        (IMAGENET, {"after": lambda x: x[:, [0, 1, 4, 3, 2, 5]]}, "another class order"),
    ],
)
def test_a_slip_is_named_with_its_flags(exporting, network, few, flags, change, cause):
    assert diagnosed(exporting, network, few, *NAMES, *flags, **change) == [cause]


def test_two_slips_are_named_in_turn(exporting, network, few):
    swapped = {"after": lambda x: x[:, [1, 0, 2, 3, 4, 5]]}
    found = diagnosed(exporting, network, few, *NAMES, "--scale", 255, **swapped)
    assert found == ["ImageNet's normalisation", "another class order"]


@pytest.mark.parametrize("order", ["natural", "alphabetical"])
def test_the_two_orders_of_folders_are_named(exporting, network, few, tmp_path, order):
    orders = {"natural": ["1", "2", "3", "10", "20", "30"]}
    orders["alphabetical"] = sorted(orders["natural"])
    for name, number in zip(CLASSES, orders.pop(order), strict=True):
        shutil.copytree(few / name, tmp_path / "d" / number)
    flags = "--classes", ",".join(orders.popitem()[1]), *IMAGENET
    assert diagnosed(exporting, network, "d", *flags) == [f"the {order} class order"]


def test_a_stretch_where_training_cropped_is_named(exporting, network, images, tmp_path):
    for image, beside in zip(images, np.roll(images, 16), strict=True):
        scene = Image.open(image)
        wide = Image.open(beside).resize((3 * scene.width, scene.height))
        wide.paste(scene, (scene.width, 0))
        (tmp_path / "d" / image.parent.name).mkdir(parents=True, exist_ok=True)
        wide.save(tmp_path / "d" / image.parent.name / image.name, quality=95)
    assert diagnosed(exporting, network, "d", *NAMES, *IMAGENET) == ["a centre crop"]


@pytest.mark.parametrize(
    "weaken",
    [
        lambda x: x + 12 * torch.sin(7 * x),
        lambda x: torch.sin(7 * x),
        lambda x: x + torch.tensor([0, 0, -99.0, 0, -99, 0]),
    ],
)
def test_a_weak_model_gets_no_diagnosis(exporting, network, few, weaken):
    write_onnx("m.onnx", nn.Sequential(network, Function(weaken)))
    exporting("m.onnx", *NAMES, *IMAGENET, "--test", few)
    assert Classifier("b").evaluate(few).accuracy < 0.85


def test_the_flags_that_insist_give_the_bundle_unchanged(exporting, network, few):
    write_onnx("m.onnx", nn.Sequential(Function(lambda x: x.flip(1)), network))
    arguments = "m.onnx", *NAMES, "--test", few
    insisting = exporting(*arguments, status=1).rpartition("instead: ")[2].split()
    assert insisting == [*IMAGENET, "--no-diagnose"]
    exporting(*arguments, *insisting)
    assert not Classifier("b").preprocessing.bgr


def test_raw_weights_that_beat_their_ema_are_named(network, few, tmp_path, quick_tracing):
    stale = {key: torch.zeros_like(tensor) for key, tensor in under("", network).items()}
    torch.save({"model": under("", network), "model_ema": stale}, tmp_path / "w.pth")
    described = {"model": network, "classes": CLASSES, "preprocessing": PREPROCESSING}
    with pytest.raises(ExportError, match=r"in place of the EMA it is [\d.]+%: `key=model`"):
        export(tmp_path / "w.pth", tmp_path / "b", test=few, precisions="fp32", **described)


class OfOneSize(nn.Module):
    """It runs at any size, and is right only at that of its training."""

    def __init__(self, network):
        super().__init__()
        self.network = network

    def forward(self, x):
        return self.network(x[:, :, ::7, ::7]) * 0 if x.shape[-1] > 32 else self.network(x)


def test_a_guessed_size_is_tested_against_others(network, images, tmp_path, quick_tracing):
    torch.save((model := OfOneSize(network)).state_dict(), tmp_path / "w.pth")
    some = Dataset(tuple(Scene(image, image.parent.name) for image in images[::2]))
    described = {"model": model, "classes": CLASSES, "precisions": "fp32"}
    with pytest.raises(ExportError, match=r"images of 32 px it is [\d.]+%: `image_size=32`"):
        export(tmp_path / "w.pth", tmp_path / "b", test=some, **described)
