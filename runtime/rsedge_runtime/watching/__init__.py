"""The files that land in a folder, each once and only when it is whole."""

import math
import os
import time
from collections.abc import Collection, Generator, Iterator
from contextlib import ExitStack
from pathlib import Path
from threading import Event

from .. import arguments
from ..errors import RsedgeError
from ..progress import log
from ..storage.outputs.journal import lasting_journal
from .scanner import Scanner, Version

_POLL = 0.25  # seconds; polling also works on a network's disks, which send no events
_MOST_BUSY = 0.2  # the share of the time that is spent on looking


class WatchedFolder:
    """The images and videos in a folder and below it, and then each new one when it is whole.

    Iterate over it for their paths, or give it to `map_flight`. A file that changes comes again.
    A product or a multispectral capture comes once, as the file that stands for all of it.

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

    def batches(
        self, outputs: Collection[Path] = (), keep_photos: bool | None = None
    ) -> Iterator[dict[Path, Version]]:
        self._ends_at = time.monotonic() + (self._duration or math.inf)
        if self._folder.is_dir():
            log.info("Watching %s.", self._folder)
        else:
            log.warning("Waiting for %s, as there is no such folder yet.", self._folder)
        scanner = Scanner(self._folder, outputs, keep_photos)
        while not self.is_over():
            started = time.monotonic()
            batch = scanner.scan()
            pause = max((time.monotonic() - started) / _MOST_BUSY, _POLL)
            if batch:
                yield batch
            self._stopped.wait(min(started + pause, self._ends_at) - time.monotonic())
