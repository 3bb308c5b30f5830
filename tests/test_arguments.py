"""Whatever a program passes is taken, or refused by its name."""

import json
import math

import numpy as np
import pytest

from rsedge import create_model, load_checkpoint, train
from rsedge_export import export
from rsedge_runtime import (
    Bands,
    Classifier,
    Preprocessing,
    RsedgeError,
    benchmark,
    build,
    map_archive,
    map_raster,
)
from tests.runtime.mapping.mosaics import UTM, mosaic
from tests.standins import CLASSES, PREPROCESSING, write_raster

QUICK = {"model": "test_resnet", "weights": "none"}
WHOLE = [1.5, "2", -1, math.nan, [2, "x"]]
REAL = ["0.5", -1, math.nan, math.inf]
PATH = [7, [None]]
WRONG = {
    "Classifier": {
        "bundle": PATH,
        "backend": [1, ["cpu"]],
        "precision": [8, ["int8"]],
        "threads": [*WHOLE, 0],
        "min_confidence": [*REAL, None],
        "bands": [1.5, -1, [4, 3], [4, 3, 0], "4,3,", [None]],
        "value_range": [3000, "0,3000", (0, math.nan)],
        "budget": REAL,
        "deadline_ms": REAL,
        "dla_core": WHOLE,
    },
    "predict_many": {"batch_size": [*WHOLE, 0]},
    "predict_live": {"queue_size": [*WHOLE, 0, None]},
    "benchmark": {
        "data": PATH,
        "precisions": [8, [8]],
        "batch_sizes": [*WHOLE, [], None],
        "threads": WHOLE,
        "duration": [*REAL, None],
    },
    "build": {"max_batch": WHOLE, "workspace_mb": WHOLE, "dla_core": WHOLE},
    "map_raster": {
        "classifier": ["bundle"],
        "raster": PATH,
        "output": PATH,
        "tile": WHOLE,
        "stride": WHOLE,
        "tile_meters": REAL,
        "min_valid": REAL,
    },
    "map_archive": {"rasters": [*PATH, []], "folder": PATH, "format": [None], "threads": [1.5]},
    "train": {
        "data": PATH,
        "output": PATH,
        "model": [7],
        "options": ["se=false", {"se": object()}],
        "weights": PATH,
        "teacher": PATH,
        "unlabelled": [7, [7]],
        "bands": [1.5, [0], "red"],
        "train_ratio": REAL,
        "max_ms": [*REAL, 0],
        "max_mb": [*REAL, 0],
        **dict.fromkeys(("seed", "repeats", "epochs", "batch_size", "image_size"), WHOLE),
    },
    "export": {
        "output": PATH,
        "classes": ["forest", set(CLASSES), range(6)],
        "preprocessing": [224],
        "crop": ["0.9", 0, 87.5],
        "image_size": [1.5, [1, 2, 3]],
        "interpolation": [3],
        "task": ["multilabel"],
        "std": [[0, 1, 1]],
        "model": [7],
        "options": ["se=false"],
        "key": [7],
        "precisions": [8, None],
        "calibration": PATH,
        "max_drop": REAL,
        "calibration_images": WHOLE,
        "name": [7],
    },
    "create_model": {"name": [7], "classes": [1.5, ["a", "b"]], "bands": WHOLE},
}


@pytest.fixture
def raster(images, tmp_path):
    return write_raster(tmp_path / "rasters/a.tif", mosaic(images)[0], **UTM)


@pytest.mark.parametrize("function", WRONG)
def test_a_wrong_argument_is_refused_by_name(function, bundle, network, scenes, raster, tmp_path):
    classifier, output = Classifier(bundle), tmp_path / "out"
    described = {"classes": CLASSES, "preprocessing": PREPROCESSING}
    call, right = {
        "Classifier": (Classifier, {"bundle": bundle}),
        "predict_many": (classifier.predict_many, {"images": []}),
        "predict_live": (classifier.predict_live, {"frames": []}),
        "benchmark": (benchmark, {"bundle": bundle}),
        "build": (build, {"bundle": bundle}),
        "map_raster": (map_raster, {"classifier": classifier, "raster": raster}),
        "map_archive": (map_archive, {"bundle": bundle, "rasters": raster, "folder": output}),
        "train": (train, {"data": scenes, "output": output, **QUICK}),
        "export": (export, {"network": network, "output": output, **described}),
        "create_model": (create_model, {"name": "semsdnet", "classes": 2}),
    }[function]
    for name, values in WRONG[function].items():
        for value in values:
            with pytest.raises(RsedgeError, match=f"`{name}`"):
                call(**right | {name: value})
    assert not output.exists()


def test_the_runtime_takes_numpys_numbers_and_one_item_for_a_list(bundle, raster, images):
    classifier = Classifier(bundle, threads=2.0, min_confidence=np.float32(0.5))
    assert next(classifier.predict_many(np.array(images), batch_size=np.int8(2))).uncertain is False
    assert map_raster(classifier, raster, tile=np.int64(64), bands=np.arange(1, 4)).labels.size
    (row,) = benchmark(
        bundle, precisions="int8", batch_sizes=np.int64(2), threads=0, duration=np.float32(0.01)
    ).results
    assert json.dumps([row.precision, row.batch_size]) == '["int8", 2]'
    assert row.threads >= 1


def test_training_and_export_take_numpys_values_and_store_pythons(scenes, tmp_path):
    numbers = {"seed": np.int64(1), "epochs": np.int32(1), "train_ratio": np.float32(0.5)}
    options = {"channels": np.full(4, 8)}
    train(scenes, tmp_path / "run", image_size=32.0, options=options, **numbers, **QUICK)
    found = load_checkpoint(tmp_path / "run/model.safetensors")
    preprocessing = Preprocessing(np.int64(32), 32.0, np.float32([0.5] * 3), [0.25] * 3)
    assert preprocessing == Preprocessing(32, 32, (0.5,) * 3, (0.25,) * 3)
    described = {"classes": np.array(CLASSES), "preprocessing": preprocessing}
    export(found.network, tmp_path / "b", precisions="fp32", max_drop=np.float32(1), **described)
    assert Classifier(tmp_path / "b").classes == CLASSES
    assert repr(Bands(np.arange(1, 3), np.int64(2), np.dtype("uint16"))) == repr(
        Bands((1, 2), 2, "uint16")
    )
