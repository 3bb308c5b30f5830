"""Finding and opening files, on disk or inside an archive."""

import errno
import io
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import BinaryIO

from ..errors import RsedgeError
from .archives import open_archive, split_at_archive

_LITTER = ("__MACOSX", "@eaDir", "$RECYCLE.BIN", "System Volume Information", "lost+found")
_UNDECODED = re.compile("[\\ud800-\\udfff]")  # how Python keeps the bytes of such a name


def is_container(path: Path) -> bool:
    """Whether this is a folder, an archive, or a folder inside an archive."""
    if path.is_dir():
        return True
    if (found := split_at_archive(path)) is None:
        return False
    archive, inner = found
    return not inner or open_archive(archive).has_folder(inner)


def is_file(path: Path) -> bool:
    if path.is_file():
        return True
    found = split_at_archive(path)
    return found is not None and found[1] in open_archive(found[0]).members


def open_binary(path: Path | str) -> BinaryIO:
    try:
        return open(path, "rb")  # noqa: PTH123  # a Path for every image costs a tenth of a decode
    except (FileNotFoundError, NotADirectoryError):
        found = split_at_archive(Path(path))
        if found is None or found[1] not in open_archive(found[0]).members:
            raise FileNotFoundError(errno.ENOENT, "No such file", str(path)) from None
    return io.BytesIO(open_archive(found[0]).read(found[1]))


def holder_of(path: Path) -> Path:
    """The file on disk: the path itself, or the archive that it leads into."""
    return path if os.path.exists(path) else (split_at_archive(path) or (path,))[0]  # noqa: PTH110


def is_unicode(name: str, path: Path | None = None) -> bool:
    """Whether a name, from this path, is text and not the bytes of an unknown code page."""
    if _UNDECODED.search(name):
        return False
    found = None if path is None or name.isascii() else split_at_archive(path)
    return found is None or found[1] not in open_archive(found[0]).not_unicode


def list_files(container: Path, closed: list[Path] | None = None) -> Iterator[Path]:
    """Every file below a folder or archive, in the order of their names, without system litter.

    A folder that this user may not open is an error, unless there is a list `closed` to add it to.
    """
    found = None if container.is_dir() else split_at_archive(container)
    if found is None:
        yield from _walk(container, frozenset(), closed)
        return
    archive, inner = found
    for member in sorted(PurePosixPath(x).parts for x in open_archive(archive).below(inner)):
        if not any(map(_is_litter, member)):
            yield archive.joinpath(*member)


def _is_litter(name: str) -> bool:
    return name.startswith(".") or name in _LITTER


def _walk(folder: Path, above: frozenset[Path], closed: list[Path] | None) -> Iterator[Path]:
    real = folder.resolve()
    if real in above:  # links are followed, but not in a circle
        return
    try:
        with os.scandir(folder) as entries:
            names = sorted((entry.name, entry.is_dir()) for entry in entries)
    except PermissionError:
        if not above:
            raise
        if closed is None:
            raise RsedgeError(
                f"This user may not open {folder}, so any images in it would be missed. Get "
                "permission to read it, move it away, or give a folder that doesn't hold it."
            ) from None
        closed.append(folder)
        return
    for name, is_folder in names:
        if _is_litter(name):
            continue
        if is_folder:
            yield from _walk(folder / name, above | {real}, closed)
        else:
            yield folder / name
