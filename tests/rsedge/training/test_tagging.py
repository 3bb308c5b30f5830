import json
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from rsedge import train
from rsedge.runs import read_split
from rsedge.training.config import Settings
from rsedge.training.data.splits import list_scenes
from rsedge_export import package
from rsedge_runtime import Classifier, RsedgeError
from rsedge_runtime.bundle import MANIFEST, Bundle
from rsedge_runtime.datasets import Data
from tests.nvinfer import Nvinfer
from tests.rsedge.training.test_run import QUICK
from tests.standins import write_images

NAMES = ("bare soil", "grass", "water")
RNG = np.random.default_rng(0)
MARKS = RNG.random((400, 3)) < (0.5, 0.4, 0.12)


@pytest.mark.slow
def test_a_table_of_labels_trains_exports_and_is_packaged_with_its_thresholds(rsedge, tmp_path):
    """Each label brightens a channel, but not always enough to be sure of it."""
    (images := tmp_path / "images").mkdir()
    for index, marks in enumerate(MARKS):
        colour = 80 + 90 * marks + RNG.normal(0, 18, 3)
        pixels = RNG.normal(colour, 3, (32, 32, 3)).clip(0, 255)
        Image.fromarray(pixels.astype(np.uint8)).save(images / f"{index}.png")
    rows = [f"{x}.png\t" + "\t".join(map(str, marks.astype(int))) for x, marks in enumerate(MARKS)]
    (tmp_path / "t.txt").write_text("\n".join(["image\t" + "\t".join(NAMES), *rows]))
    run, bundle = tmp_path / "run", tmp_path / "bundle"
    result = train(tmp_path / "t.txt", run, images=images, **QUICK | {"epochs": 6})
    assert (result.task, result.classes) == ("multi-label", NAMES)
    assert result.mean_average_precision > 0.9
    assert all(any("water" in x.labels for x in part) for part in vars(read_split(run)).values())

    rsedge("export", run, "-o", bundle, "--precision", "fp32,int8", "--max-drop", 10)
    manifest = Bundle.open(bundle).manifest
    assert manifest.calibration.judged_by == "mAP"
    assert len(manifest.label_thresholds) == 3
    evaluation = json.loads(rsedge("evaluate", bundle, run / "test.csv", "--json").stdout)
    assert evaluation["macro_f1"] > 0.8
    rsedge("report", run, bundle, "-o", tmp_path / "r.html")
    assert "bare soil" in (tmp_path / "r.html").read_text()

    manifest = replace(manifest, label_thresholds=(0.25, 0.75, 0.125))
    (bundle / MANIFEST).write_text(manifest.to_json())
    package(bundle, tmp_path / "d", "deepstream", frame_size=(32, 32))
    package(bundle, tmp_path / "t", "triton")
    host, classifier = Nvinfer(tmp_path / "d"), Classifier(bundle, precision="fp32")
    for level in range(60, 200, 2):
        found = classifier.predict(frame := np.full((32, 32, 3), level, np.uint8))
        given = np.compress(found.probabilities > manifest.label_thresholds, NAMES)
        assert set(found.labels) == set(given) == {name for name, _ in host.classify(frame)}
        assert host.is_unknown(frame) == bool(found.unknown)
    assert str(manifest.label_thresholds[0]) in (tmp_path / "t/bundle/README.md").read_text()


def labels_of(folder, text, task=None):
    (write_images(folder, "a.jpg", "b.jpg") / "t.csv").write_text(text)
    listed = list_scenes(Data.at(folder / "t.csv"), Settings(task=task))
    return {scene.path.stem: scene.labels for scene in listed.scenes}


@pytest.mark.parametrize(
    "text",
    [
        "path,bare soil,water\na.jpg,1,1\nb.jpg,0,1\n",
        "path,tags\na.jpg,bare soil;water\nb.jpg,water\n",
        "path,labels\na.jpg,\"['bare soil', 'water']\"\nb.jpg,['water']\n",
        "path,label\na.jpg,bare soil\na.jpg,water\nb.jpg,water\n",
    ],
)
def test_each_form_of_table_gives_its_labels(tmp_path, text):
    assert labels_of(tmp_path, text, "multi-label") == {"a": NAMES[::2], "b": ("water",)}


def test_a_slip_in_one_cell_drops_no_class(tmp_path):
    with pytest.raises(RsedgeError, match=r"line 3.* y is 'l'"):
        labels_of(tmp_path, "path,x,y\na.jpg,1,1\nb.jpg,0,l\na.jpg,1,1\n", "multi-label")
