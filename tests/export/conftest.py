import numpy as np
import pytest

from tests.export.imported import traced_quickly


@pytest.fixture
def quick_tracing(monkeypatch):
    """For the tests of what is read from a file, and not of how a module becomes a graph."""
    monkeypatch.setattr("rsedge_export.sources.pytorch.module.written_as_onnx", traced_quickly)


@pytest.fixture
def quick_writing(monkeypatch):
    """For the tests of how a model is described. Forks and check images take most of an export."""

    def noise(model, count, *_):
        white, black = model.extremes
        shape = count, *model.shape
        return np.random.default_rng(0).uniform(black, white, shape).astype(model.dtype)

    monkeypatch.setattr("rsedge_export.isolation._FORKS", False)
    monkeypatch.setattr("rsedge_export.bundle.self_check.generated_images", noise)


@pytest.fixture
def exporting(rsedge, tmp_path, monkeypatch):
    """Export to FP32 in the folder `b`, and give what was said. A failure must leave nothing."""
    monkeypatch.chdir(tmp_path)

    def export(model, *flags, status=0):
        before = set(tmp_path.iterdir())
        fixed = "-o", "b", "--overwrite", "--precision", "fp32", "--no-engines"
        said = rsedge("export", model, *fixed, *flags, status=status).stderr
        assert set(tmp_path.iterdir()) - before <= (set() if status else {tmp_path / "b"})
        return said

    return export
