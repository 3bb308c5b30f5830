"""The finished rows of a long job, kept beside its output until that is whole.

Each is a line of JSON, with the key of its input, its number among that input's rows, and a
checksum. So a line that a kill or a full disk has torn, or that came twice, does no harm.
"""

import glob
import hashlib
import json
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

from ...errors import RsedgeError
from ...progress import log

Row = dict[str, object]

MOST_LINE_BYTES = 2**24
_TAG = "[0-9a-f]" * 8
_CHECKSUM = b', "crc32": '


class Journal:
    """It answers for the rows of earlier runs, and stores those of this one."""

    def __init__(self, file: BinaryIO, recipe: str) -> None:
        self._file = file
        self._recipe = _digest(recipe)  # it may be long, and is in every key
        self._offsets: dict[str, list[int]] = {}
        self._finished = set[str]()
        self.rows = 0
        self._index()

    def key(self, description: object) -> str:
        """Of an input, by all that decides its rows."""
        return _digest(ascii([self._recipe, description]))[:32]

    def is_finished(self, key: str) -> bool:
        return key in self._finished

    def earlier_rows(self, key: str) -> Iterator[Row]:
        for offset in self._offsets.get(key, ()):
            self._file.seek(offset)
            yield json.loads(self._file.readline())["row"]

    def finished_rows(self) -> Iterator[Row]:
        """Of every input that earlier runs have finished, in their order."""
        for key in filter(self.is_finished, self._offsets):
            yield from self.earlier_rows(key)

    def add(self, key: str, number: int, row: Row | None, is_last: bool) -> None:
        """With no `row`, it only says that the input has no more."""
        entry = {"row": row, "input": key, "number": number, "is_last": is_last}
        self._append(_sealed(json.dumps(entry).encode()[:-1]))
        if row is not None:
            self.rows += 1

    def _append(self, content: bytes) -> None:
        # Past Python's buffer, so that a kill loses nothing. The seek empties that buffer, whose
        # next refill would otherwise go on from where this write ends.
        self._file.seek(0, os.SEEK_END)
        while content:
            content = content[os.write(self._file.fileno(), content) :]

    def _index(self) -> None:
        self._file.seek(0)
        line = b"\n"
        for line in iter(partial(self._file.readline, MOST_LINE_BYTES), b""):
            if line != _sealed(line.rpartition(_CHECKSUM)[0]):
                continue
            entry = json.loads(line)
            offsets = self._offsets.setdefault(entry["input"], [])
            if entry["number"] != len(offsets):
                continue
            if entry["row"] is not None:
                offsets.append(self._file.tell() - len(line))
                self.rows += 1
            if entry["is_last"]:
                self._finished.add(entry["input"])
        if not line.endswith(b"\n"):
            self._append(b"\n")


def _sealed(start: bytes) -> bytes:
    return b"%s%s%d}\n" % (start, _CHECKSUM, zlib.crc32(start))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()


@contextmanager
def journal_for(target: Path, recipe: str) -> Iterator[Journal]:
    """The journal of this output and recipe. It stays only if the block fails and it has rows.

    Each recipe has a file of its own, so a mistyped command doesn't cost the rows of another.
    """
    target = target.resolve()
    path = target.with_name(f"{target.name}.{_digest(recipe)[:8]}.partial")
    mode = 0o600 if target.exists() else 0o666  # what it is to replace may be private
    with open(path, "a+b", opener=partial(os.open, mode=mode)) as file:
        journal = Journal(file, recipe)
        if journal.rows:
            log.info("Going on from the %d rows in %s.", journal.rows, path)
        try:
            yield journal
        except BaseException:
            file.close()
            _keep(path, journal.rows)
            raise
    _remove_leftovers(target)


@contextmanager
def lasting_journal(path: Path, recipe: str) -> Iterator[Journal]:
    """For a job that is never finished. It stays unless it is empty."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a+b") as file:
        _lock(file, path)
        try:
            yield Journal(file, recipe)
        finally:
            with suppress(OSError):
                if not path.stat().st_size:
                    path.unlink()


def _lock(file: BinaryIO, path: Path) -> None:
    with suppress(ImportError, OSError):  # where there are no locks
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise RsedgeError(f"Another run is using {path}. Stop that one first.") from None


def _keep(path: Path, rows: int) -> None:
    with suppress(OSError):  # the terminal or the disk may be what has gone
        if rows:
            log.warning("%d finished rows are in %s. The same command goes on.", rows, path)
        else:
            path.unlink()


def _remove_leftovers(target: Path) -> None:
    """Every journal of it, and what runs that were killed had begun to write."""
    name = glob.escape(target.name)
    for pattern in (f"{name}.{_TAG}.partial", f".{name}.{_TAG}.tmp"):
        for leftover in target.parent.glob(pattern):
            with suppress(OSError):
                leftover.unlink()
