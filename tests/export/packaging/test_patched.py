import numpy as np
import onnx
import pytest
from PIL import Image

from rsedge_export import package
from rsedge_export.graph.running import open_session
from rsedge_runtime import Classifier, adapt, patch
from tests.runtime.adaptation.sensors import NEW_CLASS, write_labelled


@pytest.fixture(scope="module")
def labels(unseen, tmp_path_factory):
    return write_labelled(unseen / "test", tmp_path_factory.mktemp("labels"))


@pytest.fixture(scope="module")
def mended(store, labels, tmp_path_factory):
    """A folder with the patch and the patched bundle of each fixture."""
    folder = tmp_path_factory.mktemp("mended")
    for name in ("trusted", "cascade"):
        adapt(store[name], labels, folder / f"{name}.patch")
        patch(store[name], folder / f"{name}.patch", folder / name)
    return folder


@pytest.fixture(scope="module")
def frames(labels, images):
    files = [*sorted(labels.glob("*/*"))[::4], *images[::40]]
    return [*(np.asarray(Image.open(x)) for x in files), np.full((64, 64, 3), 255, np.uint8)]


def runtime_answers(bundle, frames, precision):
    with Classifier(bundle, backend="cpu", precision=precision) as classifier:
        return list(classifier.predict_many(frames))


@pytest.mark.parametrize(("name", "precision"), [("trusted", "int8"), ("cascade", "fp32")])
def test_one_onnx_file_gives_the_patched_answers(mended, frames, tmp_path, name, precision):
    (file,) = package(mended / name, tmp_path / "m.onnx", "onnx", precision=precision)
    session = open_session(onnx.load(file), 1)
    results = runtime_answers(mended / name, frames, precision)
    assert NEW_CLASS in {x.label for x in results}
    for frame, result in zip(frames, results, strict=True):
        chances, score = session.run(["probabilities", "ood_score"], {"image": frame})
        assert chances == pytest.approx(result.probabilities, abs=1e-3)
        assert score == pytest.approx([result.ood_score], abs=1e-3)


def test_a_plain_graph_gives_the_patched_answers(mended, frames, tmp_path):
    package(mended / "trusted", tmp_path / "plain", "plain")
    session = open_session(onnx.load(tmp_path / "plain/model.onnx"), 1)
    small = [np.asarray(Image.fromarray(x).resize((32, 32))) for x in frames]
    for frame, result in zip(
        small, runtime_answers(mended / "trusted", small, "fp32"), strict=True
    ):
        planes = frame.transpose(2, 0, 1)[None].astype(np.float32)
        assert session.run(None, {"image": planes})[0][0] == pytest.approx(
            result.probabilities, abs=1e-3
        )


@pytest.mark.parametrize(("host", "options"), [("triton", {"batch_size": 4}), ("deepstream", {})])
def test_a_server_gets_the_head_and_the_new_class(mended, tmp_path, host, options):
    files = package(mended / "trusted", tmp_path / host, host, **options)
    nodes = [x for file in files if file.suffix == ".onnx" for x in onnx.load(file).graph.node]
    (reader,) = [x for x in nodes if any(name.endswith("head_score") for name in x.input)]
    assert reader.op_type == "Add"
    assert NEW_CLASS in next(x for x in files if x.name == "labels.txt").read_text()


@pytest.mark.parametrize(("host", "precision"), [("cpu", "int8"), ("jetson", "fp16")])
def test_a_devices_bundle_takes_the_patch_of_the_whole(
    store, mended, frames, tmp_path, host, precision
):
    package(store["trusted"], tmp_path / "device", host)
    patch(tmp_path / "device", mended / "trusted.patch", tmp_path / "patched there")
    package(mended / "trusted", tmp_path / "patched first", host)
    bundles = mended / "trusted", tmp_path / "patched there", tmp_path / "patched first"
    whole, *others = ([x.to_dict() for x in runtime_answers(b, frames, precision)] for b in bundles)
    assert others == [whole, whole]
