"""Whatever ONNX Runtime opens is exported, or refused for what it is."""

import os
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import TensorProto, helper, numpy_helper

from rsedge_export import ExportError
from rsedge_export.graph.loading import load_graph
from rsedge_export.sources.base import ModelRequest
from tests.export.imported import COLOURS, NAMES, PLAIN, labels
from tests.fuzzing import accepted

pytestmark = pytest.mark.usefixtures("quick_writing")
WEIGHT = 5 * np.eye(3, dtype=np.float32)[:, :, None, None]


def graph(opset=17):
    nodes = [
        helper.make_node("Conv", ["x", "w"], ["maps"]),
        helper.make_node("GlobalAveragePool", ["maps"], ["means"]),
        helper.make_node("Flatten", ["means"], ["y"]),
    ]
    x = helper.make_tensor_value_info("x", TensorProto.FLOAT, [1, 3, 8, 8])
    y = helper.make_tensor_value_info("y", TensorProto.FLOAT, [1, 3])
    whole = helper.make_graph(nodes, "g", [x], [y], [numpy_helper.from_array(WEIGHT, "w")])
    return helper.make_model(whole, opset_imports=[helper.make_opsetid("", opset)], ir_version=8)


def unsorted(model):
    model.graph.node.reverse()


def undescribed(model):
    model.graph.name = ""
    model.graph.input[0].type.tensor_type.ClearField("shape")
    model.graph.output[0].type.tensor_type.ClearField("shape")


def in_the_long_domain(model):
    model.opset_import[0].domain = "ai.onnx"
    model.opset_import.append(helper.make_opsetid("com.example", 3))
    for node in model.graph.node:
        node.domain = "ai.onnx"


def of_opset_7(model):
    model.opset_import[0].version, model.ir_version = 7, 3


def sparse(model):
    values = numpy_helper.from_array(WEIGHT[WEIGHT > 0], "w")
    places = numpy_helper.from_array(np.flatnonzero(WEIGHT))
    model.graph.sparse_initializer.append(helper.make_sparse_tensor(values, places, WEIGHT.shape))
    del model.graph.initializer[:]


def with_repeats(model):
    model.graph.initializer.insert(0, numpy_helper.from_array(-WEIGHT, "w"))
    for value in "ab":
        model.metadata_props.add(key="author", value=value)


def with_an_untyped_output(model):
    model.graph.output[0].ClearField("type")


def zipped(model):
    node = helper.make_node(
        "ZipMap", ["y"], ["loss"], domain="ai.onnx.ml", classlabels_strings=COLOURS
    )
    scores = helper.make_map_type_proto(
        TensorProto.STRING, helper.make_tensor_type_proto(TensorProto.FLOAT, [])
    )
    model.opset_import.append(helper.make_opsetid(node.domain, 1))
    model.graph.node.append(node)
    model.graph.output[0].CopyFrom(
        helper.make_value_info("loss", helper.make_sequence_type_proto(scores))
    )


def save_apart(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    onnx.save(graph(), path, save_as_external_data=True, location="weights", size_threshold=0)
    return path


@pytest.mark.parametrize(
    "change",
    [
        unsorted,
        undescribed,
        in_the_long_domain,
        of_opset_7,
        sparse,
        with_repeats,
        with_an_untyped_output,
        zipped,
    ],
)
def test_a_graph_that_onnx_runtime_opens_is_exported(exporting, change):
    change(model := graph())
    Path("blob").write_bytes(model.SerializeToString())
    onnxruntime.InferenceSession("blob")
    exporting("blob", *NAMES, *PLAIN, "--image-size", 8)
    assert labels("b") == COLOURS


def test_an_operator_of_onnx_runtimes_own_is_named(exporting):
    model = graph()
    model.opset_import.append(helper.make_opsetid("com.microsoft", 1))
    model.graph.node[2].input[0] = "active"
    model.graph.node.append(
        helper.make_node("FastGelu", ["means"], ["active"], domain="com.microsoft")
    )
    onnx.save(model, "m.onnx")
    assert "uses FastGelu" in exporting("m.onnx", *NAMES, *PLAIN, status=1)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("m.ort", b"\x14\0\0\0ORTM", "ONNX Runtime's own format"),
        ("m.onnx", b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
    ],
)
def test_a_file_of_another_kind_is_not_called_damaged(exporting, name, content, message):
    Path(name).write_bytes(content)
    assert message in exporting(name, status=1)


def test_a_link_gives_the_model_its_own_name(tmp_path):
    (tmp_path / "blob").touch()
    (tmp_path / "ships.onnx").symlink_to("blob")
    assert ModelRequest(tmp_path / "ships.onnx").name == "ships"


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_weights_are_found_through_the_links_of_a_cache(tmp_path, link):
    save_apart(tmp_path / "blobs/1.onnx")
    (tmp_path / "blobs/weights").rename(tmp_path / "blobs/2")
    (tmp_path / "snapshot").mkdir()
    link(tmp_path / "blobs/1.onnx", tmp_path / "snapshot/model.onnx")
    link(tmp_path / "blobs/2", tmp_path / "snapshot/weights")
    (weight,) = load_graph(tmp_path / "snapshot/model.onnx").graph.initializer
    assert np.array_equal(numpy_helper.to_array(weight), WEIGHT)


def test_weights_that_are_missing_or_lie_elsewhere_are_named(tmp_path):
    path = save_apart(tmp_path / "model/m.onnx")
    (tmp_path / "model/weights").rename(tmp_path / "private")
    with pytest.raises(ExportError, match="'weights', which is not beside it"):
        load_graph(path)
    (tmp_path / "model/weights").symlink_to(tmp_path / "private")
    with pytest.raises(ExportError, match="outside its folder"):
        load_graph(path)


def test_weights_over_the_limit_are_refused_unread(tmp_path):
    model = onnx.load(path := save_apart(tmp_path / "m.onnx"), load_external_data=False)
    model.graph.initializer[0].external_data[-1].value = str(3 * 10**9)
    path.write_bytes(model.SerializeToString())
    with pytest.raises(ExportError, match="limit of 2 GB"):
        load_graph(path)


def test_a_damaged_graph_is_refused_or_else_in_running_order(tmp_path):
    def parse(content):
        (tmp_path / "m.onnx").write_bytes(content)
        return load_graph(tmp_path / "m.onnx").graph

    unsorted(model := graph())
    found = accepted(model.SerializeToString(), parse, count=600)
    assert 10 < len(found) < 300
    assert all(each.node[0].op_type == "Conv" for each in found)
