import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
from PIL import Image

from rsedge_export import ExportError, package
from rsedge_runtime import Classifier, RsedgeError
from rsedge_runtime.bundle import MANIFEST, Bundle
from rsedge_runtime.bundle.manifest import StoredFile
from tests.standins import CLASSES, ROOT, snapshot, with_full_range

SIZES = (32, 32), (64, 64), (47, 90), (200, 130), (20, 24)


def metadata(file):
    return {entry.key: json.loads(entry.value) for entry in onnx.load(file).metadata_props}


def host(file):
    """All that a program has to do."""
    session = onnxruntime.InferenceSession(file)
    names = [output.name for output in session.get_outputs()]
    return lambda image: dict(zip(names, session.run(names, {"image": image}), strict=True))


@pytest.fixture(scope="module")
def frames(unseen):
    """Scenes of mixed sizes, blends of two of them, and noise."""
    scenes = [Image.open(file) for file in sorted(unseen.glob("test/*/*.jpg"))[::10]]
    blends = [Image.blend(a, b, 0.4) for a, b in zip(scenes, scenes[::-1], strict=True)]
    noise = Image.fromarray(np.random.default_rng(0).integers(0, 256, (64, 64, 3), np.uint8))
    pictures = [*scenes, *blends, noise]
    return [np.asarray(x.resize(SIZES[i % len(SIZES)])) for i, x in enumerate(pictures)]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("trusted", {}),
        ("trusted", {"precision": "fp16", "unknown_rate": 0.2, "keep": "river,forest"}),
        ("cascade", {"budget": "auto", "keep": "river", "max_miss": 0.1}),
        ("cascade", {"budget": 1, "precision": "fp32"}),
        ("exits", {"budget": 0.6}),
        pytest.param("tagged", {"keep": "river"}, marks=pytest.mark.slow),
        pytest.param("deep", {}, marks=pytest.mark.slow),
    ],
)
def test_the_file_gives_the_runtimes_whole_answer(store, frames, tmp_path, name, options):
    (file,) = package(store[name], tmp_path / "m.onnx", "onnx", **options)
    classify = host(file)
    classifier = Classifier(store[name], **options)
    results = []
    for frame in frames:
        if name == "deep":
            frame = np.dstack([frame[:, :, 0], frame[:, :, ::-1]]).astype(np.uint16) * 10
        results.append(result := classifier.predict(frame))
        found = classify(frame.astype(classifier.preprocessing.dtype))
        assert found["probabilities"] == pytest.approx(result.probabilities, abs=1e-3)
        assert found["confidence"] == pytest.approx(result.confidence, abs=1e-3)
        assert CLASSES[found["label"][0]] == result.label
        assert found["unknown"][0] == result.unknown
        assert found.get("keep", [None])[0] == result.keep
        assert found.get("exit", [1])[0] == result.exit
        assert set(np.compress(found.get("labels", []), CLASSES)) == set(result.labels or ())
    assert {result.unknown for result in results} == {True, False}
    assert len({result.keep for result in results}) == 1 + ("keep" in options)
    assert (len({result.exit for result in results}) > 1) == (options.get("budget", 1) != 1)


def test_a_cascade_skips_its_large_network_by_default(cascade, frames, tmp_path):
    (file,) = package(cascade, tmp_path / "m.onnx", "onnx")
    options = onnxruntime.SessionOptions()
    options.enable_profiling = True
    options.profile_file_prefix = str(tmp_path / "profile")
    session = onnxruntime.InferenceSession(file, options)
    exits = [session.run(["exit"], {"image": frame})[0][0] for frame in frames[::6]]
    names = [event["name"] for event in json.loads(Path(session.end_profiling()).read_text())]
    large = [name for name in names if name.startswith("stage2/") and "kernel_time" in name]
    assert 0 < exits.count(2) < len(exits)
    assert {large.count(name) for name in large} == {exits.count(2)}


@pytest.mark.slow
def test_it_is_standard_onnx_and_says_what_to_feed_it(rsedge, store, tmp_path):
    flags = "--for", "onnx", "-o", tmp_path / "m.onnx", "--name", "crops"
    assert "MB" in rsedge("package", store["deep"], *flags).stdout
    model = onnx.load(tmp_path / "m.onnx")
    assert [(x.domain, x.version) for x in model.opset_import] == [("", 17)]
    (image,) = model.graph.input
    shape = [x.dim_param or x.dim_value for x in image.type.tensor_type.shape.dim]
    assert (image.name, shape) == ("image", ["height", "width", 4])
    said = metadata(tmp_path / "m.onnx")
    assert (said["name"], said["classes"]) == ("crops", list(CLASSES))
    assert said["preprocessing"]["bands"]["numbers"] == [4, 3, 2]
    assert "4-band uint16" in said["input"]
    assert "NaN is no data" in said["input"]
    assert said["bundle"] == Bundle.open(store["deep"]).checksum


def test_the_default_precision_is_right_on_every_cpu(own_bundle, tmp_path):
    def precision(**options):
        files = package(own_bundle, tmp_path / "m.onnx", "onnx", overwrite=True, **options)
        return metadata(*files)["precision"]

    assert precision() == "int8"
    manifest = Bundle.open(own_bundle).manifest
    with_full_range(own_bundle)
    assert precision() == "fp32"
    with pytest.raises(ExportError, match="wrong answers on some CPUs"):
        precision(precision="int8")
    graphs = [replace(x, excess_loss=3.0) if x.target == "cpu" else x for x in manifest.graphs]
    (own_bundle / MANIFEST).write_text(replace(manifest, graphs=tuple(graphs)).to_json())
    assert precision() == "fp32"


def test_a_graph_may_have_outputs_that_the_package_knows_nothing_of(own_bundle, frames, tmp_path):
    model = onnx.load(own_bundle / "fp32.onnx")
    features = next(node.input[0] for node in model.graph.node if "logits" in node.output)
    shape = "batch", "features"
    model.graph.output.insert(0, onnx.helper.make_tensor_value_info(features, 1, shape))
    onnx.save(model, own_bundle / "fp32.onnx")
    stored = StoredFile.of("fp32.onnx", (own_bundle / "fp32.onnx").read_bytes())
    manifest = Bundle.open(own_bundle).manifest
    graph = replace(manifest.graphs[0], stages=(stored,))
    (own_bundle / MANIFEST).write_text(replace(manifest, graphs=(graph,)).to_json())
    found = host(*package(own_bundle, tmp_path / "m.onnx", "onnx"))(frames[1])
    expected = Classifier(own_bundle).predict(frames[1])
    assert found["probabilities"] == pytest.approx(expected.probabilities, abs=1e-5)
    assert package(own_bundle, tmp_path / "plain", "plain")


def test_a_bundle_of_the_first_release_has_no_unknown_to_give(frames, tmp_path):
    bundle = ROOT / "tests/stored/01a4b77/bundle"
    found = host(*package(bundle, tmp_path / "m.onnx", "onnx"))(frames[1])
    expected = Classifier(bundle, precision="fp32").predict(frames[1])
    assert found["probabilities"] == pytest.approx(expected.probabilities, abs=1e-4)
    assert "unknown" not in found


@pytest.mark.parametrize("name", ["trusted", "cascade", "exits"])
def test_no_graph_that_gives_other_confidences_looks_complete(store, name):
    for graph in Bundle.open(store[name]).manifest.graphs:
        for stage in graph.stages:
            (words,) = metadata(store[name] / stage.file).values()
            assert "package its bundle for onnx" in words


def test_a_graph_that_is_complete_still_names_its_classes(bundle):
    assert Bundle.open(bundle).graph("fp32", "cpu").temperatures is None
    assert metadata(bundle / "fp32.onnx")["classes"] == list(CLASSES)


@pytest.mark.parametrize(
    ("output", "for_", "options", "message"),
    [
        ("m.csv", "onnx", {}, r"End the name in \.onnx"),
        ("bundle", "onnx", {}, "is a folder"),
        ("bundle/fp32.onnx", "onnx", {}, "input"),
        ("bundle", "cpu", {}, "input"),
        ("m.onnx", "onnx", {"budget": 0.5}, "no early exits"),
        ("m.onnx", "onnx", {"keep": "lake"}, "doesn't know"),
        ("m.onnx", "onnx", {"batch_size": 2}, "`batch_size` is for plain"),
        ("small", "cpu", {"keep": "river"}, "`keep` is for onnx and triton"),
        ("plain", "plain", {"precision": "int8"}, "is in FP32"),
    ],
)
def test_a_refusal_leaves_everything_as_it_was(
    own_bundle, tmp_path, output, for_, options, message
):
    before = snapshot(tmp_path)
    with pytest.raises(RsedgeError, match=message):
        package(own_bundle, tmp_path / output, for_, overwrite=True, **options)
    assert snapshot(tmp_path) == before
