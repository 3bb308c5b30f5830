"""What files and folders share on their way from a temporary name to their own."""

import os
import stat
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ...errors import RsedgeError
from ..files import holder_of

Inputs = Iterable[str | os.PathLike[str] | None]


def temp_path(target: Path) -> Path:
    target = target.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    return target.with_name(f".{target.name}.{os.urandom(4).hex()}.tmp")


def flush(file: Path) -> None:
    """Reach the disk before the rename does, or a power cut leaves an empty file by that name."""
    with file.open("r+b") as handle:
        os.fsync(handle.fileno())


def keep_permissions(old: Path, new: Path) -> None:
    """As far as this user and this file system allow."""
    with suppress(OSError):
        status = old.stat()
        for owner in (status.st_uid, -1):  # only root may give a file away
            with suppress(AttributeError, OSError):
                os.chown(new, owner, status.st_gid)
                break
        new.chmod(stat.S_IMODE(status.st_mode))


def refuse_inputs(replaced: Iterable[Path], inputs: Inputs) -> None:
    """Raise if a file that would be replaced is an input, by whatever name or link."""
    doomed = {identity: file for file in replaced if (identity := _identity(file))}
    for path in (Path(each) for each in (inputs if doomed else ()) if each is not None):
        if (identity := _identity(holder_of(path))) in doomed:
            raise RsedgeError(
                f"{doomed[identity]} is an input, and the output would replace it. "
                "Choose another name for the output."
            )


def already_exists(target: Path) -> RsedgeError:
    return RsedgeError(f"{target} already exists. Choose another name, or add `overwrite=True`.")


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None
