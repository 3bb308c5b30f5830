"""Programs as the manual of 01a4b77 taught them. Only a step of the changelog changes one."""

import shutil
import sqlite3
import time
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests.standins import ROOT

STORED = ROOT / "tests/stored/01a4b77"
LABELS = ["desert", "forest", "river"]


@pytest.fixture(autouse=True)
def _in_a_users_folder(tmp_path, monkeypatch):
    for name in ("bundle", "scenes"):
        shutil.copytree(STORED / name, tmp_path / name)
    shutil.copy(STORED / "rasters/a.tif", tmp_path / "ortho.tif")
    monkeypatch.chdir(tmp_path)


def examples():
    return sorted(Path("scenes").glob("*/*_001.jpg"))


def test_the_readmes_program(capsys):
    from rsedge_runtime import Classifier, map_raster

    paths = sorted(Path("scenes").rglob("*.jpg"))
    with Classifier("bundle") as classifier:
        result = classifier.predict(paths[0])
        print(result.label, result.confidence)
        for result in classifier.predict_many(paths):
            print(result.path, result.label)
        print(map_raster(classifier, "ortho.tif", "map.tif").areas)

    first, *rows, areas = capsys.readouterr().out.splitlines()
    assert first.startswith("desert 0.5")
    assert rows == [f"{path} {path.parent.name}" for path in paths]
    assert areas.startswith("{'desert': 8198.")


def test_the_live_loop():
    from rsedge_runtime import Classifier

    def camera():
        for path in examples():
            yield np.asarray(Image.open(path))[:, :, ::-1]
            time.sleep(0.01)

    classifier = Classifier("bundle", backend="auto", precision=None, threads=None, bgr=True)
    live = classifier.predict_live(camera(), queue_size=3)
    assert [(number, result.label) for number, result in live] == list(enumerate(LABELS))
    assert (live.dropped, live.received) == (0, 3)
    classifier.close()


def test_every_member_of_a_classifier():
    from rsedge_runtime import BundleError, Classifier, ImageError, RsedgeError

    with Classifier("bundle", backend="cpu", precision="fp32", min_confidence=0.99) as classifier:
        path = examples()[0]
        sources = [path, str(path), path.read_bytes(), Image.open(path), "absent.jpg"]
        *results, error = classifier.predict_many(sources, batch_size=2, return_errors=True)
        evaluation = classifier.evaluate("scenes")
    assert {(x.label, x.exit, x.uncertain, x.probabilities.shape) for x in results} == {
        ("desert", 1, True, (3,))
    }
    assert isinstance(error, ImageError)
    assert (error.path, error.reason[:12]) == ("absent.jpg", "no such file")
    assert (evaluation.accuracy, evaluation.top5_accuracy) == (1, 1)
    assert (evaluation.per_class_accuracy["river"], evaluation.confusion[0]) == (1, (10, 0, 0))
    assert (list(classifier.classes), classifier.preprocessing.height) == (LABELS, 32)
    assert (classifier.backend, classifier.precision, classifier.passed_over) == ("cpu", "fp32", {})
    assert len(classifier.exit_macs) == 1
    with pytest.raises(BundleError) as raised:
        Classifier("scenes")
    assert isinstance(raised.value, RsedgeError)


@pytest.mark.parametrize("form", ["expression", "function", "method"])
def test_tiles_from_a_database_that_only_its_own_thread_may_read(form):
    from rsedge_runtime import Classifier

    database = sqlite3.connect(":memory:")
    database.execute("create table tiles (data blob)")
    database.executemany("insert into tiles values (?)", [(x.read_bytes(),) for x in examples()])

    def function():
        for (data,) in database.execute("select data from tiles"):
            yield data

    class Store:
        def __init__(self):
            self.connection = database

        def __iter__(self):
            yield from (row[0] for row in self.connection.execute("select data from tiles"))

    expression = (row[0] for row in database.execute("select data from tiles"))
    tiles = {"expression": expression, "function": function(), "method": Store()}[form]
    results = Classifier("bundle").predict_many(tiles, background=False)
    assert [result.label for result in results] == LABELS


def test_a_backend_of_ones_own(monkeypatch):
    import onnxruntime

    from rsedge_runtime import Classifier
    from rsedge_runtime.backends import BACKENDS, Backend, Runner, Runners

    class Step(Runner):
        def __init__(self, model):
            self.session = onnxruntime.InferenceSession(model)
            self.inputs = ["image"]

        def run(self, tensors):
            return {"logits": self.session.run(["logits"], tensors)[0]}

    class Mine(Backend):
        name = "mine"

        def probe(self):
            return "my accelerator"

        def load(self, request):
            return Runners([Step(model) for model in request.models])

    monkeypatch.setitem(BACKENDS, "mine", Mine())
    with Classifier("bundle", backend="mine", precision="fp32") as classifier:
        assert [result.label for result in classifier.predict_many(examples())] == LABELS
