import json
import shutil

import pytest

from rsedge_runtime import BackendError, BundleError, Classifier
from tests.standins import flip_a_byte

DAMAGE = {
    "missing": lambda file: file.unlink(),
    "truncated": lambda file: file.write_bytes(file.read_bytes()[:100]),
    "altered": flip_a_byte,
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("name", ["manifest.json", "fp32.onnx", "checks.npz"])
def test_a_damaged_file_is_refused_by_name(own_bundle, name, damage):
    DAMAGE[damage](own_bundle / name)
    with pytest.raises(BundleError, match=name):
        Classifier(own_bundle, precision="fp32")


@pytest.mark.parametrize(("name", "precision"), [("int8-cpu", "int8"), ("fp16", "fp16")])
def test_a_bundle_opens_with_only_the_graph_that_it_runs(
    bundle, own_bundle, images, name, precision
):
    for file in own_bundle.glob("*.onnx"):
        if file.stem != name:
            file.unlink()
    found = Classifier(own_bundle).predict(images[0])
    expected = Classifier(bundle, precision=precision).predict(images[0])
    assert (found.confidence, found.unknown) == (expected.confidence, expected.unknown)
    with pytest.raises(BundleError, match=r"fp32\.onnx is missing"):
        Classifier(own_bundle, precision="fp32")


def test_a_graph_that_is_cut_short_stops_only_those_who_run_it(rsedge, own_bundle):
    DAMAGE["truncated"](own_bundle / "fp32.onnx")
    assert Classifier(own_bundle).precision == "int8"
    assert "fp32.onnx is damaged" in rsedge("inspect", own_bundle, status=1).stderr


def test_a_cpu_passes_over_the_int8_of_a_gpu(rsedge, own_bundle):
    (own_bundle / "int8-cpu.onnx").unlink()
    assert Classifier(own_bundle).precision == "fp32"
    with pytest.raises(BackendError, match=r"int8-cpu\.onnx is missing"):
        Classifier(own_bundle, precision="int8")
    assert "Missing graphs: int8-cpu" in rsedge("inspect", own_bundle).stdout


def test_half_a_cascade_is_no_graph_and_a_resizer_is_not_needed(cascade, tmp_path):
    copy = shutil.copytree(cascade, tmp_path / "copy")
    (copy / "resizer.onnx").unlink()
    assert Classifier(copy).precision == "int8"
    for file in copy.glob("*.stage2.onnx"):
        file.unlink()
    with pytest.raises(BundleError, match=r"stage2\.onnx is missing"):
        Classifier(copy)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m["classes"].reverse(), "changed after export"),
        (lambda m: m.update(format_version=99), "version 99.*Upgrade rsedge"),
        (lambda m: m.update(requires=["heading"]), "uses 'heading'.*Upgrade rsedge"),
        (lambda m: m.pop("format_version"), "no format_version"),
        (lambda m: m.pop("graphs"), "graphs is missing"),
        (lambda m: m["preprocessing"].update(height="32"), "preprocessing.height can't be"),
        (lambda m: m["checks"].update(file="../checks.npz"), "inside the bundle"),
    ],
)
def test_a_wrong_manifest_says_what_is_wrong(own_bundle, change, message):
    manifest = json.loads((own_bundle / "manifest.json").read_text())
    change(manifest)
    (own_bundle / "manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(BundleError, match=message):
        Classifier(own_bundle)


def test_a_manifest_survives_reformatting(own_bundle):
    file = own_bundle / "manifest.json"
    text = json.dumps(json.loads(file.read_text()), sort_keys=True, indent=8)
    file.write_text(text, encoding="utf-8-sig", newline="\r\n")
    assert Classifier(own_bundle).precision == "int8"


def test_a_run_is_told_to_export_first(run):
    with pytest.raises(BundleError, match="rsedge export"):
        Classifier(run)
