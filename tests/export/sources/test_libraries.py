"""Each library's model gives the answers of that library's own whole pipeline."""

import json
import shutil
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import huggingface_hub
import numpy as np
import pytest
import safetensors.torch
import timm
import torch
import torchvision
from torchvision import transforms

from rsedge_export.description.inputs import InputEvidence
from rsedge_export.description.model_config import ModelConfig
from rsedge_export.sources import open_source
from rsedge_export.sources.base import ModelRequest
from rsedge_runtime import Bands, Classifier
from tests.export.imported import (
    COLOURS,
    NAMES,
    TINY,
    answers,
    brightest,
    labels,
    lively,
    own_answers,
    pictures,
    slightly_changed,
    timm_transform,
    tiny,
    under,
    write_colours,
    write_onnx,
)

pytestmark = pytest.mark.usefixtures("quick_tracing", "quick_writing")
CLOSE = {"abs": 2e-3}
SCRIPT = dict.fromkeys(("img_size", "input_size", "mean", "std", "crop_pct", "gp", "in_chans"))


def test_the_size_comes_from_a_scripts_args(exporting):
    torch.save({"state_dict": under("", tiny()), "args": Namespace(img_size=48)}, "w.pth")
    exporting("w.pth", *TINY[:2], *NAMES)
    assert Classifier("b").preprocessing.shape == (48, 48, 3)


def test_timms_training_checkpoint_says_all_but_its_classes(exporting, tmp_path):
    network = tiny(global_pool="max")
    steps = {"mean": [0.1, 0.2, 0.3], "std": [0.4] * 3, "crop_pct": 0.8, "interpolation": "bicubic"}
    args = SCRIPT | steps | {"model": "test_resnet", "input_size": [3, 32, 32], "gp": "max"}
    stored = {"state_dict": slightly_changed(network), "state_dict_ema": under("", network)}
    torch.save({"arch": "test_resnet", "args": Namespace(**args), **stored}, "last.pth.tar")
    exporting("last.pth.tar", "--classes", write_colours(tmp_path / "d", ("1", "2", "10")))
    assert Classifier("b").classes == ("1", "2", "10")
    expected = own_answers(network, timm_transform(network, **steps))
    assert answers("b") == pytest.approx(expected, **CLOSE)


def timm_folder(folder, **steps):
    network = tiny()
    network.pretrained_cfg |= {"input_size": (3, 32, 32), "mean": (0.3, 0.4, 0.5), **steps}
    timm.models._hub.save_for_hf(network, folder, {"label_names": COLOURS}, safe_serialization=True)
    return own_answers(network, timm_transform(network))


@pytest.mark.parametrize("mode", ["center", "squash", "border"])
def test_a_timm_folder_needs_no_flag(exporting, mode):
    expected = timm_folder("hub", crop_pct=0.9, crop_mode=mode, interpolation="bicubic")
    assert "Warning" not in exporting("hub" if mode != "squash" else "hub/model.safetensors")
    assert Classifier("b").classes == COLOURS
    assert answers("b") == pytest.approx(expected, abs=1e-4)


def test_flags_have_the_last_word(exporting):
    timm_folder("hub", crop_mode="squash")
    exporting("hub", "--crop", "224/256", "--interpolation", "nearest", "--bgr")
    found = Classifier("b").preprocessing
    assert (found.crop, found.crop_mode, found.resize, found.bgr) == (0.875, "center", "nearest", 1)
    turned = "hub", "--crop", "none", "--classes", "blue,green,red"
    assert "The model's own: --classes red,green,blue" in exporting(*turned, status=1)
    exporting(*turned, "--no-diagnose")
    assert (Classifier("b").preprocessing.crop, Classifier("b").classes[0]) == (None, "blue")


def test_a_name_on_the_hub_is_fetched(exporting, monkeypatch, tmp_path):
    expected, asked = timm_folder("cache"), []

    def download(repository, file, revision):
        asked.append((repository, revision))
        return str(tmp_path / "cache" / file)

    assert "can't be fetched" in exporting("hf:owner/absent", status=1)
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
    exporting("hf:owner/name@v2")
    assert set(asked) == {("owner/name", "v2")}
    assert answers("b") == pytest.approx(expected, **CLOSE)


def test_a_folders_options_open_no_other_file(exporting):
    expected = timm_folder("hub")
    config = json.loads(Path("hub/config.json").read_text())
    config["model_args"] = {"pretrained": True, "checkpoint_path": "absent.pth"}
    Path("hub/config.json").write_text(json.dumps(config))
    exporting("hub")
    assert answers("b") == pytest.approx(expected, **CLOSE)


def assert_prepares_as(preset, found):
    gain, offset = found.normalisation
    for picture in pictures():
        theirs = preset(picture).permute(1, 2, 0).numpy()
        assert np.abs(found.prepare(picture) * gain + offset - theirs).max() < 1.1 * gain.max()


@pytest.mark.parametrize(
    ("model", "weights", "is_a_guess"),
    [
        ("mobilenet_v3_small", "MobileNet_V3_Small_Weights.DEFAULT", True),
        ("torchvision:mobilenet_v2", "MobileNet_V2_Weights.DEFAULT", True),
        ("torchvision:mobilenet_v2.IMAGENET1K_V1", "MobileNet_V2_Weights.IMAGENET1K_V1", False),
    ],
)
def test_a_torchvision_network_has_its_own_preset(tmp_path, model, weights, is_a_guess):
    network = torchvision.models.get_model(model.rpartition(":")[2].partition(".")[0])
    torch.save(network.state_dict(), tmp_path / "w.pth")
    source = open_source(ModelRequest(tmp_path / "w.pth", model))
    evidence = InputEvidence(
        ModelConfig(), source.metadata, source.defaults, source.is_preset_named
    )
    assert (evidence.guess() is not None) == is_a_guess
    found = replace(evidence.preprocessing(), draft=False)
    assert_prepares_as(torchvision.models.get_weight(weights).transforms(), found)


def test_the_flags_for_torchvisions_preset_give_its_answers(exporting):
    network = lively(torchvision.models.squeezenet1_1(num_classes=3))
    torch.save(network.state_dict(), "w.pth")
    arguments = "w.pth", "--model", "torchvision:squeezenet1_1", *NAMES
    pasted = exporting(*arguments, status=1).partition("preset: ")[2].splitlines()[0]
    exporting(*arguments, *pasted.split())
    preset = torchvision.models.SqueezeNet1_1_Weights.DEFAULT.transforms()
    assert_prepares_as(preset, Classifier("b").preprocessing)
    assert answers("b") == pytest.approx(own_answers(network, preset), **CLOSE)


def test_a_checkpoint_of_torchvisions_script_says_its_sizes(exporting):
    network = lively(torchvision.models.squeezenet1_1(num_classes=3))
    args = Namespace(model="squeezenet1_1", val_resize_size=40, val_crop_size=36)
    torch.save({"model": network.state_dict(), "args": args}, "w.pth")
    assert "Warning" not in exporting("w.pth", *NAMES)
    preset = transforms._presets.ImageClassification(crop_size=36, resize_size=40)
    assert answers("b") == pytest.approx(own_answers(network, preset), **CLOSE)


def test_lightnings_hyperparameters_are_read(exporting):
    settings = {"model_name": "test_resnet", "class_names": list(COLOURS), "img_size": 32}
    settings |= {"mean": [0.5] * 3, "std": [0.5] * 3}
    content = {"state_dict": under("backbone.", tiny()), "hyper_parameters": settings}
    torch.save(content | {"callbacks": {"best": torch.tensor(0.1)}}, "last.ckpt")
    exporting("last.ckpt")
    steps = transforms.Resize((32, 32)), transforms.ToTensor(), transforms.Normalize(0.5, 0.5)
    assert answers("b") == pytest.approx(own_answers(tiny(), transforms.Compose(steps)), **CLOSE)


def test_torchgeo_says_its_bands_and_task_and_is_asked_for_its_scale(exporting):
    settings = {"model": "test_resnet", "in_channels": 4, "loss": "bce", "task": "multilabel"}
    network = tiny(in_chans=4)
    torch.save({"state_dict": under("model.", network), "hyper_parameters": settings}, "last.ckpt")
    assert "--image-size" in exporting("last.ckpt", *NAMES, status=1)
    flags = ("last.ckpt", *NAMES, "--image-size", 32)
    assert "each of its 4 bands" in exporting(*flags, status=1)
    exporting(*flags, "--mean", 0, "--std", 3000, "--pixel-type", "uint16")
    assert Classifier("b").preprocessing.bands == Bands((1, 2, 3, 4), 4, "uint16")
    scene = np.random.default_rng(0).integers(0, 3000, (32, 32, 4), np.uint16)
    logits = network(torch.from_numpy(scene / np.float32(3000)).permute(2, 0, 1)[None]).detach()
    assert answers("b", [scene]) == pytest.approx(logits.sigmoid().numpy(), abs=1e-4)


@pytest.fixture(scope="module")
def transformers():
    return pytest.importorskip("transformers")


def transformers_folder(library, processor, **settings):
    sizes = {"embedding_size": 8, "hidden_sizes": [8, 16], "depths": [1, 1]}
    config = library.ResNetConfig(id2label=dict(enumerate(COLOURS)), **sizes, **settings)
    (network := lively(library.ResNetForImageClassification(config))).save_pretrained("hub")
    processor.save_pretrained("hub")
    with torch.no_grad():
        return torch.cat([network(**processor(x, return_tensors="pt")).logits for x in pictures()])


SQUARE = {"height": 32, "width": 32}


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("ConvNext", {"size": {"shortest_edge": 32}, "crop_pct": 0.875, "resample": 3}),
        ("ViT", {"size": {"height": 32, "width": 48}, "do_normalize": False}),
        ("DeiT", {"size": {"height": 39, "width": 39}, "crop_size": SQUARE}),
        ("MobileViT", {"size": {"shortest_edge": 36}, "crop_size": SQUARE}),  # BGR
    ],
)
def test_a_transformers_folder_needs_no_flag(exporting, transformers, kind, settings):
    processor = getattr(transformers, f"{kind}ImageProcessor")(**settings)
    logits = transformers_folder(transformers, processor)
    assert "Warning" not in exporting("hub")
    found = Classifier("b")
    gain, offset = found.preprocessing.normalisation
    for picture in pictures():
        theirs = processor(picture, return_tensors="pt")["pixel_values"][0].permute(1, 2, 0).numpy()
        assert np.abs(found.preprocessing.prepare(picture) * gain + offset - theirs).mean() < 0.005
    assert found.classes == COLOURS
    assert answers("b") == pytest.approx(logits.softmax(1).numpy(), **CLOSE)


def test_a_transformers_folder_says_its_task_and_what_it_lacks(exporting, transformers):
    processor = transformers.ViTImageProcessor(size=SQUARE)
    logits = transformers_folder(transformers, processor, problem_type="multi_label_classification")
    exporting("hub")
    assert answers("b") == pytest.approx(logits.sigmoid().numpy(), **CLOSE)
    shutil.copytree("hub", "headless")
    state = safetensors.torch.load_file("hub/model.safetensors")
    trunk = {key: tensor for key, tensor in state.items() if "classifier" not in key}
    safetensors.torch.save_file(trunk, "headless/model.safetensors", {"format": "pt"})
    assert "not a trained classifier" in exporting("headless", status=1)
    Path("hub/preprocessor_config.json").unlink()
    assert "how the network's input is scaled" in exporting("hub", "--image-size", 32, status=1)


def test_a_processor_that_differs_is_asked_about_until_its_framing_is_given(
    exporting, transformers, monkeypatch
):
    transformers_folder(transformers, transformers.ViTImageProcessor(size=SQUARE))
    monkeypatch.setattr("rsedge_export.description.probing._MOST_ERROR", -1)
    said = exporting("hub", "--image-size", 32, "--mean", 0.5, "--std", 0.5, status=1)
    pasted = said.splitlines()[-1].split()
    assert " ".join(pasted).startswith(
        "--mean 0.5,0.5,0.5 --std 0.5,0.5,0.5 --image-size 32 --crop"
    )
    exporting("hub", *pasted)
    assert Classifier("b").preprocessing.crop is None


def test_weights_of_a_subclasss_own_layers_are_not_dropped(exporting, transformers):
    transformers_folder(transformers, transformers.ViTImageProcessor(size=SQUARE))
    state = safetensors.torch.load_file("hub/model.safetensors") | {"neck.weight": torch.eye(16)}
    safetensors.torch.save_file(state, "hub/model.safetensors", {"format": "pt"})
    config = json.loads(Path("hub/config.json").read_text())
    Path("hub/config.json").write_text(json.dumps(config | {"architectures": ["WithNeck"]}))
    assert "has no use for its neck.weight" in exporting("hub", status=1)


def optimum_folder(graph="model.onnx", processor="ViTImageProcessor"):
    (file := Path("hub", graph)).parent.mkdir(parents=True)
    free = {"input_names": ["x"], "dynamic_axes": {"x": dict(enumerate("nchw"))}}
    write_onnx(file, brightest, **free)
    config = {"model_type": "vit", "num_channels": 3, "id2label": dict(enumerate(COLOURS))}
    Path("hub/config.json").write_text(json.dumps(config))
    steps = {"size": {"height": 24, "width": 40}, "image_mean": [0.25] * 3, "image_std": [0.75] * 3}
    steps["image_processor_type"] = processor
    Path("hub/preprocessor_config.json").write_text(json.dumps(steps))


@pytest.mark.parametrize(
    ("graph", "given"), [("model.onnx", "hub"), ("onnx/model.onnx", "hub/onnx/model.onnx")]
)
def test_an_optimum_folder_needs_no_flag(exporting, transformers, graph, given):
    optimum_folder(graph)
    exporting(given)
    found = Classifier("b").preprocessing
    assert labels("b") == COLOURS
    assert found.shape == (24, 40, 3)
    assert found.mean + found.std == pytest.approx((0.25,) * 3 + (0.75,) * 3)


def test_a_processor_that_cannot_be_run_is_asked_about(exporting):
    optimum_folder(processor="HomeMadeImageProcessor")
    flags = "hub", "--image-size", "24,40", "--mean", 0.25, "--std", 0.75
    assert "preprocessor_config.json can't be followed" in exporting(*flags, status=1)
    exporting(*flags, "--crop", "none")
    assert Classifier("b").preprocessing.shape == (24, 40, 3)


def test_without_transformers_the_install_line_is_given(exporting, monkeypatch):
    Path("hub").mkdir()
    Path("hub/config.json").write_text('{"model_type": "vit"}')
    monkeypatch.setitem(sys.modules, "transformers", None)
    assert 'pip install ".[transformers]"' in exporting("hub", status=1)
