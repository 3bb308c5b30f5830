import json
import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image

from rsedge_export import ExportError, export, package
from rsedge_export.packaging.hosted import one_line_each, plain_name
from rsedge_runtime import BundleError, Classifier, Preprocessing, RsedgeError
from rsedge_runtime.backends.tensorrt.building import BuildOptions, _Job
from rsedge_runtime.bundle import MANIFEST, Bundle
from rsedge_runtime.storage.outputs.inventories import INVENTORY
from tests.export.imported import COLOURS, brightest, write_onnx
from tests.nvinfer import Nvinfer
from tests.rtx import import_rtx
from tests.standins import FRAME, PREPROCESSING, ROOT, snapshot

STORED = ROOT / "tests/stored/0aa6107"
HOSTILE = ("a;b", 'two\nlines "\\', "c")


@pytest.fixture
def small(tmp_path):
    def exported(function=brightest, shape=(1, 3, 32, 32), **options):
        options = {
            "classes": COLOURS,
            "scale": 1,
            "precisions": "fp32",
            "overwrite": True,
        } | options
        export(write_onnx(tmp_path / "m.onnx", function, shape), tmp_path / "b", **options)
        return tmp_path / "b"

    return exported


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("which", ["bundle", "exit_bundle"])
@pytest.mark.parametrize(("precision", "error"), [("fp32", 1e-4), ("fp16", 0.01), ("int8", 0.15)])
def test_nvinfer_gets_the_bundles_answers_from_a_graph_that_tensorrt_builds(
    rsedge, request, images, tmp_path, which, precision, error
):
    bundle = request.getfixturevalue(which)
    flags = "--for", "deepstream", "--precision", precision, "--frame-size", "32x32"
    rsedge("package", bundle, *flags, "-o", tmp_path / "p")
    host = Nvinfer(tmp_path / "p")
    for result in Classifier(bundle, precision="fp32").predict_many(images[::3]):
        found = host.classify(PREPROCESSING.prepare(result.path))
        assert found == [(result.label, pytest.approx(result.confidence, abs=error))]
    job = _Job(import_rtx(), "the package", host.model.SerializeToString())
    job.configure(precision, (), BuildOptions(1))
    assert len(job.build(b"")[0]) > 1000


def test_a_crop_takes_the_frames_size_and_is_the_bundles(small, tmp_path):
    bundle = small(lambda x: brightest(x[:, :, :9, 20:]) / 4, crop=32 / 39, bgr=True)
    with pytest.raises(ExportError, match=r"centre crop.*`frame_size`"):
        package(bundle, tmp_path / "p", "deepstream")
    package(bundle, tmp_path / "p", "deepstream", frame_size=FRAME)
    host, frame = Nvinfer(tmp_path / "p"), np.zeros((*FRAME, 3), np.uint8)
    frame[:, :110, 0] = 255
    frame[:, 110:, 2] = 255
    result = Classifier(bundle).predict(frame)
    assert host.classify(frame) == [(result.label, pytest.approx(result.confidence, abs=2e-3))]


@pytest.mark.parametrize("bands", [3, 1])
def test_by_default_the_graph_shrinks_a_full_hd_frame_as_the_bundle_does(small, tmp_path, bands):
    """Without antialiasing, stripes of one pixel would stay stripes, or become black or white."""

    def contrast(x):
        levels = x.amax((1, 2, 3))[:, None], x.amin((1, 2, 3))[:, None], x.mean((1, 2, 3))[:, None]
        return torch.cat(levels, 1) * torch.tensor([2.0, -2.0, 4.0])

    model = Preprocessing(32, 32, (0,) * bands, (1,) * bands, grey=bands == 1, nodata=7)
    bundle = small(contrast, (1, bands, 32, 32), preprocessing=model, scale=None, scores="logits")
    package(bundle, tmp_path / "p", "deepstream")
    host, frame = Nvinfer(tmp_path / "p"), np.zeros((1080, 1920, 3), np.uint8)
    frame[:, ::2] = 255
    result = Classifier(bundle).predict(frame)
    assert host.size == (1920, 1080)
    assert host.classify(frame) == [(result.label, pytest.approx(result.confidence, abs=5e-3))]


def test_nvinfer_has_an_output_for_each_label(small, tmp_path):
    package(small(task="multi-label"), tmp_path / "p", "deepstream", frame_size=(32, 32))
    magenta = np.asarray(Image.new("RGB", (32, 32), "#f0f"))
    assert [label for label, _ in Nvinfer(tmp_path / "p").classify(magenta)] == ["red", "blue"]


def test_no_name_shifts_the_others_or_enters_a_configuration(small, tmp_path, caplog):
    bundle = small(classes=HOSTILE).rename(tmp_path / 'x" } bad {')
    package(bundle, tmp_path / "d", "deepstream", frame_size=(32, 32))
    package(bundle, tmp_path / "t", "triton")
    blue = np.asarray(Image.new("RGB", (32, 32), "blue"))
    assert Nvinfer(tmp_path / "d").classify(blue)[0][0] == "c"
    assert (tmp_path / "t/x_bad/labels.txt").read_text() == 'a;b\ntwo lines "\\\nc\n'
    assert (tmp_path / "t/x_bad/config.pbtxt").read_text().startswith('name: "x_bad"\n')
    assert json.loads((tmp_path / "d/classes.json").read_text()) == list(HOSTILE)
    assert "'a;b' as 'a,b'" in caplog.text


@pytest.mark.parametrize("host", ["triton", "deepstream"])
def test_another_bundle_of_one_network_leaves_the_first_alone(tmp_path, host):
    first, second = (shutil.copytree(STORED / "bundle", tmp_path / x) for x in ("north", "south"))
    package(first, tmp_path / "r", host)
    (tmp_path / "r/notes.txt").write_text("mine")
    before = snapshot(tmp_path / "r")
    name = "south" if host == "deepstream" else None
    written = package(second, tmp_path / "r", host, name=name, overwrite=True)
    assert written[-1].parent == tmp_path / "r/south"
    assert package(first, tmp_path / "r", host, name="v2")[-1].parent == tmp_path / "r/v2"
    assert before.items() <= snapshot(tmp_path / "r").items()
    with pytest.raises(RsedgeError, match="already exists"):
        package(second, tmp_path / "r", host, name="north")


def test_whether_a_bundle_replaces_nvinfers_model_must_be_said(tmp_path):
    package(STORED / "bundle", tmp_path / "p", "deepstream", name="north")
    before = snapshot(tmp_path)
    with pytest.raises(ExportError, match=r'holds the model north.*`name="north"`.*name="bundle"'):
        package(STORED / "bundle", tmp_path / "p", "deepstream", overwrite=True)
    assert snapshot(tmp_path) == before
    package(STORED / "cascade", tmp_path / "p", "deepstream", name="north", overwrite=True)
    assert snapshot(tmp_path).keys() == before.keys()


@pytest.mark.parametrize("host", ["triton", "deepstream"])
def test_a_model_joins_a_folder_of_other_models(rsedge, tmp_path, host):
    (tmp_path / "other").mkdir()
    (tmp_path / "other/config.pbtxt").write_text("theirs")
    (tmp_path / "README.md").write_text("theirs")
    before, flags = snapshot(tmp_path), ("--for", host, "-o", tmp_path, "--overwrite", "--name")
    assert "crops/README.md" in rsedge("package", STORED / "bundle", *flags, "crops").stdout
    assert (
        "--name is '../x'" in rsedge("package", STORED / "bundle", *flags, "../x", status=1).stderr
    )
    assert before.items() <= snapshot(tmp_path).items()


@pytest.mark.parametrize("has_inventory", [True, False])
def test_other_versions_and_edits_stay_and_the_bundle_is_served(tmp_path, has_inventory):
    model, config, *_ = package(STORED / "bundle", tmp_path, "triton")
    assert "version_policy" not in config.read_text()
    if not has_inventory:
        (config.parent / INVENTORY).unlink()
        (config.parent / "README.md").rename(tmp_path / "README.md")
    shutil.copytree(model.parent, config.parent / "2")
    config.write_text("tuned")
    os.utime(config, (model.stat().st_mtime + 60,) * 2)
    old = model.read_bytes()
    package(STORED / "bundle", tmp_path, "triton", precision="fp16", overwrite=True)
    assert (config.parent / "2/model.onnx").read_bytes() == old != model.read_bytes()
    assert [x.read_text() for x in tmp_path.rglob("kept-*")] == ["tuned"]
    assert "version_policy { specific { versions: [1] } }" in config.read_text()


def test_nvinfer_finds_no_engine_of_the_previous_graph(tmp_path):
    package(STORED / "bundle", tmp_path / "p", "deepstream")
    engine = tmp_path / "p" / Nvinfer(tmp_path / "p").settings["model-engine-file"]
    engine.write_text("built")
    package(STORED / "bundle", tmp_path / "p", "deepstream", overwrite=True)
    assert not engine.exists()
    assert engine.with_name(f"kept-{engine.name}").read_text() == "built"


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_nvinfer_gets_the_bundles_answer_for_a_whole_frame(cascade, images, tmp_path):
    package(cascade, tmp_path / "p", "deepstream")
    host, classifier = Nvinfer(tmp_path / "p"), Classifier(cascade, precision="fp32")
    assert host.size == FRAME[::-1]
    for image in images[::8]:
        result = classifier.predict(frame := np.asarray(Image.open(image).resize(host.size)))
        assert host.classify(frame) == [(result.label, pytest.approx(result.confidence, abs=0.02))]
    job = _Job(import_rtx(), "the package", host.model.SerializeToString())
    job.configure("fp32", (), BuildOptions(1))
    assert len(job.build(b"")[0]) > 1000


@pytest.mark.parametrize("host", ["triton", "deepstream"])
def test_no_scene_of_an_older_bundle_enters_a_package(tmp_path, host):
    content = b"".join(x.read_bytes() for x in package(STORED / "bundle", tmp_path / "p", host))
    with np.load(STORED / "bundle/checks.npz") as checks:
        rows = checks["images"][:, 0]
    assert not any(row.astype(kind).tobytes() in content for row in rows for kind in "Bf")


def test_a_graph_that_lost_too_much_is_packaged_only_by_name(own_bundle, tmp_path):
    manifest = Bundle.open(own_bundle).manifest
    graphs = [replace(x, excess_loss=3.0) for x in manifest.graphs if x.precision == "int8"]
    (own_bundle / MANIFEST).write_text(replace(manifest, graphs=tuple(graphs)).to_json())
    with pytest.raises(BundleError, match="`precision"):
        package(own_bundle, tmp_path / "r", "triton")
    assert package(own_bundle, tmp_path / "r", "triton", precision="int8")[0].is_file()


def test_names_that_would_become_one_stay_apart_or_are_refused():
    assert plain_name("森林") != plain_name("河流")
    with pytest.raises(ExportError, match="'a;b', 'a,b' would have one name"):
        one_line_each(["a;b", "a,b", "c"], ";")


def test_what_cannot_be_packaged_is_refused_and_nothing_is_lost(rsedge, own_bundle, tmp_path):
    before = snapshot(tmp_path)
    with pytest.raises(ExportError, match="feeds 8-bit video"):
        package(ROOT / "tests/stored/01a4b77/deep-bundle", tmp_path / "p", "deepstream")
    with pytest.raises(ExportError, match="`frame_size` is for deepstream"):
        package(own_bundle, tmp_path / "p", "triton", frame_size=FRAME)
    flags = "--for", "deepstream", "-o", own_bundle, "--overwrite"
    assert "won't replace it" in rsedge("package", own_bundle, *flags, status=1).stderr
    assert snapshot(tmp_path) == before
