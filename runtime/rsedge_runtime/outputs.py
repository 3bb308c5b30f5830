"""Outputs that appear whole or not at all, and replace nothing unasked."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path

from .errors import RsedgeError


@contextmanager
def new_file(target: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of `target` if the block succeeds."""
    if target.is_dir():
        raise RsedgeError(f"{target} is a folder. Give the name of a file.")
    if target.exists() and not target.is_file():  # /dev/stdout or a pipe: nothing to replace
        yield target
        return
    if target.exists() and not overwrite:
        raise _exists(target)
    staging = _beside(target)
    try:
        staging.touch()  # fails now, not after the work, where nothing can be written
        yield staging
        if target.exists() and not overwrite:
            raise _exists(target)
        _flush(staging)
        staging.replace(target.resolve())
    finally:
        staging.unlink(missing_ok=True)


@dataclass(frozen=True)
class FolderKind:
    """A kind of output folder. Replacing one keeps whatever else the user has put in it."""

    noun: str
    markers: tuple[str, ...]  # a folder that has all of these is of this kind
    owned: tuple[str, ...]  # patterns of the other entries that rsedge writes

    def check(self, target: Path, overwrite: bool) -> None:
        """Raise unless a new folder of this kind may take the place of `target`."""
        if target.resolve() == Path.cwd().resolve():
            raise RsedgeError(f"The {self.noun} can't be the current folder. Name a new folder.")
        if not target.exists() or (target.is_dir() and not any(target.iterdir())):
            return
        if not self.matches(target):
            raise RsedgeError(
                f"{target} exists and is not an rsedge {self.noun}, so rsedge won't replace it. "
                "Choose another name."
            )
        if not overwrite:
            raise _exists(target)

    def matches(self, folder: Path) -> bool:
        return all(any(folder.glob(marker)) for marker in self.markers)

    @contextmanager
    def create(self, target: Path, overwrite: bool) -> Iterator[Path]:
        """Yield a folder to fill, which takes the place of `target` if the block succeeds."""
        self.check(target, overwrite)
        staging = _beside(target)
        staging.mkdir()
        try:
            yield staging
            self.publish(staging, target, overwrite)
        finally:
            shutil.rmtree(staging, ignore_errors=True)

    def publish(self, staging: Path, target: Path, overwrite: bool) -> None:
        """Move a finished folder to `target`, which must be on the same file system."""
        self.check(target, overwrite)
        target = target.resolve()
        for file in staging.iterdir():
            if file.is_file():
                _flush(file)
        if not target.exists():
            staging.rename(target)
            return
        previous = target.rename(_beside(target))
        try:
            staging.rename(target)
        except BaseException:
            previous.rename(target)
            raise
        for entry in previous.iterdir():
            if not any(fnmatch(entry.name, pattern) for pattern in self.markers + self.owned):
                entry.rename(target / entry.name)
        shutil.rmtree(previous)


def _exists(target: Path) -> RsedgeError:
    return RsedgeError(f"{target} already exists. Choose another name, or add --overwrite.")


def _beside(target: Path) -> Path:
    target = target.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    return target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")


def _flush(file: Path) -> None:
    """Reach the disk before the rename does, or a power cut leaves an empty file by that name."""
    with file.open("r+b") as handle:
        os.fsync(handle.fileno())
