import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
import pytest
import timm
import torch
import torchvision
from PIL import Image
from torch import nn
from torch.nn import functional

from rsedge.evaluation import normalise
from rsedge_export import ExportError, export
from rsedge_runtime import Classifier, Preprocessing
from tests.export.imported import (
    COLOURS,
    NAMES,
    PLAIN,
    Function,
    answers,
    brightest,
    labels,
    lively,
    pictures,
    write_onnx,
)
from tests.rtx import build_with_rtx
from tests.standins import CLASSES, PREPROCESSING, python

pytestmark = pytest.mark.usefixtures("quick_writing")
LAST = (1, 32, 32, 3)
FREE = {"input_names": ["x"], "dynamic_axes": {"x": {0: "batch"}}}
DYNAMO = {"dynamo": True, "dynamic_shapes": ({0: torch.export.Dim("batch")},)}
UNIT = Preprocessing(32, 32, (0,) * 3, (1,) * 3)


def own(network, preprocessing=UNIT, images=None):
    prepare = replace(preprocessing, draft=False).prepare
    pixels = torch.from_numpy(np.stack([prepare(x) for x in images or pictures()]))
    with torch.no_grad():
        rows = [network(normalise(x[None], preprocessing)).reshape(-1) for x in pixels]
    return torch.stack(rows).softmax(1).numpy()


def first(x):
    return x.permute(0, 3, 1, 2)


@pytest.mark.parametrize(
    ("function", "options", "flags"),
    [
        (lambda x: brightest(x).softmax(1), {}, PLAIN),
        (lambda x: brightest(x).log_softmax(1), FREE, PLAIN),
        (lambda x: brightest(x)[:, :, None, None].softmax(1), {"shape": (4, 3, 32, 32)}, PLAIN),
        (lambda x: brightest(x).reshape(1, 3), FREE, PLAIN),
        (lambda x: (e := brightest(x).exp()) / e.sum(1, True), {}, PLAIN),
        (lambda x: 100 * brightest(x).softmax(1), {}, PLAIN),
        (lambda x: (brightest(x).softmax(1), brightest(x)), {}, PLAIN),
        (lambda x: (x.flatten(1), brightest(x).argmax(1), brightest(x).softmax(1)), {}, PLAIN),
        (lambda x: brightest(x).flip(1), {}, (*PLAIN, "--bgr")),
        (lambda x: brightest(x), {"dtype": torch.float16}, PLAIN),
        (lambda x: brightest(first(x)), {"shape": LAST}, ("--scale", 1)),
        (lambda x: (16 * (x.mean((1, 2)) / 255) - 8).softmax(1), {"shape": LAST}, ()),
        (lambda x: brightest(first(x * (1 / 127.5) - 1)) / 2, {"shape": LAST}, ()),
        (lambda x: brightest(first(x).float() / 255), {"shape": LAST, "dtype": torch.uint8}, ()),
        (lambda x: brightest(x.float() / 255), {"dtype": torch.uint8}, PLAIN),
        (lambda x: brightest(x * 0.25 + 0.4), {}, ("--scale", 255, "--mean", 102, "--std", 63.75)),
    ],
)
def test_any_form_of_one_classifier_gives_the_same_answers(exporting, function, options, flags):
    said = exporting(write_onnx("m.onnx", function, **options), *NAMES, *flags)
    assert "Warning" not in said
    assert answers("b") == pytest.approx(own(brightest), abs=1e-3)


@pytest.mark.parametrize("options", [{}, FREE])
def test_a_squeeze_does_not_take_the_batch(exporting, options):
    layers = nn.AdaptiveAvgPool2d(1), Function(torch.squeeze), nn.Linear(3, 3), nn.ReLU()
    network = lively(nn.Sequential(*layers, nn.Linear(3, 3)))
    exporting(write_onnx("m.onnx", network, **options), *NAMES, *PLAIN)
    assert answers("b") == pytest.approx(own(network), abs=1e-4)


def test_a_sigmoid_is_multi_label_and_one_logit_is_binary(exporting):
    red = [Image.new("RGB", (32, 32), "red")]
    exporting(write_onnx("m.onnx", lambda x: brightest(x).sigmoid()), *NAMES, *PLAIN)
    assert Classifier("b").predict(Image.new("RGB", (8, 8), "#fe0")).labels == ("red", "green")
    assert answers("b", red)[0] == pytest.approx(torch.tensor([8.0, -8, -8]).sigmoid(), abs=1e-6)
    for ending in (lambda x: x, torch.sigmoid):
        write_onnx("m.onnx", lambda x, ending=ending: ending(brightest(x)[:, 0] / 4))
        exporting("m.onnx", "--classes", "other,red", *PLAIN)
        assert labels("b") == ("red", "other", "other")
        assert answers("b", red)[0, 1] == pytest.approx(1 / (1 + np.exp(-2)))


def test_outputs_that_may_be_probabilities_are_asked_about(exporting):
    write_onnx("m.onnx", lambda x: (brightest(x).sigmoid() + brightest(x / 2).sigmoid()) / 2)
    assert "--scores probabilities\n" in exporting("m.onnx", *NAMES, *PLAIN, status=1)
    red = [Image.new("RGB", (32, 32), "red")]
    given = (torch.tensor([8.0, -8, -8]).sigmoid() + torch.tensor([0.0, -8, -8]).sigmoid()) / 2
    exporting("m.onnx", *NAMES, *PLAIN, "--scores", "probabilities", "--precision", "fp32,fp16")
    assert answers("b", red, precision="fp32")[0] == pytest.approx(given, abs=1e-5)
    exporting("m.onnx", *NAMES, *PLAIN, "--scores", "logits")
    assert answers("b", red)[0] == pytest.approx(given.softmax(0), abs=1e-5)


def test_small_logits_are_not_taken_for_probabilities(exporting):
    exporting(write_onnx("m.onnx", lambda x: x.mean((2, 3)).relu()), *NAMES, *PLAIN)
    assert answers("b") == pytest.approx(own(lambda x: x.mean((2, 3))), abs=1e-4)


def test_a_model_of_one_channel_takes_colour_and_grey_pictures(exporting):
    write_onnx("m.onnx", lambda x: x.mean((2, 3)) * torch.tensor([1.0, 2, 4]), (1, 1, 32, 32))
    exporting("m.onnx", *NAMES, "--mean", 0, "--std", 1)
    colour, grey = Image.new("RGB", (9, 9), "red"), Image.new("L", (9, 9), 76)
    expected = (76 / 255 * torch.tensor([1.0, 2, 4])).softmax(0).numpy()
    assert answers("b", [colour, grey, np.asarray(colour)]) == pytest.approx(
        np.tile(expected, (3, 1))
    )


def test_a_crop_sees_the_centre_of_a_wide_picture(exporting):
    (wide := Image.new("RGB", (96, 32), "red")).paste("#0f0", (32, 0, 64, 32))
    for flags, label in (((), "red"), (("--crop",), "green"), (("--crop", 0.875), "green")):
        exporting(write_onnx("m.onnx", brightest), *NAMES, *PLAIN, *flags)
        assert Classifier("b").predict(wide).label == label


@pytest.mark.parametrize(
    "metadata",
    [
        {"names": str(dict(enumerate(COLOURS)))},
        {"class_names": json.dumps(COLOURS)},
        {"class_indices": json.dumps({"blue": 2, "green": 1, "red": 0})},
        {"labels": "red, green, blue"},
    ],
)
def test_names_are_read_from_the_metadata(exporting, metadata):
    exporting(write_onnx("m.onnx", brightest, metadata=metadata), *PLAIN)
    assert labels("b") == COLOURS


def test_an_ultralytics_file_needs_no_flag(exporting):
    metadata = {"task": "classify", "names": str(dict(enumerate(COLOURS))), "imgsz": "[32, 32]"}
    exporting(write_onnx("m.onnx", brightest, metadata=metadata))
    found = Classifier("b").preprocessing
    assert (labels("b"), found.crop, found.mean, found.std) == (COLOURS, 1, (0, 0, 0), (1, 1, 1))
    write_onnx("m.onnx", brightest, metadata=metadata | {"task": "detect"})
    assert "Give a classifier" in exporting("m.onnx", status=1)


def test_repeated_names_are_numbered(exporting):
    write_onnx("m.onnx", brightest)
    assert "'crane (2)'" in exporting("m.onnx", *PLAIN, "--classes", "crane,dog,crane")
    assert labels("b") == ("crane", "dog", "crane (2)")


def test_outputs_that_differ_need_a_key(exporting):
    write_onnx("m.onnx", lambda x: (-brightest(x), brightest(x)), output_names=["aux", "main"])
    assert "aux (3 values), main (3 values)" in exporting("m.onnx", *NAMES, *PLAIN, status=1)
    exporting("m.onnx", *NAMES, *PLAIN, "--key", "main")
    assert labels("b") == COLOURS


@pytest.mark.parametrize(
    ("function", "options", "flags", "message"),
    [
        (lambda x: x.amax((1, 2)), {"shape": LAST}, (), "how the network's input is scaled"),
        (lambda x: brightest((x - 0.4) / 0.2), {}, (), "how the network's input is scaled"),
        (lambda x: brightest(x.float()), {"dtype": torch.uint8}, ("--mean", 0.5), "takes uint8"),
        (lambda x: brightest(x).softmax(1), {}, (*PLAIN, "--task", "multi-label"), "a softmax"),
        (lambda x: brightest(x), {}, (*PLAIN, "--image-size", 64), "(32, 32, 3), not (64"),
        (lambda x: brightest(x)[:, :2], {}, PLAIN, "has 2 classes, and --classes names 3"),
        (lambda x: brightest(x), {}, (*PLAIN, "--scores", "probabilities"), "no probabilities"),
        (lambda x: brightest(x), {}, (), "normalisation: --mean 0.485,0.456,0.406 --std 0.229,"),
        (lambda x: x.mean(2), {"shape": (1, 3, 9)}, PLAIN, "a batch of images"),
        (lambda x: brightest(x), {}, (*PLAIN, "--model", "resnet18"), "Leave out --model"),
    ],
)
def test_what_is_open_or_wrong_is_named(exporting, function, options, flags, message):
    assert message in exporting(write_onnx("m.onnx", function, **options), *NAMES, *flags, status=1)


def test_a_damaged_file_is_named(exporting):
    Path("m.onnx").write_text("not a graph")
    assert "damaged or not ONNX" in exporting("m.onnx", *NAMES, status=1)


@pytest.mark.parametrize("mode", ["bilinear", "bicubic"])
def test_an_antialiased_resize_inside_is_kept(exporting, mode):
    shrink = Function(lambda x: functional.interpolate(x, (5, 7), mode=mode, antialias=True))
    network = lively(nn.Sequential(shrink, nn.Flatten(), nn.Linear(105, 3)))
    exporting(write_onnx("m.onnx", network, dynamo=True), *NAMES, *PLAIN)
    assert answers("b") == pytest.approx(own(network), abs=1e-4)


def test_an_opset_newer_than_onnx_runtimes_is_lowered(exporting):
    model = onnx.load(write_onnx("m.onnx", brightest, opset_version=18))
    model.opset_import[0].version, model.ir_version = (
        onnx.defs.onnx_opset_version(),
        onnx.IR_VERSION,
    )
    onnx.save(model, "m.onnx")
    exporting("m.onnx", *NAMES, *PLAIN)
    assert labels("b") == COLOURS


def timm_vit():
    return timm.create_model(
        "vit_tiny_patch16_224", img_size=32, depth=1, embed_dim=24, num_classes=3
    )


def torchvision_vit():
    return torchvision.models.VisionTransformer(32, 16, 1, 2, 16, 32, num_classes=3)


def swin():
    sizes = {"patch_size": 4, "window_size": 4, "embed_dim": 8, "depths": (2,), "num_heads": (2,)}
    return timm.models.SwinTransformer(32, num_classes=3, **sizes)


def pyramid():
    layers = nn.Conv2d(3, 4, 3, 4), nn.Upsample((12, 12)), nn.GroupNorm(2, 4), nn.Flatten()
    return nn.Sequential(*layers, nn.Linear(576, 3))


@pytest.mark.parametrize("batch", [1, 2])
@pytest.mark.parametrize("make", [timm_vit, torchvision_vit, swin, pyramid])
def test_a_fixed_batch_is_freed(exporting, make, batch):
    network = lively(make())
    exporting(write_onnx("m.onnx", network, (batch, 3, 32, 32)), *NAMES, *PLAIN)
    assert answers("b") == pytest.approx(own(network), abs=1e-4)


@pytest.mark.parametrize(("make", "opset"), [(timm_vit, 23), (torchvision_vit, 20)])
@pytest.mark.slow
def test_a_transformer_works_in_every_precision(exporting, images, tmp_path, make, opset):
    network = lively(make())
    write_onnx("m.onnx", network, (2, 3, 32, 32), opset_version=opset, **DYNAMO)
    (tmp_path / "flat").mkdir()
    for image in images:
        (tmp_path / "flat" / image.name).symlink_to(image)
    flags = "--precision", "fp32,fp16,int8", "--calibration", "flat", "--max-drop", 10
    exporting("m.onnx", *NAMES, *PLAIN, *flags)
    expected = own(network, images=images)
    for precision, error in (("fp32", 1e-4), ("fp16", 0.01), ("int8", 0.1)):
        assert answers("b", images, precision=precision) == pytest.approx(expected, abs=error)
    half = onnx.shape_inference.infer_shapes(onnx.load("b/fp16.onnx")).graph
    types = {value.name: value.type.tensor_type.elem_type for value in half.value_info}
    delicate = [x for x in half.node if x.op_type in ("LayerNormalization", "Softmax")]
    assert {types[node.output[0]] for node in delicate} == {onnx.TensorProto.FLOAT}
    # Also with ONNX Runtime's own defaults, as a program without rsedge would open it.
    code = "import onnxruntime; onnxruntime.InferenceSession('b/fp16.onnx'); print(1)"
    assert python(code) == 1
    build_with_rtx("b")


class Wrapped(nn.Module):
    """As other frameworks export: bands last, a fixed batch in a reshape, and a softmax."""

    def __init__(self, network):
        super().__init__()
        self.network = network

    def forward(self, x):
        return self.network(first(x)).reshape(1, 2, 3).clamp(-99, 99).reshape(1, 6).softmax(1)


def by_gelu(x):
    """The same values."""
    return functional.gelu(x, approximate="tanh") - functional.gelu(-x, approximate="tanh")


@pytest.mark.parametrize(("opset", "wrapped"), [(11, False), (17, True), (20, False)])
def test_labelled_scenes_bear_out_imagenets_normalisation(
    exporting, network, scenes, images, opset, wrapped
):
    network = (
        nn.Sequential(Function(by_gelu), network, nn.GELU()).eval() if opset == 20 else network
    )
    source, shape = (Wrapped(network), LAST) if wrapped else (network, (1, 3, 32, 32))
    write_onnx("m.onnx", source, shape, opset_version=opset)
    flags = "--classes", ",".join(CLASSES), "--calibration", scenes, "--max-drop", 50
    said = exporting("m.onnx", *flags, "--precision", "fp32,int8", "--no-temperature")
    assert "scenes bear out --mean 0.485,0.456,0.406" in said
    expected = own(network, PREPROCESSING, images)
    assert answers("b", images, precision="fp32") == pytest.approx(expected, abs=1e-4)
    assert answers("b", images, precision="int8") == pytest.approx(expected, abs=0.3)
    with pytest.raises(ExportError, match="Correct `preprocessing`"):
        export("m.onnx", "c", classes=CLASSES, preprocessing=Preprocessing(), precisions=["fp32"])
