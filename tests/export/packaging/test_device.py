import numpy as np
import pytest

from rsedge_export import package
from rsedge_runtime import BackendError, Classifier
from rsedge_runtime.bundle import Bundle
from tests.standins import ROOT, shift_check_samples


@pytest.mark.parametrize(
    ("for_", "graph", "precision"), [("cpu", "int8-cpu", "int8"), ("jetson", "fp16", "fp16")]
)
def test_it_has_one_graph_gives_the_same_answers_and_checks_itself(
    trusted, images, tmp_path, for_, graph, precision
):
    files = package(trusted, small := tmp_path / "small", for_, name="crops")
    assert {x.name for x in files} == {x.name for x in small.iterdir()}
    assert [x.stem for x in small.glob("*.onnx")] == [graph]
    assert {key.split(".")[0] for key in np.load(small / "checks.npz")} == {"images", graph}
    assert Bundle.open(small).manifest.model == "crops"
    found = Classifier(small, keep="river").predict_many(images)
    expected = Classifier(trusted, keep="river", precision=precision).predict_many(images)
    for ours, theirs in zip(found, expected, strict=True):
        assert np.array_equal(ours.probabilities, theirs.probabilities)
        assert (ours.unknown, ours.keep) == (theirs.unknown, theirs.keep)
    shift_check_samples(small, graph)
    with pytest.raises(BackendError, match="gives other answers"):
        Classifier(small)


@pytest.mark.parametrize("device", ["10.3.0", "11.4.0"], indirect=True)
@pytest.mark.parametrize("precision", [None, "int8"])
def test_a_jetson_runs_its_cascade_on_either_tensorrt(device, cascade, images, tmp_path, precision):
    package(cascade, tmp_path / "small", "jetson", precision=precision)
    assert (tmp_path / "small/resizer.onnx").exists()
    assert not list(tmp_path.glob("small/*cpu*"))
    with Classifier(tmp_path / "small", budget="auto") as classifier:
        assert (classifier.backend, classifier.precision) == ("tensorrt", precision or "fp16")
        assert classifier.predict(images[0]).label == "desert"


def test_a_bundle_for_another_device_says_so(bundle, tmp_path):
    package(bundle, tmp_path / "small", "jetson", precision="int8")
    with pytest.raises(BackendError, match="packaged for another device"):
        Classifier(tmp_path / "small")


def test_a_gpus_machine_runs_a_cpus_bundle_on_its_cpu(device, cascade, tmp_path):
    package(cascade, tmp_path / "small", "cpu")
    assert not (tmp_path / "small/resizer.onnx").exists()
    with Classifier(tmp_path / "small") as classifier:
        assert (classifier.backend, classifier.precision) == ("cpu", "int8")


@pytest.mark.parametrize("release", ["01a4b77", "0aa6107"])
def test_a_stored_bundle_keeps_its_answers(images, tmp_path, release):
    bundle = ROOT / "tests/stored" / release / "bundle"
    package(bundle, tmp_path / "small", "cpu")
    small = Classifier(tmp_path / "small")
    expected = Classifier(bundle, precision=small.precision).predict(images[0])
    assert np.array_equal(small.predict(images[0]).probabilities, expected.probabilities)
