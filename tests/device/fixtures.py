"""Fixtures that put a stand-in onnxruntime-gpu on the stand-in GPU."""

import onnxruntime
import pytest

from tests.device.onnxruntime_gpu import session_type


@pytest.fixture
def installed(monkeypatch):
    versions = {"onnxruntime-gpu": "1.32.0"}
    for module in ("cuda", "library"):
        monkeypatch.setattr(
            f"rsedge_runtime.backends.onnxruntime.{module}.installed_version", versions.get
        )
    monkeypatch.delattr(onnxruntime, "preload_dlls", raising=False)
    return versions


@pytest.fixture
def provider(device, installed, monkeypatch):
    monkeypatch.setattr(onnxruntime, "InferenceSession", session_type(device))
    yield device
    device.blocks.clear()  # they are ONNX Runtime's to free
