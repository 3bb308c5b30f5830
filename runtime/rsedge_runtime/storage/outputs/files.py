"""Output files that appear whole or not at all, and replace nothing unasked and no input."""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from ...errors import RsedgeError
from .staging import Inputs, already_exists, flush, keep_permissions, refuse_inputs, temp_path

_DESCRIPTOR = re.compile(r"/(?:dev|proc/\d+(?:/task/\d+)?)/fd/(\d+)")
_MOST_LINKS = 40


@contextmanager
def new_file(target: Path, overwrite: bool, inputs: Inputs = ()) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of `target` if the block succeeds.

    A stream, such as /dev/stdout or a pipe, is sent the content then.
    """
    if target.is_dir():
        raise RsedgeError(f"{target} is a folder. Give the name of a file.")
    if is_stream(target):
        import tempfile  # slow to import

        with tempfile.TemporaryDirectory(prefix="rsedge-") as folder:
            (staging := Path(folder, target.name)).touch()
            yield staging
            with staging.open("rb") as content, os.fdopen(_open_stream(target), "wb") as stream:
                shutil.copyfileobj(content, stream)
        return
    refuse_inputs([target], inputs)
    if target.exists() and not overwrite:
        raise already_exists(target)
    staging = temp_path(target)
    try:
        # Fails now, not after the work, where nothing can be written. What replaces a file is
        # private until it has that file's permissions.
        staging.touch(0o600 if target.exists() else 0o666)
        yield staging
        if target.exists() and not overwrite:
            raise already_exists(target)
        flush(staging)
        keep_permissions(target, staging)
        staging.replace(target.resolve())
    finally:
        staging.unlink(missing_ok=True)


@contextmanager
def new_text(target: Path, overwrite: bool, inputs: Inputs = ()) -> Iterator[TextIO]:
    """As `new_file`, but open, and a stream gets each line as it is written."""
    if is_stream(target):
        with os.fdopen(_open_stream(target), "w", 1, "utf-8", "surrogateescape") as stream:
            yield stream
        return
    with (
        new_file(target, overwrite, inputs) as staging,
        staging.open("w", encoding="utf-8", errors="surrogateescape") as file,
    ):
        yield file


def is_stream(target: Path) -> bool:
    """Whether it is a pipe, a device or a file that this process was given open."""
    special = target.exists() and not target.is_file() and not target.is_dir()
    return special or _descriptor(target) is not None


def _open_stream(target: Path) -> int:
    # Opened again by its name, the file behind /dev/stdout would lose its place or its content.
    descriptor = _descriptor(target)
    return os.open(target, os.O_WRONLY) if descriptor is None else os.dup(descriptor)


def _descriptor(target: Path) -> int | None:
    for _ in range(_MOST_LINKS):
        target = Path(os.path.realpath(target.parent), target.name)
        if found := _DESCRIPTOR.fullmatch(target.as_posix()):
            return int(found[1])
        if not target.is_symlink():
            break
        target = target.parent / target.readlink()
    return None
