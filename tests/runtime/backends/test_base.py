"""A new backend is one file in the folder, with three methods and a constructor."""

import pickle
import sys

import numpy as np
import pytest

from rsedge_runtime import Classifier, backends
from rsedge_runtime.bundle import Bundle
from rsedge_runtime.doctor import diagnose

NEW_BACKEND = """
import onnxruntime

from .base import Backend, Runner, Runners, register


class NpuRunner(Runner):
    def __init__(self, model):
        self.session = onnxruntime.InferenceSession(model)
        self.inputs = [tensor.name for tensor in self.session.get_inputs()]

    def run(self, tensors):
        names = [tensor.name for tensor in self.session.get_outputs()]
        return dict(zip(names, self.session.run(names, tensors)))


@register
class NpuBackend(Backend):
    name = "npu"
    rank = 1
    precisions = ("fp32",)

    def probe(self):
        return "my accelerator"

    def load(self, request):
        return Runners([NpuRunner(model) for model in request.models])
"""


@pytest.fixture(autouse=True)
def new_backend(tmp_path, monkeypatch):
    (tmp_path / "npu.py").write_text(NEW_BACKEND)
    monkeypatch.setattr(backends, "__path__", [*backends.__path__, str(tmp_path)])
    backends.import_backends()
    yield
    del backends.BACKENDS["npu"]
    del sys.modules["rsedge_runtime.backends.npu"]
    del backends.npu


@pytest.mark.parametrize(
    ("subject", "budget"), [("bundle", None), ("exit_bundle", 0.4), ("cascade", 0.6)]
)
def test_it_gets_streams_exits_cascades_and_pickling_from_the_session(
    request, images, subject, budget
):
    folder = request.getfixturevalue(subject)
    options = {"precision": "fp32", "budget": budget, "threads": 2}
    expected = list(Classifier(folder, backend="cpu", **options).predict_many(images))
    with pickle.loads(pickle.dumps(Classifier(folder, **options))) as classifier:
        assert classifier.backend == "npu"
        found = [classifier.predict(images[0]), *classifier.predict_many(images[1:])]
    assert [result.exit for result in found] == [result.exit for result in expected]
    assert np.stack([result.probabilities for result in found]) == pytest.approx(
        np.stack([result.probabilities for result in expected]), abs=1e-5
    )


def test_doctor_examines_it_and_tries_a_bundle_on_it(bundle):
    report = diagnose(Bundle.open(bundle))
    assert report.backend == "npu"
    assert {each.name: each.detail for each in report.findings}["backend npu"] == "my accelerator"
    assert [x.status for x in report.trials if x.backend == "npu"] == ["ok"]
