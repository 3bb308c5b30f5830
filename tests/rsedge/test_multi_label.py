"""A multi-label bundle, through each command that takes one."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from rsedge_export import export
from rsedge_runtime import Classifier, benchmark, map_raster
from tests.export.imported import COLOURS, Function, brightest, write_onnx
from tests.standins import write_raster


@pytest.fixture(scope="module")
def tagged(tmp_path_factory):
    """A multi-label bundle, and all eight mixtures of its colours, one of them mislabelled."""
    folder, rows = tmp_path_factory.mktemp("tagged"), ["path,labels"]
    for index, mixture in enumerate(np.ndindex(2, 2, 2)):
        Image.new("RGB", (8, 8), tuple(255 * x for x in mixture)).save(folder / f"{index}.png")
        rows.append(f"{index}.png," + " ".join(np.compress(mixture, COLOURS)))
    (folder / "all.csv").write_text("\n".join(rows).replace("7.png,red ", "7.png,"))
    layers = (torch.nn.Conv2d(3, 3, 1) for _ in range(2))
    network = torch.nn.Sequential(*layers, Function(brightest))
    for layer in network[:2]:
        torch.nn.init.dirac_(layer.weight), torch.nn.init.zeros_(layer.bias)
    write_onnx(folder / "m.onnx", network)
    data = {"calibration": folder / "all.csv", "task": "multi-label", "max_drop": 30}
    manifest = export(folder / "m.onnx", folder / "b", classes=COLOURS, scale=1, **data)
    assert manifest.calibration.judged_by == "mAP"
    assert all(graph.mean_average_precision > 0.5 for graph in manifest.graphs)
    return folder


def test_a_multi_label_bundle_predicts(rsedge, tagged, monkeypatch):
    monkeypatch.chdir(tagged)
    lines = rsedge("predict", "b", "0.png", "5.png", "--format", "jsonl").stdout.splitlines()
    black, magenta = map(json.loads, lines)
    assert (black["labels"], sorted(magenta["labels"])) == ([], ["blue", "red"])
    assert black["confidence"] < 0.01 < 0.99 < magenta["confidence"]
    assert (
        ",red;blue,"
        in rsedge("predict", "b", "5.png", "--format", "csv", "--precision", "fp32").stdout
    )


def test_a_multi_label_bundle_is_evaluated_benchmarked_and_reported(rsedge, tagged, tmp_path):
    flags = tagged / "b", tagged / "all.csv", "-o", tmp_path / "e.json", "--precision", "fp32"
    rsedge("evaluate", *flags)
    assert "mAP 91.67%" in rsedge("evaluate", *flags, "--overwrite").stdout
    result = json.loads((tmp_path / "e.json").read_text())
    assert (result["accuracy"], result["mean_average_precision"]) == (
        7 / 8,
        pytest.approx(2.75 / 3),
    )
    assert [(Path(x["path"]).name, x["label"]) for x in result["mistakes"]] == [
        ("7.png", "green;blue")
    ]
    rsedge("report", tmp_path / "e.json", tagged / "b", "-o", tmp_path / "r.html")
    assert "91.67%" in (tmp_path / "r.html").read_text()
    rows = benchmark(
        tagged / "b", tagged / "all.csv", precisions="fp32", batch_sizes=3, duration=0.01
    )
    assert [row.accuracy for row in rows.results + rows.files_to_labels] == [7 / 8] * 2


def test_a_map_has_each_labels_own_confidence(tagged, tmp_path):
    raster = write_raster(tmp_path / "a.tif", np.full((32, 64, 3), (255, 250, 0), np.uint8))
    result = map_raster(Classifier(tagged / "b", precision="fp32"), raster)
    assert (result.labels.tolist(), result.confidence.min() > 0.99) == ([[0, 0]], True)
