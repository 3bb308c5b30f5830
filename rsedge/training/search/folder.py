"""A search's files. Until it is whole, `RUN.unfinished` holds a run for each network."""

import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rsedge.runs import RUN
from rsedge.training.config import LimitOptions, OutputOptions, Settings
from rsedge.training.metrics import Search
from rsedge.training.resume import ResumableRun, unfinished_folder
from rsedge_runtime import RsedgeError
from rsedge_runtime.progress import log
from rsedge_runtime.storage import records
from rsedge_runtime.storage.outputs.files import new_file
from rsedge_runtime.storage.outputs.staging import Inputs, refuse_inputs

_FORMAT_VERSION = 1
_MOST_BYTES = 10**6
_MOST_TRIALS = 9


@dataclass(frozen=True, kw_only=True)
class SearchRecord:
    """Timings differ from day to day, so a search goes on with its first ones."""

    settings: Settings  # as they were given
    scenes: str  # the fingerprint of the split
    shortlist: Search

    def require_same(self, limits: LimitOptions, given: dict[str, Any]) -> None:
        """Of the options that are stated again."""
        began = vars(self.settings) | vars(self.shortlist)
        for name, value in (given | limits.keywords()).items():
            if value is not None and value != began[name]:
                shown = f"no `{name}`" if began[name] is None else f"`{name}={began[name]!r}`"
                raise RsedgeError(
                    f"The search began with {shown}, not {value}. "
                    "Leave it out to resume, or start again with `overwrite=True` alone."
                )


class SearchFolder:
    def __init__(self, run: Path) -> None:
        self.run = run
        self.folder = unfinished_folder(run)
        self.large = self.folder / "large"
        self.student = self.folder / "student"
        self._record = self.folder / "search.json"

    @property
    def has_begun(self) -> bool:
        return self._record.is_file()

    def trial(self, number: int) -> Path:
        return self.folder / f"trial-{number}"

    def state(self, student: Path) -> Path:
        return student.with_suffix(".pt")

    def goes_on(self, options: OutputOptions, inputs: Inputs) -> bool:
        """Whether to resume what is here. Raises if the options allow neither that nor a start."""
        inputs = list(inputs)
        is_plain = ResumableRun(self.run).is_resumable
        if options.resume and is_plain:
            raise RsedgeError(
                f"The run in {self.folder} began with no limit. Leave that out to resume, and "
                "then give the finished run as `teacher`. Or start again with `overwrite=True`."
            )
        RUN.check(self.run, options.overwrite, inputs)
        goes_on = options.resume and self.has_begun
        if not goes_on:
            refuse_inputs(self.folder.glob("*/*"), inputs)
        if (is_plain or self.has_begun) and not options.resume and not options.overwrite:
            raise RsedgeError(
                f"{self.folder} holds an unfinished run. "
                "Add `resume=True` to go on with it, or `overwrite=True` to start again."
            )
        if options.resume and not goes_on:
            log.info("Nothing of %s was saved, so it starts from the beginning.", self.run)
        return goes_on

    def begin(self, record: SearchRecord) -> None:
        """In place of any earlier unfinished run."""
        self.discard()
        ResumableRun(self.run).discard()
        with new_file(self._record, overwrite=True) as staging:
            staging.write_text(records.dumps(record, _FORMAT_VERSION), encoding="utf-8")

    def read(self) -> SearchRecord:
        try:
            if self._record.stat().st_size > _MOST_BYTES:
                raise ValueError(f"it has over {_MOST_BYTES:,} bytes")
            return records.loads(SearchRecord, self._record.read_bytes(), _FORMAT_VERSION)
        except records.NewerFormatError as error:
            raise RsedgeError(f"{self._record} {error}") from error
        except ValueError as error:
            raise RsedgeError(
                f"{self._record} is damaged ({error}). Start again with `overwrite=True` alone."
            ) from error

    def discard_if_empty(self) -> None:
        """A search that fails before it has saved an epoch has nothing to resume from."""
        if self.has_begun and list(self.folder.iterdir()) == [self._record]:
            self.discard()

    def discard(self) -> None:
        """Delete what it wrote, and leave whatever else is in the folder."""
        if not self.has_begun:
            return
        self._record.unlink()
        ResumableRun(self.large).discard()
        for run in (self.large, self.student, *map(self.trial, range(1, _MOST_TRIALS + 1))):
            self.state(run).unlink(missing_ok=True)
            if run.is_dir():
                RUN.remove(run)
        with suppress(OSError):  # the user has put a file in it
            self.folder.rmdir()


def copy_run(run: Path, target: Path) -> None:
    """Its own files, without the runs inside it."""
    target.mkdir(exist_ok=True)
    for file in RUN.own_files(run):
        if file.parent == run:
            shutil.copy2(file, target)
