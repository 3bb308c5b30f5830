import json
import shutil
from unittest import mock

import pytest

from rsedge import export_run, load_checkpoint, train
from rsedge.runs import FIRST, TEACHER, read_split
from rsedge.training.config import Settings
from rsedge.training.loop.trainer import Trainer
from rsedge.training.metrics import Metrics
from rsedge.training.search.candidates import Trunk
from rsedge.training.search.costs import CostMeter
from rsedge.training.search.folder import SearchFolder
from rsedge_runtime import Classifier, RsedgeError
from tests.export.imported import traced_quickly
from tests.fuzzing import accepted
from tests.rsedge.training.test_run import QUICK
from tests.standins import snapshot

MODEL = "bimobilenet_k1_050"


def save_and_stop(self, state, save=Trainer._save):
    save(self, state)
    raise KeyboardInterrupt


@pytest.fixture
def stopped(steady_meter, few_scenes, tmp_path):
    """After the large network's first epoch."""
    with mock.patch.object(Trainer, "_save", save_and_stop), pytest.raises(KeyboardInterrupt):
        train(few_scenes, tmp_path / "run", max_mb=5, **QUICK)
    return tmp_path / "run"


def test_a_search_goes_on_only_as_it_began(stopped, few_scenes, scenes, tmp_path):
    before = snapshot(tmp_path)
    for data, options, message in (
        (few_scenes, QUICK, "Add `resume=True`"),
        (few_scenes, {"resume": True, "max_mb": 4}, "began with `max_mb=5"),
        (few_scenes, {"resume": True, "max_ms": 4}, "began with no `max_ms`"),
        (few_scenes, {"resume": True, "epochs": 3}, "began with `epochs=2`"),
        (scenes, {"resume": True}, "other images"),
    ):
        with pytest.raises(RsedgeError, match=message):
            train(data, stopped, **options)
    assert snapshot(tmp_path) == before

    metrics = train(few_scenes, stopped, resume=True)
    assert metrics == Metrics.read(stopped)
    assert len(metrics.history) == 2
    assert metrics.search.chosen == metrics.search.large
    assert metrics.search.chosen.accuracy == metrics.accuracy
    assert [entry.name for entry in tmp_path.iterdir()] == ["run"]


def test_a_plain_run_in_its_place_clears_it_but_for_the_users_files(stopped, few_scenes, tmp_path):
    (tmp_path / "run.unfinished/notes.txt").write_text("mine")
    assert train(few_scenes, stopped, overwrite=True, **QUICK).search is None
    assert [file.name for file in (tmp_path / "run.unfinished").iterdir()] == ["notes.txt"]


def test_a_damaged_record_is_read_or_refused(stopped):
    work = SearchFolder(stopped)
    path = work.folder / "search.json"

    def read(content):
        path.write_bytes(content)
        return work.read()

    found = accepted(path.read_bytes(), read, count=150)
    assert 5 < len(found) < 150
    assert all(isinstance(record.settings, Settings) for record in found)


@pytest.mark.usefixtures("steady_meter")
def test_what_cannot_work_is_refused_before_any_training(run, scenes, few_scenes, tmp_path):
    bare = shutil.copy(run / "model.safetensors", tmp_path / "bare.safetensors")
    for data, options, message in (
        (few_scenes, QUICK | {"max_ms": 0.1}, "No network fits"),
        (few_scenes, QUICK | {"repeats": 2}, "without `repeats`"),
        (scenes, {"teacher": bare}, "must be a whole run"),
        (scenes, {"teacher": run, "seed": 1}, "another `seed`"),
        (few_scenes, {"teacher": run}, "other images"),
    ):
        with pytest.raises(RsedgeError, match=message):
            train(data, tmp_path / "new", **{"max_ms": 9} | options)
    assert [entry.name for entry in tmp_path.iterdir()] == ["bare.safetensors"]


@pytest.mark.slow
def test_export_gives_the_model_that_a_search_chose(rsedge, scenes, tmp_path, monkeypatch):
    """By size, and then by time with the same large network. Here time is arithmetic."""
    monkeypatch.setattr("rsedge_export.sources.pytorch.module.written_as_onnx", traced_quickly)
    trunks = Trunk(MODEL, 4, loss=0.5), Trunk(MODEL, 3, loss=1)
    monkeypatch.setattr("rsedge.training.search.shortlist.TRUNKS", trunks)
    monkeypatch.setattr(CostMeter, "_time", lambda _, point: point.rehearsal.macs / 1e6)
    large = ["--model", MODEL, "--option", "groups=5", "--weights", "none", "--image-size", 64]
    small = tmp_path / "small"
    said = rsedge("train", scenes, "-o", small, "--max-mb", 0.33, "--epochs", 3, *large).stdout
    roles = [line.split()[0] for line in said.splitlines()[1:5]]
    assert roles == ["large", "trial", "trial", "chosen"]
    search = Metrics.read(small).search
    assert search.chosen.network == max(search.trials, key=lambda x: x.agreement).network
    assert load_checkpoint(small / "model.safetensors").options == search.chosen.options
    assert read_split(small) == read_split(small / TEACHER)
    manifest = export_run(small, tmp_path / "bundle", precisions=["int8"], max_drop=100)
    size = next(graph.size for graph in manifest.graphs if graph.target == "cpu") / 1e6
    assert 0.95 * search.chosen.mb < size <= search.chosen.mb <= 0.33 < search.large.mb

    monkeypatch.setattr("rsedge.training.search.shortlist.TRUNKS", trunks[:1])
    fast = tmp_path / "fast"
    limit = 0.5 * search.large.ms
    metrics = train(scenes, fast, teacher=small / TEACHER, max_ms=limit, epochs=1)
    chosen = metrics.search.chosen
    assert chosen.ms <= limit
    assert Metrics.read(fast / FIRST).settings.teacher == str(fast / "model.safetensors")
    export_run(fast, tmp_path / "cascade", precisions=["fp32"])
    assert (
        "default budget" in json.loads((tmp_path / "cascade/manifest.json").read_text())["requires"]
    )
    with Classifier(tmp_path / "cascade") as classifier:
        exits = [x.exit for x in classifier.predict_many(x.path for x in read_split(fast).val)]
        accuracy = classifier.evaluate(fast / "test.csv").accuracy
    assert exits.count(2) / len(exits) == pytest.approx(chosen.passed_on, abs=0.12)
    assert accuracy == pytest.approx(metrics.accuracy, abs=1.5 / metrics.images)
    assert sorted(entry.name for entry in tmp_path.iterdir()) == [
        "bundle",
        "cascade",
        "fast",
        "small",
    ]
