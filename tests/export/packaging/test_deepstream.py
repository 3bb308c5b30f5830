import re
from dataclasses import replace

import numpy as np
import onnx
import pytest
from PIL import Image

from rsedge_export import package
from rsedge_export.graph.running import open_session
from rsedge_export.packaging.deepstream import _colours, _pin
from rsedge_export.packaging.whole.writer import GraphWriter
from rsedge_runtime import Classifier, Preprocessing
from rsedge_runtime.backends.tensorrt.building import _Job, all_layers
from rsedge_runtime.bundle import MANIFEST, Bundle
from tests.nvinfer import Nvinfer
from tests.rtx import import_rtx
from tests.standins import FRAME

BLANK = np.zeros((*FRAME, 3), np.uint8)


@pytest.mark.parametrize("which", ["trusted", "exit_bundle", "cascade"])
def test_a_frame_is_unknown_when_the_runtime_says_so(request, images, tmp_path, which):
    """At this rate, known scenes lie on both sides of the threshold."""
    bundle = request.getfixturevalue(which)
    package(bundle, tmp_path / "p", "deepstream", frame_size=FRAME, unknown_rate=0.4)
    host = Nvinfer(tmp_path / "p")
    frames = [np.asarray(Image.open(image).resize(host.size)) for image in images]
    classifier = Classifier(bundle, precision="fp32", unknown_rate=0.4)
    expected = np.array([classifier.predict(frame).unknown for frame in frames])
    assert 0.1 < expected.mean() < 0.9
    assert np.mean(expected == list(map(host.is_unknown, frames))) >= 0.97
    assert host.attributes(BLANK)["unknown"] == ("unknown", 1)


def test_a_class_called_unknown_is_told_from_the_flag(own_bundle, tmp_path):
    manifest = Bundle.open(own_bundle).manifest
    renamed = replace(manifest, classes=("unknown", *manifest.classes[1:]))
    (own_bundle / MANIFEST).write_text(renamed.to_json())
    package(own_bundle, tmp_path / "p", "deepstream", frame_size=FRAME)
    assert Nvinfer(tmp_path / "p").attributes(BLANK)["unknown"] == ("unknown_scene", 1)


@pytest.mark.parametrize("precision", ["fp16", "int8"])
def test_no_way_of_building_the_engine_lets_the_fp32_layers_overflow(trusted, tmp_path, precision):
    readme = package(trusted, tmp_path / "p", "deepstream", precision=precision, frame_size=FRAME)
    host = Nvinfer(tmp_path / "p")
    assert (host.settings["network-mode"], host.settings["strongly-typed"]) == ("0", "1")
    flags = dict(re.findall(r" --(\w+)=(\S+)", readme[-1].read_text()))
    assert flags["saveEngine"] == host.settings["model-engine-file"]
    assert flags["precisionConstraints"] == "obey"
    assert flags["layerOutputTypes"] == flags["layerPrecisions"]
    pinned = {pin.removesuffix(":fp32") for pin in flags["layerPrecisions"].split(",")}
    assert len(pinned) == len(Bundle.open(trusted).graph(precision, "tensorrt").fp32_layers) > 0
    job = _Job(import_rtx(), "the package", host.model.SerializeToString())
    assert pinned <= {layer.name for layer in all_layers(job.network)}


def test_every_layer_that_needs_fp32_gets_a_name_that_trtexec_can_read():
    writer = GraphWriter(17)
    x = writer.input("x", np.float32, [1])
    y = x.apply("Relu").apply("Relu")
    model = writer.finish("", {"y": y, "z": y.length(0)}, {"y": [1], "z": [1]})
    names = "a/b", "c:0,d", "shape"
    for node, name in zip(model.graph.node, names, strict=False):
        node.name = name
    assert _pin(model, names) == ["a/b", "rsedge_fp32_1"]
    assert model.graph.node[1].name == "rsedge_fp32_1"


@pytest.mark.parametrize("fed_bgr", [False, True])
@pytest.mark.parametrize("kind", [{}, {"bgr": True}, {"grey": True, "mean": (0,), "std": (1,)}])
def test_each_network_of_a_cascade_gets_its_own_colours(fed_bgr, kind):
    fed = Preprocessing(4, 4, bgr=fed_bgr)
    model = Preprocessing(4, 4, **kind)
    writer = GraphWriter(17)
    colours = _colours(writer.input("frame", np.float32, [1, 4, 4, 3]), fed, model)
    graph = writer.finish("colours", {"colours": colours}, {"colours": [1, *model.shape]})
    onnx.checker.check_model(graph, full_check=True)
    frame = np.random.default_rng(0).integers(0, 256, (4, 4, 3), np.uint8)
    given = {"frame": fed.prepare(frame)[None].astype(np.float32)}
    assert np.abs(open_session(graph, 1).run(None, given)[0] - model.prepare(frame)).max() <= 1
