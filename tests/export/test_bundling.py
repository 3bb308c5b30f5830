import json
from dataclasses import replace

import pytest
from PIL import Image

from rsedge_export import export
from rsedge_export.bundling import _with_excess_changes
from rsedge_runtime.bundle import MANIFEST, Bundle
from rsedge_runtime.datasets import Dataset, Scene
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


def test_without_labels_each_changed_answer_counts_as_lost(bundle):
    graph = replace(Bundle.open(bundle).graph("int8", "cpu"), accuracy=None, agreement=0.97)
    assert _with_excess_changes(graph, max_drop=3).excess_loss is None
    assert _with_excess_changes(graph, max_drop=2).excess_loss == 3
