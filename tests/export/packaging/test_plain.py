import json

import cv2
import numpy as np
import onnx
import pytest
import torch
from torch import nn

from rsedge_export import export, package
from rsedge_runtime import Classifier
from tests.export.imported import COLOURS, write_onnx
from tests.export.packaging.plain import samples
from tests.standins import ROOT

pytestmark = pytest.mark.slow


def in_opencv(folder, planes):
    network = cv2.dnn.readNetFromONNX(str(folder / "model.onnx"))
    network.setInput(planes)
    return network.forward()


def operators(folder):
    return {node.op_type for node in onnx.load(folder / "model.onnx").graph.node}


@pytest.mark.parametrize(
    ("name", "batch_size"),
    [("trusted", 3), ("cascade", 1), ("exits", 1), ("tagged", 1), ("deep", 1)],
)
def test_opencv_gives_the_samples_answers_which_are_the_runtimes(store, tmp_path, name, batch_size):
    package(store[name], folder := tmp_path / "plain", "plain", batch_size=batch_size)
    assert not operators(folder) & {"Cast", "Transpose", "Shape", "If"}
    classifier = Classifier(store[name], precision="fp32", budget=1)
    for planes, expected in samples(folder):
        assert planes.shape == (batch_size, 3, 32, 32)
        assert in_opencv(folder, planes) == pytest.approx(expected, abs=1e-3)
        if name != "deep":  # whose files have other bands too
            image = planes[-1].transpose(1, 2, 0).astype(np.uint8)
            assert classifier.predict(image).probabilities == pytest.approx(expected[-1], abs=1e-4)


class Tokens(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.patches = nn.Conv2d(3, 8, 8, 8)
        self.head = nn.Sequential(nn.LayerNorm(8), nn.Hardswish(), nn.Linear(8, 3))

    def forward(self, x):
        return self.head(self.patches(x).flatten(2).transpose(1, 2)).mean(1)


@pytest.mark.usefixtures("quick_writing")
def test_what_tensorrt_8_5_lacks_is_spelt_out(tmp_path):
    source = write_onnx(tmp_path / "m.onnx", Tokens(), opset_version=17)
    export(source, tmp_path / "b", classes=COLOURS, scale=1, precisions="fp32", bgr=True)
    assert b"LayerNormalization" in (tmp_path / "b/fp32.onnx").read_bytes()
    readme = package(tmp_path / "b", folder := tmp_path / "plain", "plain")[-1]
    assert onnx.load(folder / "model.onnx").opset_import[0].version == 13
    assert not operators(folder) & {"LayerNormalization", "HardSwish"}
    assert "Blue, green and red" in readme.read_text()
    for planes, expected in samples(folder):
        assert in_opencv(folder, planes) == pytest.approx(expected, abs=1e-3)


def test_no_scene_of_an_older_bundle_becomes_a_sample(tmp_path):
    bundle = ROOT / "tests/stored/0aa6107/bundle"
    package(bundle, folder := tmp_path / "plain", "plain")
    scenes = np.load(bundle / "checks.npz")["images"].transpose(0, 3, 1, 2)
    assert len(json.loads((folder / "checks.json").read_text())["samples"]) == 4
    assert not any((planes == scene).all() for planes, _ in samples(folder) for scene in scenes)
