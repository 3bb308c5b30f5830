import json
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from torch import nn

from rsedge_export import export
from rsedge_export.conversion import excess_loss
from rsedge_export.precisions.int8.search import quantise
from rsedge_runtime.bundle import MANIFEST, Bundle
from rsedge_runtime.datasets import Dataset, Scene
from tests.export.imported import COLOURS, Function, brightest, write_onnx
from tests.standins import CLASSES, PREPROCESSING, load


@pytest.mark.usefixtures("quick_tracing")
def test_export_marks_a_graph_that_loses_on_the_test_images(network, validated, unseen, tmp_path):
    """Calibrated and validated on flat tiles alone, INT8 can't tell the other classes."""
    flat = load(unseen / "val")[0][0].mean(axis=(0, 1))
    deserts = []
    for number in range(4):
        path = tmp_path / f"{number}.png"
        Image.new("RGB", (32, 32), tuple(int(x) + number for x in flat)).save(path)
        deserts.append(Scene(path, "desert"))
    options = {"classes": CLASSES, "preprocessing": PREPROCESSING, "precisions": "fp32,int8"}
    data = {"calibration": Dataset(tuple(deserts)), "test": Dataset(validated.val[::5])}
    manifest = export(network, tmp_path / "b", max_drop=8, diagnose=False, **data, **options)
    source = manifest.verification.source_accuracy
    losses = [round(100 * (source - graph.accuracy), 9) for graph in manifest.graphs]
    assert max(losses) > 8
    assert [x.excess_loss for x in manifest.graphs] == [x if x > 8 else None for x in losses]
    assert "excess loss" in json.loads((tmp_path / "b" / MANIFEST).read_text())["requires"]
    assert Bundle.open(tmp_path / "b").manifest == manifest


@pytest.mark.usefixtures("quick_tracing")
def test_scenes_that_trained_the_model_are_left_out_of_its_score(network, validated, tmp_path):
    mislabelled = tuple(replace(x, label="river") for x in validated.val[:5])
    options = {"classes": CLASSES, "preprocessing": PREPROCESSING, "precisions": "fp32"}
    options |= {"unknown": False, "diagnose": False}
    data = Dataset(validated.train[::6], mislabelled)
    manifest = export(network, tmp_path / "b", calibration=data, **options)
    assert manifest.verification.images == 5
    assert manifest.graphs[0].accuracy == 0


def test_without_labels_each_changed_answer_counts_as_lost(bundle):
    opened = Bundle.open(bundle)
    graph = replace(opened.graph("int8", "cpu"), accuracy=None, agreement=0.97)
    source = opened.manifest.verification
    assert excess_loss(graph, source, opened.task, max_drop=3) is None
    assert excess_loss(graph, source, opened.task, max_drop=2) == 3


@pytest.mark.parametrize(
    ("part", "lost", "expected"), [("held-out", 1, None), ("held-out", 2, 5), ("test", 1, 2.5)]
)
def test_one_of_a_few_validation_scenes_holds_no_graph_back(bundle, part, lost, expected):
    opened = Bundle.open(bundle)
    source = replace(opened.manifest.verification, part=part, images=40, source_accuracy=1.0)
    graph = replace(opened.graph("int8", "cpu"), accuracy=1 - lost / 40)
    assert excess_loss(graph, source, opened.task, max_drop=1) == expected


@pytest.mark.parametrize("tested", [0, 100])
def test_with_too_few_test_images_the_loss_that_is_expected_decides(tmp_path, monkeypatch, tested):
    def doubtful(*given):
        graphs = quantise(*given)
        return graphs | {"cpu": replace(graphs["cpu"], expected_loss=2.5)}

    monkeypatch.setattr("rsedge_export.conversion.quantise", doubtful)
    scenes = []
    for number in range(6 + tested):
        scenes.append(Scene(tmp_path / f"{number}.png", COLOURS[number % 3]))
        Image.new("RGB", (8, 8), tuple(np.roll((255, number, 0), number))).save(scenes[-1].path)
    first = nn.Conv2d(3, 3, 1, bias=False)
    nn.init.dirac_(first.weight)
    last = nn.Linear(3, 3, bias=False)
    nn.init.eye_(last.weight)
    network = nn.Sequential(first, Function(brightest), last)
    manifest = export(
        write_onnx(tmp_path / "m.onnx", network, shape=(1, 3, 8, 8)),
        tmp_path / "b",
        classes=COLOURS,
        scale=1,
        precisions="fp32,int8",
        calibration=Dataset(tuple(scenes[:6]), test=tuple(scenes[6:])),
    )
    assert [x.excess_loss for x in manifest.graphs] == [None, None if tested else 2.5, None, None]
