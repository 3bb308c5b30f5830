import shutil

import numpy as np
import onnx
import pytest
from torch import nn

from rsedge_export import ExportError, export
from rsedge_export.graph.running import run
from rsedge_runtime import Classifier, RsedgeError
from rsedge_runtime.bundle import Bundle
from tests.standins import CLASSES, PREPROCESSING, load, snapshot, write_images

GRAPHS = ["fp32", "fp16", "int8-cpu", "int8-tensorrt", "int8-tensorrt11"]


def exported(network, folder, **options):
    return export(network, folder, **{"classes": CLASSES, "preprocessing": PREPROCESSING} | options)


@pytest.mark.parametrize("name", GRAPHS)
def test_each_graph_is_standard_onnx(bundle, scenes, name):
    model = onnx.load(bundle / f"{name}.onnx")
    onnx.checker.check_model(model, full_check=True)
    versions = model.ir_version, [(o.domain, o.version) for o in model.opset_import]
    assert versions == ((9, [("", 19)]) if name == "int8-tensorrt11" else (8, [("", 17)]))
    (image,) = model.graph.input
    shape = [d.dim_param or d.dim_value for d in image.type.tensor_type.shape.dim]
    assert (image.name, shape) == ("image", ["batch", 32, 32, 3])
    assert image.type.tensor_type.elem_type == onnx.TensorProto.UINT8
    readers = [node.op_type for node in model.graph.node if "image" in node.input]
    assert readers == (["Shape", "Concat"] if name == "int8-cpu" else ["Cast"])
    pixels, targets = load(scenes)
    assert np.mean(run(model, pixels, batch_size=7).argmax(-1) == targets) > 0.95


@pytest.mark.usefixtures("quick_tracing")
def test_the_manifest_holds_what_the_runtime_measures(network, scenes, tmp_path):
    test = tmp_path / "test"  # a quarter mislabelled, so that the accuracy is not simply 1
    shutil.copytree(scenes, test, ignore=shutil.ignore_patterns("*_0[123]?.jpg"))
    for image in sorted(test.glob("*/*_00[01].jpg")):
        image.rename(test / "river" / image.name)
    manifest = exported(network, tmp_path / "b", calibration=scenes, test=test, max_drop=5)
    assert manifest == Bundle.open(tmp_path / "b").manifest
    assert [graph.name for graph in manifest.graphs] == GRAPHS
    assert (manifest.verification.part, manifest.verification.images) == ("test", 60)
    for graph in manifest.graphs[:3]:
        measured = Classifier(tmp_path / "b", precision=graph.precision).evaluate(test).accuracy
        assert 0.7 < graph.accuracy == measured < 0.9


@pytest.mark.usefixtures("quick_tracing")
def test_unlabelled_images_validate_by_agreement(network, images, tmp_path):
    (tmp_path / "flat").mkdir()
    for image in images:
        shutil.copy(image, tmp_path / "flat")
    manifest = exported(network, tmp_path / "b", calibration=tmp_path / "flat", precisions=["int8"])
    assert manifest.calibration.judged_by == "agreement"
    assert [(graph.accuracy, graph.agreement) for graph in manifest.graphs] == [(None, 1.0)] * 3
    assert not (tmp_path / "b/fp32.onnx").exists()


@pytest.mark.usefixtures("quick_tracing")
def test_float_graphs_need_no_data_and_leave_the_network_alone(network, tmp_path):
    try:
        manifest = exported(network.train(), tmp_path / "b", precisions=["fp32", "fp16"])
        assert network.training
    finally:
        network.eval()
    assert (manifest.verification.part, manifest.calibration) == ("generated", None)
    with pytest.raises(RsedgeError, match="no int8 graph"):
        Classifier(tmp_path / "b", precision="int8")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "INT8 is calibrated on your own scenes"),
        ({"classes": CLASSES[:4], "precisions": ["fp32"]}, "has 6 classes, and `classes` names 4"),
        ({"classes": ["a"]}, "two or more names"),
        ({"precisions": "int4"}, "List some of"),
        ({"max_drop": float("nan")}, "`max_drop`"),
        ({"calibration_method": "mse"}, "minmax, percentile, entropy"),
    ],
)
@pytest.mark.usefixtures("quick_tracing")
def test_a_failed_export_keeps_the_previous_bundle(network, own_bundle, options, message):
    before = snapshot(own_bundle.parent)
    with pytest.raises(ExportError, match=message):
        exported(network, own_bundle, overwrite=True, **options)
    assert snapshot(own_bundle.parent) == before


@pytest.mark.usefixtures("quick_tracing")
def test_a_calibration_class_that_the_model_lacks_is_refused(network, tmp_path):
    data = write_images(tmp_path / "data", "forest/1.jpg", "glacier/2.jpg")
    with pytest.raises(RsedgeError, match="'glacier'"):
        exported(network, tmp_path / "b", calibration=data)


class Branching(nn.Module):
    def forward(self, x):
        return x.flatten(1)[:, :6] if x.sum() > 0 else -x.flatten(1)[:, :6]


class MixingTheBatch(nn.Module):
    def forward(self, x):
        return (x - x.mean(0, keepdim=True)).flatten(1)[:, :6]


@pytest.mark.parametrize(
    ("module", "message"), [(Branching, "must not branch"), (MixingTheBatch, "mix the images")]
)
def test_a_network_that_no_graph_can_match_is_refused(tmp_path, module, message):
    with pytest.raises(ExportError, match=message):
        exported(module(), tmp_path / "b", precisions=["fp32"])
