from dataclasses import dataclass
from pathlib import Path

import pytest

from rsedge_runtime import Adaptation, adapt, patch
from tests.device.fixtures import installed, provider
from tests.runtime.adaptation.sensors import write_labelled

__all__ = ["installed", "provider"]


@dataclass(frozen=True)
class Update:
    labels: Path
    test: Path  # other scenes of the same sensor
    file: Path
    report: Adaptation
    patched: Path


@pytest.fixture(scope="session")
def update(store, unseen, tmp_path_factory):
    """Of the bundle `trusted`."""
    folder = tmp_path_factory.mktemp("update")
    labels = write_labelled(unseen / "test", folder / "labels")
    test = write_labelled(unseen / "test", folder / "test", range(10, 30))
    report = adapt(store["trusted"], labels, folder / "update.patch", backend="cpu")
    patch(store["trusted"], folder / "update.patch", folder / "patched")
    return Update(labels, test, folder / "update.patch", report, folder / "patched")
