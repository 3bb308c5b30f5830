"""The files that land in a folder, each once and only when it is whole."""

import math
import os
import stat
import time
from collections import defaultdict
from collections.abc import Collection, Generator, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from threading import Event

from .. import arguments
from ..errors import RsedgeError
from ..imagery.finding import IMAGE_SUFFIXES, VIDEO_SUFFIXES
from ..progress import log
from ..storage.files import list_files
from ..storage.outputs.journal import lasting_journal
from .wholeness import is_being_written, looks_whole

# The seconds for which a file must stay unchanged, by whether it looks whole. One that never does
# is damaged or unusual, and is taken in the end so that it gets a result or an error.
QUIET_SECONDS = {True: 1.0, None: 5.0, False: 30.0}

_SUFFIXES = {*IMAGE_SUFFIXES, *VIDEO_SUFFIXES} - {".lrf", ".lrv"}  # without cameras' proxies
_SIDE_SUFFIXES = (".srt", ".ass", ".ssa", ".vtt")  # a card is copied by name, so they land last
_POLL = 0.25  # seconds; polling also works on a network's disks, which send no events
_MOST_BUSY = 0.2  # the share of the time that is spent on looking

Version = tuple[str, int, int]  # a file's path in the folder, its size and when it was modified


class WatchedFolder:
    """The images and videos in a folder and below it, and then each new one when it is whole.

    Iterate over it for their paths, or give it to `map_flight`. A file that changes comes again.

    Args:
        folder: It is waited for, if it isn't there yet.
        state: A file that remembers which were taken, so that a later run leaves them out. A file
            counts as taken once the loop has asked for the next. A map ignores it.
        duration: How many seconds to go on. By default, until `stop` is called.

    Raises:
        RsedgeError: An argument is wrong.

    Example:
        >>> classifier = Classifier("bundle")
        >>> for path in WatchedFolder("scenes/forest", state="done.jsonl", duration=60):
        ...     print(classifier.predict(path).label)
        ...     break
        forest
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        *,
        state: str | os.PathLike[str] | None = None,
        duration: float | None = None,
    ) -> None:
        self._folder = arguments.path("folder", folder)
        self._state = arguments.optional(arguments.path, "state", state)
        self._duration = arguments.optional(arguments.positive, "duration", duration)
        self._stopped = Event()
        self._ends_at = math.inf
        if self._folder.exists() and not self._folder.is_dir():
            raise RsedgeError(f"{self._folder} is not a folder, so it can't be watched. Give one.")

    def stop(self) -> None:
        """End the loop, from any thread."""
        self._stopped.set()

    def __iter__(self) -> Generator[Path, None, None]:
        with ExitStack() as resources:
            journal = None
            if self._state is not None:
                journal = resources.enter_context(lasting_journal(self._state, ""))
            for path, version in (file for batch in self.batches() for file in batch.items()):
                if self.is_over():
                    return
                if journal is None:
                    yield path
                elif not journal.is_finished(key := journal.key(version)):
                    yield path
                    journal.add(key, 0, None, is_last=True)

    # For the rest of rsedge.
    def is_over(self) -> bool:
        return self._stopped.is_set() or time.monotonic() > self._ends_at

    def batches(self, outputs: Collection[Path] = ()) -> Iterator[dict[Path, Version]]:
        self._ends_at = time.monotonic() + (self._duration or math.inf)
        if self._folder.is_dir():
            log.info("Watching %s.", self._folder)
        else:
            log.warning("Waiting for %s, as there is no such folder yet.", self._folder)
        scanner = _Scanner(self._folder, {path.resolve() for path in outputs})
        while not self.is_over():
            started = time.monotonic()
            batch = scanner.scan()
            pause = max((time.monotonic() - started) / _MOST_BUSY, _POLL)
            if batch:
                yield batch
            self._stopped.wait(min(started + pause, self._ends_at) - time.monotonic())


class _Scanner:
    def __init__(self, folder: Path, outputs: set[Path]) -> None:
        self._folder = folder
        self._outputs = outputs
        self._taken: dict[Path, Version] = {}
        self._waiting: dict[Version, float] = {}  # since when each has been as it is

    def scan(self) -> dict[Path, Version]:
        landed = {}
        waiting = {}

        def quiet_seconds(version: Version) -> float:
            waiting[version] = self._waiting.get(version, time.monotonic())
            return time.monotonic() - waiting[version]

        def is_landing(side: Path) -> bool:
            version = self._version(side)
            is_fresh = version is not None and quiet_seconds(version) < QUIET_SECONDS[True]
            return is_fresh or (version is not None and is_being_written(side))

        files = list(self._files())
        sides = defaultdict(list)
        for path in files:
            if path.suffix.lower() in _SIDE_SUFFIXES:
                sides[path.parent, path.stem.lower()].append(path)
        for path in (each for each in files if each.suffix.lower() in _SUFFIXES):
            with suppress(OSError):  # it has just been moved
                version = self._version(path)
                if version is None or self._taken.get(path) == version:
                    continue
                quiet = quiet_seconds(version)
                names = path.stem.lower(), path.name.lower()
                if any(is_landing(side) for name in names for side in sides[path.parent, name]):
                    continue
                if _is_ready(path, quiet) and self._version(path) == version:
                    self._taken[path] = version
                    if path.resolve() not in self._outputs:
                        landed[path] = version
        self._waiting = waiting
        return landed

    def _files(self) -> Iterator[Path]:
        try:
            yield from list_files(self._folder, [])
        except PermissionError:
            raise
        except OSError:  # a folder has just been moved, or its disk is away
            return

    def _version(self, path: Path) -> Version | None:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            return None
        return path.relative_to(self._folder).as_posix(), status.st_size, status.st_mtime_ns


def _is_ready(path: Path, quiet: float) -> bool:
    if quiet < QUIET_SECONDS[True] or is_being_written(path):
        return False
    return quiet >= QUIET_SECONDS[False] or quiet >= QUIET_SECONDS[looks_whole(path)]
