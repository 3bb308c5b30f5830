import json
import statistics
import subprocess
import sys

import pytest
from click.testing import CliRunner

from benchmarks import few_labels, frames, papers
from benchmarks.compare.plot import plot
from tests.standins import ROOT


@pytest.mark.slow
@pytest.mark.openvino
def test_every_peer_runs_the_same_network(rsedge, run, scenes, tmp_path):
    rsedge("export", run, "-o", tmp_path / "b", "--max-drop", 10)
    flags = ["--count", "8", "--rounds", "1", "--soak", "100", "-o", tmp_path / "r.json"]
    command = [sys.executable, "-m", "benchmarks.compare", run, tmp_path / "b", scenes, *flags]
    process = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    result = json.loads((tmp_path / "r.json").read_text())
    trained = json.loads((run / "metrics.json").read_text())["accuracy"]
    assert list(result["accuracy"].values()) == pytest.approx([trained] * 10, abs=0.1)
    assert list(result["footprint"]["peak_mb_by_images"]) == ["10", "100"]
    assert list(result["start_up"]) == ["usual script", "Classifier", "rsedge predict"]
    plot(tmp_path / "r.png", [tmp_path / "r.json"])
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_row_of_the_papers_table_is_one_command(scenes, tmp_path, monkeypatch):
    row = papers.Row("test_resnet", 0.8, epochs=10, image_size=32, weights="none")
    monkeypatch.setitem(papers.ROWS, name := next(iter(papers.ROWS)), row)
    arguments = [name, str(scenes), "--work", str(tmp_path), "--results", str(tmp_path)]
    CliRunner().invoke(papers.main, arguments, catch_exceptions=False)
    result = json.loads((tmp_path / f"{name}-0.json").read_text())
    assert result["test_images"] == 48
    assert result["int8_accuracy"] == pytest.approx(result["accuracy"], abs=0.1)


def test_images_that_chose_the_recipe_are_not_scored(scenes, tmp_path):
    options = {"epochs": 1, "image_size": 32, "weights": "none"}
    row = papers.Row("test_resnet", 0.2, tuned_on=0.5, **options)
    papers.train(row, scenes, 0, tmp_path / "fifth")
    papers.train(papers.Row("test_resnet", 0.5, **options), scenes, 0, tmp_path / "half")
    table, _ = papers.scored(row, scenes, tmp_path / "fifth")
    assert table.read_text() == (tmp_path / "half/test.csv").read_text()


def test_few_labels_leave_foreign_classes_unlabelled(scenes, tmp_path):
    options = {"model": "test_resnet", "weights": "none", "epochs": 2, "image_size": 32}
    result = few_labels.measure(scenes, tmp_path, labels=5, foreign=2, seed=0, **options)
    assert (result["labelled"], result["unlabelled"], result["test_images"]) == (20, 162, 32)


def test_the_resize_is_compared_on_windows_of_a_photo(bundle, images):
    arguments = [str(bundle), str(images[0]), "--windows", "3"]
    result = json.loads(CliRunner().invoke(frames.main, arguments, catch_exceptions=False).stdout)
    assert (result["frames"], result["levels"] <= 1) == (3, True)


@pytest.mark.parametrize("name", papers.ROWS)
def test_the_papers_table_shows_what_each_rows_command_gave(name):
    paths = sorted(ROOT.glob(f"benchmarks/results/papers/{name}-?.json"))
    first, *_ = results = [json.loads(path.read_text()) for path in paths]
    assert {papers.Row(**result["arguments"]) for result in results} == {papers.ROWS[name]}
    lines = (ROOT / "docs/results.md").read_text(encoding="utf-8").splitlines()
    line = next(line for line in lines if line.startswith(f"| `{name}` |"))
    mean = statistics.mean(100 * result["accuracy"] for result in results)
    assert f"| {first['image_size']} | {first['epochs']} | {len(results)} |" in line
    assert f"{mean:.2f}" in line.split("|")[-3]
    assert line.endswith(f"| {100 * first['accuracy']:.2f} → {100 * first['int8_accuracy']:.2f} |")


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("benchmarks/results/defaults/*.json")), ids=lambda path: path.stem
)
def test_the_manual_shows_what_the_default_model_and_the_searches_gave(path):
    result = json.loads(path.read_text())
    page = (ROOT / "docs/results.md").read_text(encoding="utf-8")
    assert f" {result['int8_mb']:.2f} " in page
    assert f"| {100 * result['int8']:.2f} | {100 * result['int8_untuned']:.2f} |\n" in page
