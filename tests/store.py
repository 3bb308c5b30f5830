"""The trained and exported fixtures, each made once for all the workers."""

import subprocess
import sys
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from filelock import FileLock

from tests.standins import ROOT


@dataclass(frozen=True)
class Store:
    """`tests/building.py` has a function for each entry."""

    folder: Path

    def __getitem__(self, name):
        entry = self.folder / name
        with FileLock(self.folder / f"{name}.lock"):
            if not entry.exists():
                self._build(name)
        return entry

    def _build(self, name):
        if "torch" in sys.modules:
            import_module("tests.building").build(self, name)
        else:  # so that the runtime's tests run without PyTorch in their process
            command = [sys.executable, "-m", "tests.building", self.folder, name]
            subprocess.run(command, cwd=ROOT, check=True)
