import pytest

from rsedge.exporting import export_run
from rsedge_export import ExportError
from rsedge_runtime.bundle import Bundle
from tests.export.imported import traced_quickly


def test_python_exports_a_run_as_the_command_does(rsedge, run, tmp_path, monkeypatch):
    monkeypatch.setattr("rsedge_export.sources.pytorch.module.written_as_onnx", traced_quickly)
    manifest = export_run(run, tmp_path / "a", precisions="fp32", unknown=False)
    rsedge("export", run, "-o", tmp_path / "b", "--precision", "fp32", "--no-unknown")
    assert manifest == Bundle.open(tmp_path / "b").manifest
    assert manifest.verification.part == "test"
    assert manifest.validation.unseen


def test_a_run_is_not_described_again(rsedge, run, tmp_path):
    with pytest.raises(ExportError, match=r"describes its own network.*Leave out `mean`"):
        export_run(run, tmp_path / "a", mean=[0.5])
    assert (
        "Leave out --bgr" in rsedge("export", run, "-o", tmp_path / "a", "--bgr", status=2).stderr
    )


def test_what_trained_a_first_model_is_only_for_a_cascade(run, tmp_path):
    with pytest.raises(ExportError, match="is for a cascade"):
        export_run(run, tmp_path / "a", first_trained_on="none")
