import json

import pytest
from PIL import Image

from rsedge_runtime import RsedgeError


@pytest.mark.slow
def test_the_demo_does_the_whole_job_and_learns(rsedge, tmp_path):
    output = rsedge("demo", "-o", tmp_path / "demo").stdout
    assert "synthetic" in output
    assert all(f"$ rsedge {step}" in output for step in ("train", "export", "benchmark", "predict"))
    assert all(str(tmp_path / "demo" / name) in output for name in ("map.png", "report.html"))
    assert "Confusion" in (tmp_path / "demo/report.html").read_text()
    assert Image.open(tmp_path / "demo/map.png").width > 1024
    results = json.loads((tmp_path / "demo/benchmark.json").read_text())["results"]
    assert {row["precision"] for row in results} == {"fp32", "fp16", "int8"}
    assert min(row["accuracy"] for row in results) > 0.9


def test_running_it_again_keeps_the_files_that_were_edited(rsedge, tmp_path, monkeypatch):
    def stop(*_):
        raise RsedgeError("Stopped before training.")

    monkeypatch.setattr("rsedge.cli.commands.demo._run", stop)
    monkeypatch.setattr("rsedge.cli.commands.demo._SCENES_PER_CLASS", 2)
    rsedge("demo", "-o", tmp_path / "demo", status=1)
    for name in ("DEMO.txt", "synthetic-scenes/river/river_000.jpg"):
        (tmp_path / "demo" / name).write_text("mine")
    rsedge("demo", "-o", tmp_path / "demo", "--overwrite", status=1)
    kept = {file.name: file.read_text() for file in tmp_path.rglob("kept-*")}
    assert kept == {"kept-DEMO.txt": "mine", "kept-river_000.jpg": "mine"}
