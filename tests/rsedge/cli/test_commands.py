import csv
import io
import json
import shutil

import pytest

from rsedge.cli import main
from rsedge_runtime import Classifier
from tests.standins import CLASSES, python


@pytest.mark.parametrize("name", main.commands)
def test_help_shows_an_example(rsedge, name):
    assert f"  rsedge {name}" in rsedge(name, "--help").stdout.split("Example:")[1]


def test_models_have_the_papers_sizes(rsedge):
    listed = {model["name"]: model for model in json.loads(rsedge("models", "--json").stdout)}
    papers = {"k1_050": 0.86, "k1_075": 1.59, "k1_100": 2.52}
    papers |= {"k3_050": 3.47, "k3_075": 5.52, "k3_100": 7.76}
    for size, millions in papers.items():
        assert listed[f"bimobilenet_{size}"]["parameters"] / 1e6 == pytest.approx(
            millions, abs=0.01
        )
    assert listed["bimobilenet_k3_100"]["macs"] / 1e9 == pytest.approx(0.57, abs=0.01)
    assert listed["semsdnet"]["parameters"] <= 5e6
    assert listed["se_mdpmnet"]["macs"] / 1e9 == pytest.approx(3.20, abs=0.01)


def test_a_run_exports_with_its_own_split_and_keeps_its_accuracy(rsedge, run, tmp_path):
    table = rsedge(
        "export", run / "model.safetensors", "-o", tmp_path / "b", "--max-drop", 5
    ).stdout
    assert all(name in table for name in ("fp16", "int8-cpu", "int8-tensorrt", "48 test images"))
    manifest = json.loads(rsedge("inspect", tmp_path / "b", "--json").stdout)
    assert manifest["calibration"]["images"] + manifest["calibration"]["held_out_images"] == 192
    trained = json.loads((run / "metrics.json").read_text())
    for model, backend in ((run, "pytorch"), (tmp_path / "b", "cpu")):
        flags = ("--precision", "fp32", "--json")
        result = json.loads(rsedge("evaluate", model, run / "test.csv", *flags).stdout)
        assert (result["backend"], result["precision"]) == (backend, "fp32")
        assert all(result[key] == trained[key] for key in ("accuracy", "images", "confusion"))


def test_inspect_describes_a_checkpoint(rsedge, run):
    assert "test_resnet" in rsedge("inspect", run).stdout
    assert json.loads(rsedge("inspect", run, "--json").stdout)["classes"] == list(CLASSES)


def test_evaluate_prints_each_class_and_the_confusion(rsedge, bundle, scenes, images, tmp_path):
    """Training differs from CPU to CPU, so the scenes are chosen by what the network says."""
    with Classifier(bundle) as classifier:
        seen_as = {result.label: result.path for result in classifier.predict_many(images)}
    filed = [(name, name) for name in CLASSES] + [("desert", "desert"), ("desert", "forest")]
    for index, (folder, label) in enumerate(filed):
        (tmp_path / folder).mkdir(exist_ok=True)
        shutil.copy(seen_as[label], tmp_path / folder / f"{index}.jpg")
    lines = rsedge("evaluate", bundle, tmp_path).stdout.splitlines()
    assert lines[2].split() == ["1", "desert", "66.67%", *"2.1..."]
    assert lines[4].split() == ["3", "forest", "100.00%", *"..1..."]
    assert lines[-1].startswith("Accuracy 87.50%, top-5 ")
    assert lines[-1].endswith("on 8 images (cpu, int8).")
    assert "top-5 100.00%, on 240 images (cpu, int8)" in rsedge("evaluate", bundle, scenes).stdout


def test_predict_goes_on_after_an_unreadable_image(rsedge, bundle, images, tmp_path):
    shutil.copy(images[0], tmp_path / "a.jpg")
    (tmp_path / "b.jpg").write_bytes(images[0].read_bytes()[:700])
    shutil.copy(images[-1], tmp_path / "c.JPG")
    result = rsedge("predict", bundle, tmp_path, "--format", "jsonl", status=1)
    first, failed, last = map(json.loads, result.stdout.splitlines())
    assert list(first) == ["path", "label", "confidence", "unknown", "ood_score"]
    assert (first["label"], last["label"]) == ("desert", "river")
    assert (list(failed), failed["path"]) == (["path", "error"], str(tmp_path / "b.jpg"))
    assert str(tmp_path / "b.jpg") in result.stderr

    assert not rsedge("predict", bundle, tmp_path, "-o", tmp_path / "out.csv", status=1).stdout
    rows = list(csv.DictReader(io.StringIO((tmp_path / "out.csv").read_text())))
    assert [row["label"] for row in rows] == ["desert", "", "river"]


def test_benchmark_prints_a_table_and_writes_json(rsedge, bundle, tmp_path):
    flags = ("--precision", "int8", "--batch-size", "2", "--duration", 0.01)
    assert "network alone" in rsedge("benchmark", bundle, *flags, "-o", tmp_path / "b.json").stdout
    result = json.loads((tmp_path / "b.json").read_text())
    (row,) = result["results"]
    assert result["machine"]["cores"] >= 1
    assert (row["backend"], row["precision"], row["batch_size"]) == ("cpu", "int8", 2)
    assert (list(row["latency_ms"]), row["accuracy"]) == (["p50", "p90", "p99"], None)
    assert row["images_per_second"] > 0


def test_device_commands_import_no_training_library(bundle, scenes, images):
    code = """
import contextlib, json, sys
from rsedge.cli import main
bundle, scenes, image = sys.argv[1:]
with contextlib.redirect_stdout(sys.stderr):
    main(["predict", bundle, image], standalone_mode=False)
    main(["evaluate", bundle, scenes], standalone_mode=False)
    main(["inspect", bundle], standalone_mode=False)
print(json.dumps(sorted({"torch", "onnx", "timm", "rasterio"} & set(sys.modules))))
"""
    assert python(code, bundle, scenes, images[0]) == []
