"""What commit 0aa6107 stored, made from synthetic scenes in /data/survey. Never make it again."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from rsedge import load_checkpoint, train
from rsedge.runs import read_split
from rsedge_runtime import Classifier, map_archive
from tests.standins import snapshot

STORED = Path(__file__).parent / "0aa6107"
EXPECTED = json.loads((STORED / "expected.json").read_text())
IMAGES = [*sorted(STORED.glob("scenes/*/*_00[01].jpg")), np.zeros((32, 32, 3), np.uint8)]


@pytest.fixture
def survey(tmp_path, monkeypatch):
    """A copy, with the two things that git doesn't keep: its place, and its rasters' times."""
    folder = shutil.copytree(STORED, tmp_path / "survey")
    for table in folder.glob("*run/*.csv"):
        table.write_text(table.read_text().replace("/data/survey", str(folder)))
    for raster in folder.glob("rasters/**/*.tif"):
        os.utime(raster, ns=(1_700_000_000 * 10**9,) * 2)
    monkeypatch.chdir(folder)
    return folder


def assert_answers(bundle, name, within=1e-3, **options):
    with Classifier(bundle, **options) as classifier:
        results = list(classifier.predict_many(IMAGES))
    found = np.stack([result.probabilities for result in results])
    assert found == pytest.approx(np.array(EXPECTED[name]["probabilities"]), abs=within)
    for key in ("label", "unknown", "exit", "keep"):
        assert [getattr(result, key) for result in results] == EXPECTED[name][key], key


@pytest.mark.parametrize(("precision", "within"), [("fp32", 1e-3), ("fp16", 5e-3), ("int8", 0.02)])
def test_the_bundle_gives_its_answers(precision, within):
    assert_answers(STORED / "bundle", precision, within, precision=precision)


def test_the_bundle_keeps_the_same_scenes():
    assert_answers(STORED / "bundle", "keep", precision="fp32", keep=["river"], max_miss=0.3)


def test_the_multi_label_bundle_gives_its_answers():
    assert_answers(STORED / "tags-bundle", "tags")


@pytest.mark.parametrize(("budget", "name"), [(0.75, "cascade"), ("auto", "cascade-auto")])
def test_the_cascade_gives_its_answers_at_its_exits(budget, name):
    assert_answers(STORED / "cascade", name, budget=budget)


@pytest.mark.parametrize("run", ["run", "tags-run"])
def test_a_checkpoint_gives_its_runs_figures(rsedge, survey, run):
    now = json.loads(rsedge("evaluate", run, f"{run}/test.csv", "--json").stdout)
    then = json.loads(Path(run, "metrics.json").read_text())
    assert now["per_class"] == then["per_class"]
    assert now["calibration_error"] == pytest.approx(then["calibration_error"], abs=1e-4)


def test_the_finished_run_exports_with_its_split_and_its_answers(rsedge, survey):
    rsedge("export", "run", "-o", "again", "--precision", "fp32")
    with Classifier("again") as classifier:
        found = np.stack([result.probabilities for result in classifier.predict_many(IMAGES)])
    assert found == pytest.approx(np.array(EXPECTED["fp32"]["probabilities"]), abs=1e-3)


def test_the_results_make_a_report(rsedge, survey):
    results = "run tags-run bundle cascade evaluation.json benchmark.json comparison.json"
    rsedge("report", *results.split(), "-o", "report.html")
    page = Path("report.html").read_text()
    for title in (
        "Training: tags-run",
        "Evaluation: evaluation.json",
        "Benchmark: benchmark.json",
        "Benchmark: comparison.json, cascade",
    ):
        assert title in page


def test_the_unfinished_run_goes_on_with_its_split(survey, caplog):
    with caplog.at_level("INFO", "rsedge"):
        metrics = train("scenes", "stopped", resume=True)
    assert "Resuming after epoch 2." in caplog.text
    assert len(metrics.history) == 4
    split = read_split(Path("stopped"))
    assert sorted(scene.path.name for scene in split.val) == EXPECTED["stopped"]["val"]
    tested = {scene.path.name for scene in split.test}
    copy_of_a_training_image = "forest_001.jpg"
    assert tested == set(EXPECTED["stopped"]["test"]) - {copy_of_a_training_image}
    assert metrics.images == 14


def test_the_chips_train_with_their_size_and_their_places(survey):
    options = {"model": "test_resnet", "weights": "none", "epochs": 1, "image_size": 32}
    train("chips", "from-chips", train_ratio=0.5, **options)
    assert load_checkpoint("from-chips/model.safetensors").preprocessing.tile == 32
    assert len(read_split(Path("from-chips")).test) > 0


@pytest.mark.parametrize(
    "flags",
    [
        "-o maps --tile 32",
        "-o maps-by-flags --format csv --tile-meters 64 --stride 16 --bands 1,2,3 --range 0,255 "
        "--min-valid 0.5 --precision fp32 --unknown",
    ],
)
def test_an_archive_that_the_command_mapped_is_kept(rsedge, survey, flags):
    before = snapshot(survey)
    assert rsedge("map", "bundle", "rasters", *flags.split()).stderr.count("Kept") == 2
    assert snapshot(survey) == before


def test_an_archive_that_a_program_mapped_is_kept(survey):
    options = {"tile": 32, "value_range": [0, 255], "min_valid": 0, "budget": 1}
    maps = map_archive("bundle", "rasters", "maps-by-python", format="geojson", **options)
    assert [(each.already_done, each.areas) for each in maps] == [
        (True, areas) for areas in EXPECTED["areas"]
    ]
