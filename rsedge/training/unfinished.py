"""The folder in which a run works until it is whole: `RUN.unfinished`, beside `RUN`."""

import hashlib
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rsedge.runs import RUN
from rsedge.training.settings import Settings, flag
from rsedge_runtime import RsedgeError, records
from rsedge_runtime.datasets import Dataset
from rsedge_runtime.outputs import new_file

_FORMAT_VERSION = 1


@dataclass(frozen=True)
class _Plan:
    settings: Settings
    scenes: str  # a fingerprint, so that test images can't slip into the resumed training


class Unfinished:
    def __init__(self, run: Path) -> None:
        self.run = run
        self.folder = run.resolve().with_name(f"{run.resolve().name}.unfinished")
        self.state = self.folder / "state.pt"
        self.result = self.folder / "result"
        self._plan = self.folder / "plan.json"

    @property
    def resumable(self) -> bool:
        return self._plan.is_file() and self.state.is_file()

    def settings(self, given: dict[str, Any]) -> Settings:
        """The settings that it began with. Those that are given again must be the same."""
        settings = self._read_plan().settings
        for name, value in given.items():
            if value != (before := getattr(settings, name)):
                began = f"{flag(name)} {before}" if before is not None else f"no {flag(name)}"
                raise RsedgeError(
                    f"The run in {self.folder} began with {began}, not {value}. "
                    "Leave the flag out to resume, or start again with --overwrite alone."
                )
        return settings

    def check_scenes(self, dataset: Dataset) -> None:
        if self._read_plan().scenes != _fingerprint(dataset):
            raise RsedgeError(
                f"The run in {self.folder} began with other images or labels. "
                "Give the same data to resume, or start again with --overwrite alone."
            )

    def begin(self, settings: Settings, dataset: Dataset) -> None:
        self.state.unlink(missing_ok=True)
        with new_file(self._plan, overwrite=True) as staging:
            plan = _Plan(settings, _fingerprint(dataset))
            staging.write_text(records.dumps(plan, _FORMAT_VERSION), encoding="utf-8")

    def clear_result(self) -> None:
        shutil.rmtree(self.result, ignore_errors=True)
        self.result.mkdir()

    def finish(self, overwrite: bool) -> None:
        RUN.publish(self.result, self.run, overwrite)
        for file in (self._plan, self.state, *self.folder.glob(".*.tmp")):
            file.unlink()
        if not any(self.folder.iterdir()):
            self.folder.rmdir()

    def _read_plan(self) -> _Plan:
        try:
            return records.loads(_Plan, self._plan.read_bytes(), _FORMAT_VERSION)
        except records.NewerFormatError as error:
            raise RsedgeError(f"{self._plan} {error}") from error
        except ValueError as error:
            raise RsedgeError(
                f"{self._plan} is damaged ({error}). Start again with --overwrite alone."
            ) from error


def _fingerprint(dataset: Dataset) -> str:
    parts = (dataset.train, dataset.val, dataset.test)
    names = [[(scene.label, scene.path.name) for scene in part] for part in parts]
    return hashlib.sha256(ascii(names).encode()).hexdigest()
