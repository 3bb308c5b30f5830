"""What a session does for every backend."""

import sqlite3

import numpy as np
import pytest

from rsedge_runtime import BackendError, Classifier
from rsedge_runtime.backends.onnxruntime.cpu import CpuRunner
from rsedge_runtime.bundle import Bundle
from rsedge_runtime.inference.session import Batch, open_session
from rsedge_runtime.options import RunOptions

ONE_CORE = RunOptions(backend="cpu", threads=1)


@pytest.mark.parametrize(
    "pixels", [np.zeros((1, 32, 32, 3), np.float32), np.zeros((1, 3, 32, 32), np.uint8)]
)
def test_a_batch_of_the_wrong_form_is_refused(bundle, pixels):
    with pytest.raises(BackendError, match="takes a uint8 batch"):
        open_session(Bundle.open(bundle), ONE_CORE).run(Batch(pixels))


def test_a_batch_needs_pixels_for_each_network(cascade):
    session = open_session(Bundle.open(cascade), ONE_CORE)
    inputs, _ = session.bundle.check_samples(session.graph)
    assert [network.stages for network in session.bundle.networks] == [range(1), range(1, 2)]
    with pytest.raises(BackendError, match="each of the bundle's networks"):
        session.run(Batch(inputs[0]))


def test_nan_never_becomes_a_label(bundle, images, monkeypatch):
    classifier = Classifier(bundle)
    monkeypatch.setattr(CpuRunner, "run", lambda *_: {"logits": np.full((1, 6), np.nan)})
    with pytest.raises(BackendError, match="NaN"):
        classifier.predict(images[0])


def test_a_librarys_own_error_becomes_a_backend_error(bundle, images, monkeypatch):
    classifier = Classifier(bundle)
    monkeypatch.setattr(CpuRunner, "run", lambda *_: int("many"))
    with pytest.raises(BackendError, match=r"cpu backend failed on a batch of 1 .*'many'"):
        classifier.predict(images[0])


def test_a_source_that_refuses_another_thread_is_told_what_to_pass(bundle, images, caplog):
    database = sqlite3.connect(":memory:")

    def tiles():
        for (data,) in database.execute("select ?", [images[0].read_bytes()]):
            yield data

    with Classifier(bundle) as classifier:
        with pytest.raises(sqlite3.ProgrammingError):
            list(classifier.predict_many(tiles()))
        assert "`background=False`" in caplog.text
        assert [x.label for x in classifier.predict_many(tiles(), background=False)] == ["desert"]
    database.close()
