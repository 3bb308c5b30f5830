"""Resuming. Until it is whole, a run works in `RUN.unfinished`, beside `RUN`."""

import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rsedge.runs import REPEATS, RUN
from rsedge.training import first_release
from rsedge.training.config import Settings
from rsedge.training.distillation.students import inherited
from rsedge.training.fingerprints import content_fingerprint, fingerprint
from rsedge.training.planning import make_plan, with_unlabelled
from rsedge_runtime import RsedgeError
from rsedge_runtime.datasets import Dataset
from rsedge_runtime.progress import log
from rsedge_runtime.storage import records
from rsedge_runtime.storage.outputs.files import new_file
from rsedge_runtime.storage.outputs.staging import Inputs, refuse_inputs

_FORMAT_VERSION = 1
_SPLIT_VERSION = 2


@dataclass(frozen=True)
class _Start:
    settings: Settings
    # Fingerprints, so that test images can't slip into the resumed training.
    scenes: str  # of their names and labels
    contents: str | None = None  # of their bytes and the teacher's; the first release had none
    unlabelled: int = 0  # how many such scenes it took, on which its length depends
    split_version: int = 1  # 2 keeps copies on one side, and holds out enough chips


class ResumableRun:
    """Holds the plan, and for each seed either its latest state or its finished run."""

    def __init__(self, run: Path) -> None:
        self.run = run
        self.folder = run.resolve().with_name(f"{run.resolve().name}.unfinished")
        self._plan, self._begun = self.folder / "plan.json", False

    def state(self, seed: int) -> Path:
        return self.folder / f"seed-{seed}.pt"

    def result(self, seed: int) -> Path:
        return self.folder / f"seed-{seed}"

    def decide(
        self, given: dict[str, Any], resume: bool, overwrite: bool, inputs: Inputs
    ) -> tuple[Settings, bool]:
        """The settings to train with, and whether they go on with what is here."""
        resumable = self._plan.is_file() and any(self.folder.glob("seed-*"))
        if resume and not resumable and not overwrite and RUN.matches(self.run):
            raise RsedgeError(
                f"{self.run} is finished, so there is nothing to resume. "
                "To train again, choose another name or add `overwrite=True`."
            )
        inputs = list(inputs) if self.run.exists() or resumable else ()
        RUN.check(self.run, overwrite, inputs)
        refuse_inputs(self.folder.glob("seed-*/*"), inputs)
        if resumable and not resume and not overwrite:
            raise RsedgeError(
                f"{self.folder} holds an unfinished run. "
                "Add `resume=True` to go on with it, or `overwrite=True` to start again."
            )
        if resume and resumable:
            began = self._read_plan().settings
            # It changes the score alone, and an earlier release could not be told.
            seen = given.get("trained_on", began.trained_on)
            return replace(began, trained_on=seen), True
        if resume:
            log.info("No epoch of %s was saved, so it starts from the beginning.", self.run)
        return Settings(**inherited(Settings(**given)) | given), False

    def is_of_first_release(self) -> bool:
        return self._read_plan().contents is None

    def has_todays_split(self) -> bool:
        return self._read_plan().split_version == _SPLIT_VERSION

    def check_same(
        self, dataset: Dataset, unlabelled: Sequence[Path], given: dict[str, Any]
    ) -> None:
        """Raise unless the data, and the settings that are given again, come to what they were."""
        start = self._read_plan()
        contents = start.contents and content_fingerprint(dataset, start.settings, unlabelled)
        if (start.scenes, start.contents) != (fingerprint(dataset), contents):
            teacher = ", or another teacher" if start.settings.teacher else ""
            raise RsedgeError(
                f"The run in {self.folder} began with other images or labels{teacher}. "
                "Give the same data to resume, or start again with `overwrite=True` alone."
            )
        if start.contents is None:
            log.warning("This run recorded its images' names only. They must not have changed.")
            start = replace(start, settings=first_release.with_its_length(start.settings, dataset))
        for name, value in given.items():
            if name != "trained_on" and value != getattr(start.settings, name):
                self._check_setting(dataset, start, name, value)

    def _check_setting(self, dataset: Dataset, start: _Start, name: str, value: Any) -> None:
        def effect(settings: Settings) -> Any:
            plan = make_plan(dataset, settings)
            return with_unlabelled(plan, settings, start.unlabelled).effect_of(name)

        before = effect(start.settings)
        with suppress(RsedgeError):
            if effect(replace(start.settings, **{name: value})) == before:
                return
        stated = getattr(start.settings, name)
        said = f"the default `{name}`" if stated is None else f"`{name}={stated!r}`"
        raise RsedgeError(
            f"The run in {self.folder} began with {said}, not {value}. "
            "Leave it out to resume, or start again with `overwrite=True` alone."
        )

    def begin(
        self, settings: Settings, dataset: Dataset, unlabelled: Sequence[Path], taken: int
    ) -> None:
        contents = content_fingerprint(dataset, settings, unlabelled)
        self._clear()
        self._begun = True
        with new_file(self._plan, overwrite=True) as staging:
            plan = _Start(settings, fingerprint(dataset), contents, taken, _SPLIT_VERSION)
            staging.write_text(records.dumps(plan, _FORMAT_VERSION), encoding="utf-8")

    def finish(self, seeds: Sequence[int], overwrite: bool) -> None:
        """The first seed's run becomes the run, with the others inside it."""
        # Copied, so that a kill here leaves them to resume from.
        with RUN.create(self.run, overwrite) as folder:
            shutil.copytree(self.result(seeds[0]), folder, dirs_exist_ok=True)
            for seed in seeds[1:]:
                shutil.copytree(self.result(seed), folder / REPEATS / self.result(seed).name)
        self._remove()

    def discard_if_empty(self) -> None:
        """A run that is stopped in its first epoch has nothing to resume from."""
        if self._begun and not any(self.folder.glob("seed-*")):
            self._remove()

    def _remove(self) -> None:
        self._clear()
        with suppress(OSError):  # the user has put a file in it
            self.folder.rmdir()

    def _clear(self) -> None:
        self._plan.unlink(missing_ok=True)
        for entry in (*self.folder.glob("seed-*"), *self.folder.glob(".*.tmp")):
            shutil.rmtree(entry) if entry.is_dir() else entry.unlink()

    def _read_plan(self) -> _Start:
        try:
            return records.loads(_Start, self._plan.read_bytes(), _FORMAT_VERSION)
        except records.NewerFormatError as error:
            raise RsedgeError(f"{self._plan} {error}") from error
        except ValueError as error:
            raise RsedgeError(
                f"{self._plan} is damaged ({error}). Start again with `overwrite=True` alone."
            ) from error
