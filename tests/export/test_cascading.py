import json
from dataclasses import replace

import numpy as np
import pytest

from rsedge import train
from rsedge.runs import read_split
from rsedge_export import ExportError, export, package
from rsedge_export.checks.samples import Sample
from rsedge_export.checks.thresholds import auto_budget, operating_points
from rsedge_runtime import Bands, Classifier, Preprocessing, RsedgeError
from rsedge_runtime.datasets import Dataset
from tests.rtx import build_with_rtx
from tests.standins import CLASSES, PREPROCESSING, SMALL

OPTIONS = {"classes": CLASSES, "preprocessing": PREPROCESSING, "precisions": ["fp32"]}


@pytest.mark.slow
def test_three_commands_make_a_cascade_and_one_compares_it(rsedge, scenes, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    quick = ["--model", "test_resnet", "--weights", "none", "--image-size", 64, "--epochs", 8]
    rsedge("train", scenes, "-o", "run", "--train-ratio", 0.7, "--val-ratio", 0.3, *quick)
    copy = ["--weights", "run/model.safetensors", "--image-size", 32, "--teacher", "run"]
    rsedge("train", scenes, "-o", "small", "--epochs", 3, *copy)
    split = read_split(tmp_path / "run")
    assert (len(split.train), len(split.val), len(split.test)) == (120, 48, 72)
    assert read_split(tmp_path / "small") == split
    rsedge("export", "run", "-o", "large", "--precision", "fp32")
    said = rsedge("export", "run", "--first", "small", "-o", "both", "--precision", "fp32").output
    assert "on 48 validation images" in said
    assert "the budget auto may lose more" in said
    flags = ["--data", "run/test.csv", "--budget", "auto", "--batch-size", 1, "--duration", 0.01]
    table = rsedge("benchmark", "large", "both", *flags, "-o", "b.json").stdout
    assert [line.split()[0] for line in table.splitlines()[2:5]] == ["bundle", "large", "both"]
    found = json.loads((tmp_path / "b.json").read_text())["benchmarks"]
    large, both = (x["files_to_labels"][0] for x in found.values())
    assert both["accuracy"] > large["accuracy"] - 0.1 > 0.5
    rsedge("report", "b.json")
    assert "Accuracy against throughput" in (tmp_path / "report.html").read_text()


def test_a_validation_set_leaves_the_test_set_as_it_is(run, scenes, tmp_path):
    options = {"model": "test_resnet", "weights": "none", "epochs": 1, "image_size": 32}
    train(scenes, tmp_path / "a", val_ratio=0.25, **options)
    ours, plain = read_split(tmp_path / "a"), read_split(run)
    assert ours.test == plain.test
    assert sorted(x.path for x in ours.train + ours.val) == sorted(
        x.path for x in plain.train + plain.val
    )
    with pytest.raises(RsedgeError, match="from 0 to below 1"):
        train(scenes, tmp_path / "b", val_ratio=1, **options)


@pytest.mark.slow
def test_models_that_do_not_go_together_are_refused_by_name(
    network, bundle, cascade, validated, tmp_path
):
    small = {"network": network, "classes": CLASSES, "preprocessing": SMALL}
    deep = Preprocessing(12, 12, bands=Bands((1, 2, 3), 4, "uint16"))
    cases = {
        "first model has woods; only the second has river": small
        | {"classes": [*CLASSES[:-1], "woods"]},
        "the first takes .*uint16.* the second 8-bit": small | {"preprocessing": deep},
        "nothing is saved": bundle,
        "a cascade itself": cascade,
        "neither model trained on": small | {"calibration": Dataset(validated.val)},
    }
    for message, first in cases.items():
        with pytest.raises(ExportError, match=message):
            export(network, tmp_path / "b", calibration=validated, first=first, **OPTIONS)
    assert not any(tmp_path.iterdir())


def test_test_images_never_set_the_threshold(network, small_bundle, validated, tmp_path):
    for data in ({"calibration": replace(validated, val=())}, {"calibration": validated}):
        with pytest.raises(ExportError, match="val_ratio"):
            export(
                network,
                tmp_path / "b",
                first=small_bundle,
                test=Dataset(validated.val),
                **data,
                **OPTIONS,
            )


def test_the_first_bundle_is_never_replaced(network, own_bundle, validated):
    with pytest.raises(RsedgeError, match="input"):
        export(
            network, own_bundle, calibration=validated, first=own_bundle, overwrite=True, **OPTIONS
        )


@pytest.mark.slow
def test_either_model_may_have_early_exits(exit_network, validated, images, tmp_path):
    first = {"network": exit_network, "classes": CLASSES, "preprocessing": Preprocessing(16, 16)}
    options = OPTIONS | {"calibration": validated, "diagnose": False}
    assert len(export(exit_network, tmp_path / "b", first=first, **options).exit_macs) == 4
    exits = {x.exit for x in Classifier(tmp_path / "b", budget=0.5).predict_many(images)}
    assert len(exits) > 2


def test_tensorrt_builds_it_and_a_package_has_the_large_model(cascade, trusted, tmp_path):
    build_with_rtx(cascade)
    sizes = (package(x, tmp_path / x.name, "triton")[0].stat().st_size for x in (cascade, trusted))
    assert len(set(sizes)) == 1


def test_the_automatic_budget_is_the_least_that_loses_a_point():
    """The small model is wrong on the 10% of which it is least sure."""
    sure = np.linspace(0.1, 9, 1000)
    small = np.stack([sure, 0 * sure], axis=1)
    truth = np.eye(2, dtype=bool)[(np.arange(1000) < 100).astype(int)]
    logits = np.stack([small, 20.0 * truth])
    points = operating_points(logits, [1, 10])
    budget = auto_budget(logits, logits[1], points, Sample("val", np.zeros(1000), truth), 1000)
    assert 0.1 + 0.9 * 0.09 <= budget < 0.1 + 0.9 * 0.105


def test_the_same_loss_proves_less_on_views_of_few_scenes():
    """The small model is wrong on 0.8% of 4,096 images, which may all show one scene of 128."""
    truth = np.eye(2, dtype=bool)[(np.arange(4096) % 128 == 0).astype(int)]
    sure = np.tile(np.roll(np.linspace(1, 9, 128), 64), 32)
    logits = np.stack([np.stack([sure, 0 * sure], axis=1), 20.0 * truth])
    points, sample = operating_points(logits, [1, 10]), Sample("val", np.zeros(4096), truth)
    many, few = (auto_budget(logits, logits[1], points, sample, n) for n in (4096, 128))
    assert (many, few > 0.5) == (0.1, True)
