import platform
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from rsedge_runtime import BackendError, Classifier
from rsedge_runtime.backends import openvino
from rsedge_runtime.device import machine
from tests.standins import need, python, with_full_range

pytestmark = pytest.mark.openvino


@pytest.fixture
def as_if_large(exit_bundle, monkeypatch):
    """Its shapes are fixed, as those of large images are."""
    monkeypatch.setattr(openvino, "_BATCHED_FROM", 1000)
    return exit_bundle


@pytest.mark.parametrize(
    ("subject", "precision", "budget"),
    [
        *(("bundle", precision, None) for precision in ("fp32", "fp16", "int8")),
        *(("exit_bundle", precision, 0.4) for precision in ("fp32", "fp16", "int8")),
        *(("as_if_large", precision, 0.4) for precision in ("fp32", "int8")),
    ],
)
def test_it_gives_onnx_runtimes_answers(request, images, subject, precision, budget):
    bundle, options = request.getfixturevalue(subject), {"precision": precision, "budget": budget}
    expected = list(Classifier(bundle, backend="cpu", **options).predict_many(images))
    with Classifier(bundle, backend="openvino", **options) as ours, ThreadPoolExecutor(8) as pool:
        for found in (ours.predict_many(images, batch_size=5), pool.map(ours.predict, images)):
            pairs = [(a, b) for a, b in zip(found, expected, strict=True) if a.exit == b.exit]
            assert len(pairs) >= len(images) * (1 if precision == "fp32" else 0.8)
            errors = [np.abs(a.probabilities - b.probabilities).max() for a, b in pairs]
            assert max(errors) < {"fp32": 1e-4, "fp16": 0.01, "int8": 0.1}[precision]


def test_the_first_convolution_is_in_int8_too(as_if_large):
    with Classifier(as_if_large, backend="openvino", precision="int8") as classifier:
        compiled = classifier.session._runners().stages[0].compiled
    assert compiled.inputs[0].partial_shape.is_static
    nodes = compiled.get_runtime_model().get_ops()
    layers = [n.rt_info for n in nodes if n.rt_info["layerType"].astype(str) == "Convolution"]
    assert [layer["runtimePrecision"].astype(str) for layer in layers] == ["u8", "u8"]


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it is the faster only on x86")
def test_auto_takes_it_where_it_is_faster(own_bundle, monkeypatch):
    monkeypatch.setattr(machine, "cpu_flags", lambda: frozenset({"avx2"}))
    assert Classifier(own_bundle).backend == "cpu"
    monkeypatch.setattr(machine, "cpu_flags", lambda: frozenset({"avx_vnni"}))
    monkeypatch.setattr(openvino, "_int8_saturates", lambda: False)
    assert Classifier(own_bundle).backend == "openvino"
    monkeypatch.setattr(openvino, "_int8_saturates", lambda: True)
    with Classifier(own_bundle) as classifier:
        assert (classifier.backend, classifier.precision) == ("cpu", "int8")
        assert "VNNI" in classifier.passed_over["openvino"]
    assert Classifier(own_bundle, backend="openvino").precision == "int8"
    bundle = with_full_range(own_bundle)
    assert Classifier(bundle, backend="openvino").precision == "fp32"
    with pytest.raises(BackendError, match="without VNNI"):
        Classifier(bundle, backend="openvino", precision="int8")


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it is the faster only on x86")
def test_auto_takes_it_without_vnni_for_a_large_graph_that_cannot_overflow(own_bundle, monkeypatch):
    monkeypatch.setattr(machine, "cpu_flags", lambda: frozenset({"avx2"}))
    monkeypatch.setattr(openvino, "_LARGE_BYTES", 1000)
    with Classifier(own_bundle) as classifier:
        assert (classifier.backend, classifier.precision) == ("openvino", "int8")
    assert Classifier(with_full_range(own_bundle)).backend == "cpu"


def test_it_is_not_imported_where_auto_passes_it_over(bundle, monkeypatch):
    monkeypatch.setattr(machine, "cpu_flags", lambda: frozenset({"avx2"}))
    monkeypatch.setattr(openvino, "import_openvino", lambda: pytest.fail("it was imported"))
    assert "VNNI" in Classifier(bundle).passed_over["openvino"]


@pytest.mark.slow
def test_saturation_is_found_on_a_cpu_without_vnni():
    need(platform.machine() == "x86_64" and shutil.which("qemu-x86_64"), "qemu-user")
    code = "from rsedge_runtime.backends import openvino; print(int(openvino._int8_saturates()))"
    assert python(code, launcher=("qemu-x86_64", "-cpu", "Haswell")) == 1


def test_it_runs_without_onnx_runtime_and_never_loads_its_telemetry(bundle, images):
    code = """
import json, sys
sys.modules["onnxruntime"] = None
from rsedge_runtime import Classifier
classifier = Classifier(sys.argv[1])
label = classifier.predict(sys.argv[2]).label
loaded = [name for name in sys.modules if "openvino_telemetry" in name]
print(json.dumps([classifier.backend, label, loaded]))
"""
    assert python(code, bundle, images[0]) == ["openvino", "desert", []]
