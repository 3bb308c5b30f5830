"""Resuming. Until it is whole, a run works in `RUN.unfinished`, beside `RUN`."""

import hashlib
import json
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from rsedge.runs import RUN, clear_unfinished, gather
from rsedge.training import migrations
from rsedge.training.config import OutputOptions, Settings
from rsedge.training.distillation.naming import trained_checkpoint
from rsedge.training.distillation.students import inherited
from rsedge.training.metrics import Metrics
from rsedge.training.planning import make_plan
from rsedge.training.record import FORMAT_VERSION, RunRecord
from rsedge_runtime import RsedgeError
from rsedge_runtime.datasets import Data, Dataset, files_of
from rsedge_runtime.datasets.copies import file_digest
from rsedge_runtime.device.cores import usable_cores
from rsedge_runtime.parallel import ordered_map
from rsedge_runtime.progress import log, track
from rsedge_runtime.storage import records
from rsedge_runtime.storage.outputs.files import new_file
from rsedge_runtime.storage.outputs.staging import Inputs, refuse_inputs


class ResumableRun:
    """Holds the run's record, and for each seed either its latest state or its finished run."""

    def __init__(self, run: Path) -> None:
        self.run = run
        self.folder = unfinished_folder(run)
        self._record = self.folder / "plan.json"
        self._has_begun = False

    @property
    def is_resumable(self) -> bool:
        return self._record.is_file() and any(self.folder.glob("seed-*"))

    def state(self, seed: int) -> Path:
        return self.folder / f"seed-{seed}.pt"

    def result(self, seed: int) -> Path:
        return self.folder / f"seed-{seed}"

    def goes_on(self, options: OutputOptions, inputs: Inputs) -> bool:
        """Whether to resume what is here. Raises if the options allow neither that nor a start."""
        resume = options.resume
        overwrite = options.overwrite
        resumable = self.is_resumable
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
        if resume and not resumable:
            log.info("No epoch of %s was saved, so it starts from the beginning.", self.run)
        return resume and resumable

    def read(self, data: Data) -> RunRecord:
        content = self._record.read_bytes()
        try:
            if _format_version(content) == 1:
                return migrations.from_format_1(content, data)
            return records.loads(RunRecord, content, FORMAT_VERSION)
        except records.NewerFormatError as error:
            raise RsedgeError(f"{self._record} {error}") from error
        except ValueError as error:
            raise RsedgeError(
                f"{self._record} is damaged ({error}). Start again with `overwrite=True` alone."
            ) from error

    def write(self, record: RunRecord) -> None:
        with new_file(self._record, overwrite=True) as staging:
            staging.write_text(records.dumps(record, FORMAT_VERSION), encoding="utf-8")

    def begin(self, record: RunRecord) -> None:
        """In place of any earlier unfinished run."""
        self._clear()
        self._has_begun = True
        self.write(record)

    def check_same(
        self, record: RunRecord, dataset: Dataset, unlabelled: Sequence[Path], given: dict[str, Any]
    ) -> None:
        """Raise unless the data, and the settings that are given again, come to what they were."""
        contents = record.contents and content_fingerprint(dataset, record.settings, unlabelled)
        if record.scenes != fingerprint(dataset) or record.contents != contents:
            teacher = ", or another teacher" if record.settings.teacher else ""
            raise RsedgeError(
                f"The run in {self.folder} began with other images or labels{teacher}. "
                "Give the same data to resume, or start again with `overwrite=True` alone."
            )
        if record.contents is None:
            log.warning("This run recorded its images' names only. They must not have changed.")
        for name, value in given.items():
            if value != getattr(record.settings, name):
                self._check_setting(record, dataset, name, value)

    def finish(self, seeds: Sequence[int], metrics: Metrics, overwrite: bool) -> None:
        """The first seed's run becomes the run, with the others inside it."""
        # Copied, so that a kill here leaves them to resume from.
        with RUN.create(self.run, overwrite) as folder:
            copied = gather([self.result(seed) for seed in seeds], folder)
            metrics.write(folder)
        self._clear()
        for file in copied:  # also one that passes for edited, as the run has it now
            file.unlink(missing_ok=True)
            with suppress(OSError):  # it isn't empty yet, or is gone
                file.parent.rmdir()
        self._remove_folder()

    def discard_if_empty(self) -> None:
        """A run that is stopped in its first epoch has nothing to resume from."""
        if self._has_begun and not any(self.folder.glob("seed-*")):
            self.discard()

    def discard(self) -> None:
        self._clear()
        self._remove_folder()

    def _check_setting(self, record: RunRecord, dataset: Dataset, name: str, value: Any) -> None:
        began = record.settings
        plan = record.plan_of(began.seed) or make_plan(dataset, began, record.unlabelled)
        with suppress(RsedgeError):
            restated = make_plan(dataset, replace(began, **{name: value}), record.unlabelled)
            if restated.effect_of(name) == plan.effect_of(name):
                return
        stated = getattr(began, name)
        shown = f"the default `{name}`" if stated is None else f"`{name}={stated!r}`"
        raise RsedgeError(
            f"The run in {self.folder} began with {shown}, not {value}. "
            "Leave it out to resume, or start again with `overwrite=True` alone."
        )

    def _remove_folder(self) -> None:
        with suppress(OSError):  # the user has put a file in it
            self.folder.rmdir()

    def _clear(self) -> None:
        self._record.unlink(missing_ok=True)
        clear_unfinished(self.folder)


def unfinished_folder(run: Path) -> Path:
    return run.resolve().with_name(f"{run.resolve().name}.unfinished")


def new_settings(given: dict[str, Any]) -> Settings:
    """Those of a new run: as given, or else its teacher's, or else the defaults."""
    return Settings(**inherited(Settings(**given)) | given)


def fingerprint(dataset: Dataset) -> str:
    """Of each part's labels and file names."""
    parts = (dataset.train, dataset.val, dataset.test)
    names = [[(scene.label, scene.path.name) for scene in part] for part in parts]
    return hashlib.sha256(ascii(names).encode()).hexdigest()


def content_fingerprint(dataset: Dataset, settings: Settings, unlabelled: Sequence[Path]) -> str:
    """Of the bytes of the images in their order, of the teacher, and of the unlabelled's names."""
    files = [*files_of(dataset), *filter(None, [trained_checkpoint(settings)])]
    digests = track(ordered_map(file_digest, files, usable_cores()), "Hashing", len(files))
    names = (os.fsencode(path.name) for path in unlabelled)  # rasters may be too large to hash
    return hashlib.sha256(b"".join([*digests, *names])).hexdigest()


def _format_version(content: bytes) -> object:
    try:
        return json.loads(content)["format_version"]
    except (KeyError, RecursionError, TypeError, ValueError):  # `records.loads` says what is wrong
        return None
