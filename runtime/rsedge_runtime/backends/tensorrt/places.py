"""Where engines are kept: in their bundle, or if that is read-only in a cache."""

import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ...bundle import ENGINES, Bundle


def engine_folders(bundle: Bundle) -> Iterator[Path]:
    """In the order in which they are tried. None need exist yet."""
    if not bundle.is_replaced:  # or its engines would displace those of its successor
        yield bundle.path / ENGINES
    own = Path(ENGINES, bundle.engine_key)
    if chosen := os.environ.get("RSEDGE_CACHE"):
        yield Path(chosen) / own
        return
    with suppress(KeyError, RuntimeError):  # a service's user may have no home
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "rsedge") / own
    with suppress(OSError):
        if _is_private(folder := _temporary()) or not os.path.lexists(folder):
            yield folder / own


def make_folder(folder: Path) -> None:
    """Raises OSError if it can't be made, or only where another user could plant an engine."""
    with suppress(FileNotFoundError):  # there is no temporary folder
        if (temporary := _temporary()) in folder.parents:
            temporary.mkdir(0o700, exist_ok=True)
            if not _is_private(temporary):
                raise PermissionError(f"{temporary} is open to other users")
    folder.mkdir(parents=True, exist_ok=True)


def _temporary() -> Path:
    return Path(tempfile.gettempdir(), f"rsedge-{os.getuid() if hasattr(os, 'getuid') else 0}")


def _is_private(folder: Path) -> bool:
    """An engine is code."""
    if not hasattr(os, "getuid"):  # Windows gives each user a temporary folder
        return True
    with suppress(OSError):
        found = folder.lstat()
        return (
            stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o22
        )
    return False
