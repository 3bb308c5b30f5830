import argparse
import collections
import datetime
import pickle
import shlex
import zipfile
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import numpy as np
import pytest
import safetensors.torch
import torch
from PIL import Image
from torch import nn
from torchvision import transforms

from rsedge import create_model
from rsedge_export import export
from rsedge_export.sources.checkpoints.layers import difference, head_guesses, head_names
from rsedge_export.sources.checkpoints.weights import Weights, read_checkpoint
from rsedge_runtime import Classifier
from tests.export.imported import (
    COLOURS,
    NAMES,
    PLAIN,
    TINY,
    answers,
    lively,
    own_answers,
    pictures,
    slightly_changed,
    timm_transform,
    tiny,
    under,
)

pytestmark = pytest.mark.usefixtures("quick_tracing", "quick_writing")
WANTED, OTHER = tiny(0), tiny(1)


def assert_is(network):
    assert answers("b") == pytest.approx(own_answers(network, timm_transform(network)), abs=2e-3)


class Settings(dict):
    """As Lightning's AttributeDict and EasyDict are."""


class Opens:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return open, (self.path, "w")


LOSS = "criterion.weight", "class_weights"
EXTRAS = {
    "paths": [Path("scenes"), PureWindowsPath("C:/scenes")],
    "when": datetime.datetime(2026, 1, 2, tzinfo=datetime.timezone.utc),
    "matrix": np.eye(3),
    "best": np.float64(0.9),
    "best_acc": torch.tensor(0.9),
    "recalls": torch.ones(3),
    "counts": collections.defaultdict(list, a=[1]),
    "recent": collections.deque([1.0], 5),
    "cfg": Settings(device=torch.device("cpu"), dtype=torch.float16, seen={1, 2}),
    "optimizer": {"state": {0: {"exp_avg": torch.zeros(3, 3)}}},
    "rng_state": torch.get_rng_state(),
}


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (under("", WANTED), {}),
        ({"weights": under("module.", WANTED), **EXTRAS}, {}),
        ({"model": under("_orig_mod.module.", WANTED), **EXTRAS}, {"pickle_protocol": 4}),
        ({"a": {"b": under("", WANTED)}, **EXTRAS}, {"_use_new_zipfile_serialization": False}),
        ([under("", WANTED), 12], {}),
        ({"model": under("", WANTED), "best": under("", WANTED)}, {}),
        ({"state_dict": under("net.", WANTED) | dict.fromkeys(LOSS, torch.ones(3))}, {}),
    ],
)
def test_weights_are_found_whatever_lies_beside_them(exporting, content, options):
    torch.save(content, "w.pth", **options)
    assert "Dropping" not in exporting("w.pth", *TINY)
    assert_is(WANTED)


def test_scalars_of_numpy_1_are_harmless(exporting):
    torch.save({"model": under("", WANTED), "best": np.float32(0.5)}, "new.pth")
    with zipfile.ZipFile("new.pth") as new, zipfile.ZipFile("old.pth", "w") as old:
        for name in new.namelist():
            old.writestr(name, new.read(name).replace(b"numpy._core", b"numpy.core"))
    exporting("old.pth", *TINY)
    assert_is(WANTED)


def test_code_beside_the_weights_is_never_run(exporting, tmp_path):
    torch.save({"model": under("", WANTED), "hook": Opens(tmp_path / "ran")}, "w.pth")
    exporting("w.pth", *TINY)
    torch.save({"model": Opens(tmp_path / "ran")}, "w.pth")
    assert "its code is never run" in exporting("w.pth", *TINY, status=1)
    Path("w.pth").write_bytes(pickle.dumps(Opens(tmp_path / "ran")))
    assert "not a PyTorch checkpoint" in exporting("w.pth", *TINY, status=1)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("content", "raw"),
    [
        ({"state_dict": under("", OTHER), "state_dict_ema": under("", WANTED)}, "state_dict"),
        ({"model": under("", OTHER), "model_ema": under("module.", WANTED)}, "model"),
        ({"state_dict": under("net.", OTHER) | under("ema.module.", WANTED)}, "net"),
        (
            {"state_dict": under("", WANTED), "current_model_state": under("", OTHER)},
            "current_model_state",
        ),
    ],
)
def test_an_ema_that_lags_is_asked_about_and_either_can_be_had(exporting, content, raw):
    torch.save(content, "w.pth")
    said = exporting("w.pth", *TINY, status=1)
    assert said.endswith(f"The raw weights: --key {raw}\n")
    exporting("w.pth", *TINY, *said.partition("The EMA: ")[2].split()[:2])
    assert_is(WANTED)
    exporting("w.pth", *TINY, "--key", raw)
    assert_is(OTHER)


def test_an_ema_that_has_caught_up_is_taken(exporting):
    torch.save({"model": slightly_changed(WANTED), "model_ema": under("", WANTED)}, "w.pth")
    assert "Taking the EMA weights" in exporting("w.pth", *TINY)
    assert_is(WANTED)


def test_two_networks_need_a_key(exporting):
    state = under("teacher.", OTHER) | under("student.", WANTED) | {"T": torch.ones(1)}
    torch.save({"state_dict": state}, "w.ckpt")
    said = exporting("w.ckpt", *TINY, status=1)
    assert "--key teacher or --key student. That drops state_dict.T too." in said
    assert "--key teacher or --key student" in exporting("w.ckpt", *TINY, "--key", "x", status=1)
    exporting("w.ckpt", *TINY, "--key", "student.")
    assert_is(WANTED)


@pytest.mark.parametrize(
    "outside",
    [
        {"logit_bias": torch.ones(3)},
        under("head.", nn.Linear(3, 3)),
        {"T": torch.tensor(2.0)},
        {"band_order": torch.tensor([2, 1, 0])},
    ],
)
def test_a_tensor_that_would_be_dropped_is_named(exporting, outside):
    torch.save({"state_dict": under("net.", WANTED) | outside}, "w.ckpt")
    name = next(iter(outside))
    said = exporting("w.ckpt", *TINY, status=1)
    assert name in said
    assert "--key net" in said
    assert f"Dropping state_dict.{name}" in exporting("w.ckpt", *TINY, "--key", "net")


def test_layers_beside_a_moved_classifier_are_asked_about(exporting):
    network = tiny()
    network.fc = nn.Sequential(nn.Dropout(), network.fc).eval()
    torch.save(network.state_dict(), "w.pth")
    assert "after it: --head fc.1\n" in exporting("w.pth", *TINY, status=1)
    assert "Use --head fc.1." in exporting("w.pth", *TINY, "--head", "fc.0", status=1)
    exporting("w.pth", *TINY, "--head", "fc.1")
    assert_is(network)
    width = network.num_features
    network.fc = nn.Sequential(nn.Linear(width, width), nn.ReLU(), network.fc[1])
    torch.save(network.state_dict(), "w.pth")
    assert "doesn't fit" in exporting("w.pth", *TINY, status=1)


def test_a_classifier_that_left_its_dropout_behind_needs_no_question():
    own = under("classifier.", nn.Sequential(nn.Dropout(), nn.Linear(2, 2)))
    renamed = head_names(under("classifier.", nn.Linear(2, 2)), own)
    assert renamed["classifier.bias"] == "classifier.1.bias"
    assert head_guesses(renamed, None) == ()


@pytest.mark.parametrize(
    ("layers", "found"),
    [
        ((nn.Conv2d(3, 3, 3, 2), nn.ReLU(), nn.Dropout()), None),
        ((nn.Conv2d(3, 3, 3, 1), nn.ReLU()), "the stride of 0 is (1, 1), not (2, 2)"),
        ((nn.Conv2d(3, 3, 3, 2), nn.ReLU(), nn.Tanh()), "2 is a Tanh, not a Identity"),
        ((nn.Conv2d(3, 3, 3, 2),), "1 is a Identity, not a ReLU"),
    ],
)
def test_a_whole_modules_layers_without_weights_are_compared(tmp_path, layers, found):
    torch.save(nn.Sequential(*layers), path := tmp_path / "whole.pt")
    stored = Weights(path, read_checkpoint(path)).layers
    pickled = {name.rstrip("."): layer for name, layer in stored.items()}
    assert difference(pickled, nn.Sequential(nn.Conv2d(3, 3, 3, 2), nn.ReLU())) == found


def test_a_whole_module_gives_its_weights_if_its_layers_are_the_same(exporting):
    torch.save(WANTED, "whole.pt")
    assert "whole pickled module (timm.models.resnet.ResNet)" in exporting("whole.pt", *TINY)
    assert_is(WANTED)
    torch.save(tiny(act_layer=nn.SiLU), "whole.pt")
    assert "is a SiLU, not a ReLU" in exporting("whole.pt", *TINY, status=1)


def test_a_whole_modules_layers_around_the_network_are_asked_about(exporting):
    around = {"net": WANTED, "drop": nn.Dropout(), "judge": nn.CrossEntropyLoss()}
    torch.save(nn.ModuleDict(around | {"last": nn.Sigmoid()}), "whole.pt")
    said = exporting("whole.pt", *TINY, status=1)
    assert "outside test_resnet.r160_in1k: last (Sigmoid)." in said
    exporting("whole.pt", *TINY, "--key", "net")
    assert_is(WANTED)


def test_the_two_lines_for_a_whole_module_make_a_file_that_exports(exporting, monkeypatch):
    network = lively(nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(3, 3)))
    torch.save(network, "whole.pt")
    said = exporting("whole.pt", *NAMES, status=1)
    lines = [line.strip() for line in said.splitlines() if line[:2] == "  "]
    assert len(lines) == 2
    exec("\n".join(lines), {"torch": torch})
    exporting("model.pt2", *NAMES, "--scale", 1)
    plain = transforms.Compose([transforms.Resize((224, 224)), transforms.ToTensor()])
    assert answers("b") == pytest.approx(own_answers(network, plain), abs=2e-3)


def test_a_preset_is_asked_about_and_a_normalisation_of_ones_own_replaces_it(exporting):
    safetensors.torch.save_file(WANTED.state_dict(), "w.safetensors")
    bare = "w.safetensors", "--model", "test_resnet", *NAMES
    said = exporting(*bare, status=1)
    assert "Values from 0 to 1: --mean 0 --std 1 --image-size 160\n" in said
    pasted = said.partition("Its library's preset: ")[2].splitlines()[0]
    exporting(*bare, *shlex.split(pasted))
    expected = own_answers(WANTED, timm_transform(WANTED, 160))
    assert answers("b") == pytest.approx(expected, abs=2e-3)
    assert "size: --image-size 160" in exporting(*bare, "--scale", 1, status=1)
    exporting("w.safetensors", *TINY, "--mean", "0,0,0", "--std", "1,1,1")
    plain = transforms.Compose([transforms.Resize((32, 32)), transforms.ToTensor()])
    assert answers("b") == pytest.approx(own_answers(WANTED, plain), abs=2e-3)


def test_one_value_stands_for_all_bands_and_brings_no_crop(exporting):
    torch.save(tiny(in_chans=13).state_dict(), "w.pth")
    exporting("w.pth", *TINY, "--pixel-type", "uint16", "--mean", 0, "--std", 10000)
    found = Classifier("b").preprocessing
    assert found.std == (10000,) * 13
    assert found.crop is None


def test_one_logit_is_binary(exporting):
    torch.save((network := tiny(classes=1)).state_dict(), "w.pth")
    assert "--task binary" in exporting("w.pth", *TINY, "--classes", "sea,ship")
    logits = network(torch.stack([*map(timm_transform(network), pictures())])).detach()
    assert answers("b")[:, 1] == pytest.approx(logits.sigmoid()[:, 0].numpy(), abs=2e-3)


def test_a_built_in_network_and_a_module_take_weights_too(exporting):
    torch.save(lively(create_model("semsdnet", 3, se=False)).state_dict(), "w.pth")
    exporting("w.pth", "--model", "semsdnet", "--option", "se=false", *TINY[2:], *PLAIN)
    assert len(Classifier("b").exit_macs) == 4
    torch.save({"net": WANTED.state_dict(), "args": SimpleNamespace(img_size=32)}, "w.pth")
    steps = {"mean": 0.5, "std": 0.5, "crop": 0.95, "precisions": "fp32", "overwrite": True}
    export("w.pth", "b", model=OTHER, classes=COLOURS, **steps)
    assert_is(WANTED)
    assert not torch.equal(OTHER.fc.weight, WANTED.fc.weight)


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        (under("", WANTED), (), "name its --model and --classes"),
        (under("", WANTED), TINY[:2], "doesn't name its classes"),
        (under("", WANTED), (*TINY, "--classes", "a,b"), "has 3 classes, and --classes names 2"),
        (under("", WANTED), ("--model", "test_byobnet", *NAMES), "doesn't fit test_byobnet"),
        (under("", WANTED), ("--model", "test_resnot", *NAMES), "Did you mean test_resnet"),
        (under("", WANTED), (*TINY, "--mean", "0,0,0"), "both --mean and"),
        (under("", WANTED), (*TINY, "--mean", 99, "--std", 58), "by 255"),
        (under("", WANTED), (*TINY, "--crop", 87.5), "--crop is 87.5"),
        (under("", WANTED), (*TINY, "--task", "binary"), "two classes, not 3"),
        (under("", tiny(in_chans=4)), TINY, "each of its 4 bands"),
        (under("", tiny(in_chans=4)), (*TINY, *PLAIN), "takes 4 bands, not 3"),
        (under("", WANTED), ("--model", "timm:test_resnet", *NAMES), "leaves something open"),
        (under("", WANTED) | {"layer1.7.conv1.weight": torch.ones(1, 1, 1, 1)}, TINY, "layer1.7"),
        ({"model": under("", WANTED), "args": argparse.Namespace(img_size=-1)}, TINY, "describes"),
    ],
)
def test_what_is_missing_or_wrong_is_named(exporting, content, flags, message):
    torch.save(content, "w.pth")
    assert message in exporting("w.pth", *flags, status=1)


def test_other_files_are_named_for_what_they_are(exporting):
    Path("w.bin").write_text("version https://git-lfs.github.com/spec/v1\n")
    assert "git lfs pull" in exporting("w.bin", *TINY, status=1)
    Image.new("RGB", (8, 8)).save("w.png")
    assert "not a PyTorch checkpoint" in exporting("w.png", *TINY, status=1)
    assert "hf:OWNER/NAME" in exporting("timm/resnet50", status=1)
    assert "no config.json" in exporting("..", status=1)
