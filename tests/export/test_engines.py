"""The engines and limits of networks that are exported for the purpose."""

import shutil
from unittest.mock import patch

import onnx
import pytest
import torch
from torch import nn

from rsedge.models.bimobilenet import BilinearPooling
from rsedge_export import export
from rsedge_runtime import Classifier, RsedgeError, build
from rsedge_runtime.bundle import Bundle
from rsedge_runtime.bundle.manifest import FEATURES_NAME
from tests.export.imported import traced_quickly, write_onnx
from tests.standins import CLASSES, PREPROCESSING


@pytest.fixture(scope="module")
def overflowing(tmp_path_factory, scenes):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Conv2d(3, 8, 8, 8), BilinearPooling(8, 16, 1), nn.Linear(16, 6))
    network[0].weight.data *= 800
    folder = tmp_path_factory.mktemp("overflowing") / "bundle"
    options = {"classes": CLASSES, "preprocessing": PREPROCESSING, "max_drop": 100}
    export(network, folder, calibration=scenes, **options)
    return folder


@pytest.mark.parametrize("device", ["8.6.1", "10.13.3.9"], indirect=True)
def test_up_to_10_flags_choose_the_precision_and_fp32_layers_are_pinned(
    device, overflowing, tmp_path
):
    bundle = shutil.copytree(overflowing, tmp_path / "bundle")
    build(bundle)
    int8, fp16, fp32 = device.builds
    obey = "OBEY_PRECISION_CONSTRAINTS"
    assert (int8.flags, fp16.flags, fp32.flags) == ({"INT8", "FP16", obey}, {"FP16", obey}, set())
    assert int8.model == (bundle / "int8-tensorrt.onnx").read_bytes()
    for built, graph in ((int8, ("int8", "tensorrt")), (fp16, ("fp16", "any"))):
        assert built.fp32_layers == set(Bundle.open(bundle).graph(*graph).fp32_layers)
        assert built.fp32_layers >= {"Abs", "novelty"}


@pytest.mark.parametrize("device", ["11.4.0.106"], indirect=True)
def test_on_11_the_graphs_types_choose_the_precision(device, overflowing, tmp_path):
    bundle = shutil.copytree(overflowing, tmp_path / "bundle")
    build(bundle)
    for built, name in zip(device.builds, (("int8", "tensorrt11"), ("fp16", "any")), strict=False):
        exact = set(Bundle.open(bundle).graph(*name).fp32_layers)
        graph = onnx.shape_inference.infer_shapes(onnx.load_from_string(built.model)).graph
        values = [*graph.value_info, *graph.output]
        types = {value.name: value.type.tensor_type.elem_type for value in values}
        casts = {node.name for node in graph.node if node.op_type == "Cast"}
        wide = {n.name for n in graph.node if types[n.output[0]] == onnx.TensorProto.FLOAT}
        assert wide - casts - {FEATURES_NAME} == exact - casts  # that output is only a copy


def test_the_dla_report_has_pooling_and_what_lies_past_the_16th_loadable(device, tmp_path):
    layers = [layer for _ in range(18) for layer in (nn.Conv2d(3, 3, 1), nn.Tanh())]
    network = nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten())
    write_onnx(tmp_path / "m.onnx", network)
    export(tmp_path / "m.onnx", tmp_path / "b", classes="a,b,c", scale=1, precisions="fp16")
    device.dla_cores = 1
    moved = build(tmp_path / "b", dla_core=0)[0].gpu_layers
    assert [name for name in moved if "Conv" in name] == ["/32/Conv", "/34/Conv"]
    assert any("GlobalAveragePool" in name for name in moved)


@pytest.mark.slow
def test_export_builds_engines_where_it_can(device, rsedge, run, tmp_path):
    flags = ("--precision", "fp16", "--overwrite")
    assert ".engine" in rsedge("export", run, "-o", tmp_path / "b", *flags).stdout
    device.faults = {"wrong"}
    assert "bundle is whole" in rsedge("export", run, "-o", tmp_path / "b", *flags, status=1).stderr
    assert not list(tmp_path.glob("b/engines/*.engine"))


def test_scenes_that_may_have_trained_it_set_no_budget(exit_network, scenes, tmp_path):
    options = {"classes": CLASSES, "preprocessing": PREPROCESSING, "precisions": ["fp32"]}
    with patch("rsedge_export.sources.pytorch.module.written_as_onnx", traced_quickly):
        export(exit_network, tmp_path / "b", calibration=scenes, unknown=False, **options)
    for budget in (0.5, "auto"):
        with pytest.raises(RsedgeError, match='`trained_on="none"`'):
            Classifier(tmp_path / "b", budget=budget)
