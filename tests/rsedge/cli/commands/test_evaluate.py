import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from rsedge import Candidate, Metrics, Search, load_checkpoint
from rsedge.checkpoint import Description, save_checkpoint
from rsedge.runs import CHECKPOINT, FIRST, read_split
from rsedge.training.search.scoring import first_stage, on_test_set
from rsedge_runtime.datasets import read_dataset, write_csv
from rsedge_runtime.imagery.corruptions.kinds import CORRUPTIONS
from tests.standins import ROOT


@pytest.fixture(scope="module")
def few(scenes, tmp_path_factory):
    table = tmp_path_factory.mktemp("few") / "few.csv"
    write_csv(table, read_dataset(scenes).scenes[::10])
    return table


def test_corruptions_reach_the_terminal_the_json_and_the_report(rsedge, cascade, few, tmp_path):
    flags = ["--corruptions", "--budget", "auto", "-o", tmp_path / "e.json"]
    printed = rsedge("evaluate", cascade, few, *flags).stdout
    result = json.loads((tmp_path / "e.json").read_text())
    corrupted = result.pop("corruptions")
    assert list(corrupted) == list(CORRUPTIONS)
    assert result == json.loads(rsedge("evaluate", cascade, few, "--budget=auto", "--json").stdout)
    worst = min(corrupted.values(), key=lambda each: each["accuracy"])
    assert worst["accuracy"] < result["accuracy"]
    errors = 1 - worst["accuracy"]
    assert errors - worst["unknown"] - 1e-9 <= worst["unmarked_errors"] <= errors + 1e-9

    rsedge("report", tmp_path / "e.json", "-o", tmp_path / "r.html")
    for text in (printed, (tmp_path / "r.html").read_text()):
        row = next(line for line in text.splitlines() if worst["description"] in line)
        assert f"{worst['accuracy']:.2%}" in row


def test_a_checkpoint_and_its_bundle_see_the_same_corrupted_scenes(rsedge):
    stored = ROOT / "tests/stored/01a4b77"
    flags = ["--corruptions", "--precision", "fp32", "--json"]
    accuracies = []
    for model in ("run", "bundle"):
        result = json.loads(rsedge("evaluate", stored / model, stored / "scenes", *flags).stdout)
        accuracies.append([each["accuracy"] for each in result["corruptions"].values()])
    assert accuracies[0] == accuracies[1]
    assert len(set(accuracies[0])) > 1


def test_deep_imagery_is_corrupted_too(rsedge, tmp_path):
    stored = ROOT / "tests/stored/01a4b77"
    rows = [f"{x},{x.name.partition('_')[0]}\n" for x in (stored / "deep-scenes").glob("*.tif")]
    (tmp_path / "deep.csv").write_text("".join(["path,label\n", *rows]))
    arguments = [stored / "deep-bundle", tmp_path / "deep.csv", "--corruptions", "--json"]
    result = json.loads(rsedge("evaluate", *arguments).stdout)
    accuracies = [each["accuracy"] for each in result["corruptions"].values()]
    assert min(accuracies) < result["accuracy"] <= max(accuracies)


def test_a_multi_label_model_is_not_tried_on_crops(rsedge):
    stored = ROOT / "tests/stored/0aa6107"
    arguments = [stored / "tags-bundle", stored / "tags.csv", "--corruptions", "--json"]
    corrupted = json.loads(rsedge("evaluate", *arguments).stdout)["corruptions"]
    assert set(CORRUPTIONS) - set(corrupted) == {"zoom_in"}
    assert 0 < corrupted["sensor"]["mean_average_precision"] <= 1


def test_a_run_that_is_a_cascade_is_scored_as_one(rsedge, run, tmp_path):
    """Its large network gives the least likely class, so each image that goes on is lost."""
    both = Path(shutil.copytree(run, tmp_path / "both"))
    shutil.copytree(run, both / FIRST)
    large = load_checkpoint(run / CHECKPOINT)
    for weights in large.network.get_classifier().parameters():
        weights.data.neg_()
    description = Description(large.model, large.options, large.classes, large.preprocessing)
    save_checkpoint(both / CHECKPOINT, large.network, description)
    split = read_split(run)
    first = first_stage(load_checkpoint(run / CHECKPOINT), split, 0.4)
    chosen = Candidate(
        model="any", options={}, image_size=32, ms=1, mb=1, threshold=first.threshold
    )
    replace(Metrics.read(run), search=Search(large=chosen, chosen=chosen)).write(both)

    def accuracy(model):
        return json.loads(rsedge("evaluate", model, run / "test.csv", "--json").stdout)["accuracy"]

    assert accuracy(both) == on_test_set(large, split, first).accuracy
    assert accuracy(both / CHECKPOINT) < accuracy(both) < accuracy(both / FIRST)

    (both / FIRST / CHECKPOINT).unlink()
    assert "is missing" in rsedge("evaluate", both, run / "test.csv", status=1).stderr
