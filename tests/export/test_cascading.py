import json
import shutil
from dataclasses import replace

import pytest

from rsedge import train
from rsedge.runs import read_split
from rsedge_export import ExportError, export, package
from rsedge_export.cascading import _was_validated_by
from rsedge_export.splits import validation_split
from rsedge_runtime import Bands, Classifier, Preprocessing, RsedgeError
from rsedge_runtime.bundle import Bundle
from rsedge_runtime.datasets import Dataset, read_dataset
from tests.rtx import build_with_rtx
from tests.standins import CLASSES, PREPROCESSING, SMALL

OPTIONS = {"classes": CLASSES, "preprocessing": PREPROCESSING, "precisions": ["fp32"]}


@pytest.mark.slow
@pytest.mark.usefixtures("quick_tracing")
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
    flags = ["--data", "run/test.csv", "--budget", "auto", "--batch-size", 1, "--duration", 0.01]
    table = rsedge("benchmark", "large", "both", *flags, "-o", "b.json").stdout
    assert [line.split()[0] for line in table.splitlines()[2:5]] == ["bundle", "large", "both"]
    found = json.loads((tmp_path / "b.json").read_text())["benchmarks"]
    large, both = (x["files_to_labels"][0] for x in found.values())
    assert large["accuracy"] > 0.6
    assert round(72 * (large["accuracy"] - both["accuracy"])) <= 1  # an image is 1.4 points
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
@pytest.mark.usefixtures("quick_tracing")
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


@pytest.mark.usefixtures("quick_tracing")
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
@pytest.mark.usefixtures("quick_tracing")
def test_either_model_may_have_early_exits(exit_network, validated, images, tmp_path):
    first = {"network": exit_network, "classes": CLASSES, "preprocessing": Preprocessing(16, 16)}
    options = OPTIONS | {"calibration": validated, "diagnose": False}
    assert len(export(exit_network, tmp_path / "b", first=first, **options).exit_macs) == 4
    exits = {x.exit for x in Classifier(tmp_path / "b", budget=0.5).predict_many(images)}
    assert len(exits) > 2


def test_tensorrt_builds_it_and_a_package_has_both_models(cascade, trusted, tmp_path):
    build_with_rtx(cascade)
    both, large = (package(x, tmp_path / x.name, "triton")[0] for x in (cascade, trusted))
    small = cascade / "fp32.stage1.onnx"
    assert both.stat().st_size > large.stat().st_size + small.stat().st_size


@pytest.mark.usefixtures("quick_tracing")
def test_a_first_model_that_trained_on_test_images_is_refused(
    network, small_bundle, validated, unseen, tmp_path
):
    """It knows them by their content, wherever they lie."""
    shutil.copytree(unseen / "test/river", tmp_path / "trained/river")
    first = {"network": small_bundle, "trained_on": tmp_path / "trained"}
    data = {"calibration": validated, "test": unseen / "test"}
    with pytest.raises(ExportError, match="trained on 50 of the 300 test images"):
        export(network, tmp_path / "b", first=first, **data, **OPTIONS)


@pytest.mark.usefixtures("quick_tracing")
def test_a_first_model_of_unknown_training_must_be_declared(
    network, small_bundle, validated, tmp_path
):
    data = {
        "calibration": Dataset(validated.val[::10]),
        "trained_on": Dataset(validated.train[::8]),
    }
    with pytest.raises(ExportError, match="Nothing says which scenes trained the first model"):
        export(network, tmp_path / "b", first=small_bundle, **data, **OPTIONS)
    first = {"network": small_bundle, "trained_on": Dataset(validated.val[::30])}
    manifest = export(network, tmp_path / "b", first=first, unknown=False, **data, **OPTIONS)
    assert manifest.validation.images == 20


def test_a_bundle_shows_its_split_by_its_answers_for_the_validation_set(trusted, validated, unseen):
    def was_validated_by(scenes):
        validation, _ = validation_split(replace(validated, val=scenes), None)
        return _was_validated_by(Bundle.open(trusted), validation)

    assert was_validated_by(validated.val)
    assert not was_validated_by(validated.val[1:])
    assert not was_validated_by(read_dataset(unseen / "test").scenes)
