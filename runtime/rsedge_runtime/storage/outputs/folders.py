"""Output folders that appear whole or not at all, and keep what the user has put in them."""

import ctypes
import os
import shutil
import stat
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import count
from pathlib import Path

from ...errors import RsedgeError, join_names
from ...progress import log
from .inventories import (
    INVENTORY,
    Inventory,
    as_of,
    as_they_are,
    entries_below,
    is_as_written,
    read_inventory,
    write_inventory,
)
from .naming import require_folder_name
from .staging import Inputs, already_exists, flush, keep_permissions, refuse_inputs, temp_path

_AT_FDCWD = -100
_RENAME_EXCHANGE = 2


def _nothing(_folder: Path) -> Inventory:
    return {}


@dataclass(frozen=True)
class FolderKind:
    """A kind of output folder. Replacing one deletes only what is still as rsedge wrote it.

    The user's files stay where they are, but for one that is in the new output's way or would be
    taken for a part of it. That gets "kept-" before its name.
    """

    noun: str
    markers: tuple[str, ...]  # a folder that has all of these is of this kind
    # What rsedge wrote in one that has no inventory file.
    recognise: Callable[[Path], Inventory] = _nothing
    writes_inventory: bool = True  # not where the folder's own records have the checksums
    edits_stay: bool = False  # whether an edited file of the old output suits the new one
    derived: tuple[str, ...] = ()  # patterns of what other programs make of the old output

    def check(self, target: Path, overwrite: bool, inputs: Inputs = ()) -> None:
        """Raise unless a new folder of this kind may take the place of `target`."""
        if target.resolve() == Path.cwd().resolve():
            raise RsedgeError(f"The {self.noun} can't be the current folder. Name a new folder.")
        require_folder_name(target, f"a {self.noun} is a folder")
        if not target.exists() or (target.is_dir() and not any(target.iterdir())):
            return
        if not self.matches(target):
            raise RsedgeError(
                f"{target} exists and is not an rsedge {self.noun}, so rsedge won't replace it. "
                "Choose another name."
            )
        if inputs := list(inputs):
            refuse_inputs(self.own_files(target), inputs)
        if not overwrite:
            raise already_exists(target)

    def matches(self, folder: Path) -> bool:
        return all((folder / marker).exists() for marker in self.markers)

    def inventory(self, folder: Path) -> Inventory:
        if not folder.is_dir():
            return {}
        return read_inventory(folder) or self.recognise(folder)

    def own_files(self, folder: Path) -> Iterator[Path]:
        """Those in it that rsedge wrote, also if they have been edited since."""
        if inventory := self.inventory(folder):
            names = (x for x in entries_below(folder) if x in inventory and x != INVENTORY)
            yield from (folder / name for name in names)

    @contextmanager
    def create(self, target: Path, overwrite: bool, inputs: Inputs = ()) -> Iterator[Path]:
        """Yield a folder to fill, which takes the place of `target` if the block succeeds."""
        self.check(target, overwrite, inputs)
        staging = temp_path(target)
        try:
            staging.mkdir(0o700 if target.exists() else 0o777)
            yield staging
            self._publish(staging, target, overwrite)
        finally:
            shutil.rmtree(staging, ignore_errors=True)

    def remove(self, folder: Path) -> None:
        """Delete what rsedge wrote in it, and the folders which that leaves empty."""
        inventory = self.inventory(folder)
        names = [x for x in entries_below(folder) if is_as_written(folder, x, inventory)]
        # Without its markers, what a kill leaves behind doesn't pass for a whole folder.
        for name in sorted(names, key=lambda x: (x not in self.markers, x == INVENTORY)):
            (folder / name).unlink()
            with suppress(OSError):  # it isn't empty yet
                for parent in Path(name).parents:
                    (folder / parent).rmdir()

    def _publish(self, staging: Path, target: Path, overwrite: bool) -> None:
        """Move a finished folder to `target`, which must be on the same file system."""
        self.check(target, overwrite)
        place = target.resolve()
        new = as_they_are(staging, (x for x in entries_below(staging) if x != INVENTORY))
        if self.writes_inventory:
            write_inventory(staging, new)
        for file in staging.rglob("*"):
            if file.is_file():
                flush(file)
        if not place.exists():
            staging.rename(place)
            return
        for each in (*staging.rglob("*"), staging):
            if (old := place / each.relative_to(staging)).is_dir() == each.is_dir():
                keep_permissions(old, each)
        # The user's own files are in both folders before either moves, so no kill can strand them.
        renamed = self._carry_over(place, staging, new)
        shutil.rmtree(_exchange(staging, place))
        _tell_of(target, renamed)

    def _carry_over(self, target: Path, staging: Path, new: Inventory) -> dict[str, str]:
        """Put the user's files in the new folder. Returns the new names of those that need one."""
        old = self.inventory(target)
        renamed = dict[str, str]()
        for name in entries_below(target):
            if is_as_written(target, name, old) or is_as_written(target, name, new):
                continue
            source = target / name
            copy = staging / name
            if _is_folder(source) and copy.is_dir():
                continue
            is_stale = name in old and not self.edits_stay
            is_stale |= any(fnmatchcase(name, pattern) for pattern in self.derived)
            blocked = [x for x in Path(name).parents if (staging / x).is_file()]
            if is_stale or blocked or os.path.lexists(copy):
                moved = blocked[0] if blocked else Path(name)
                if str(moved) not in renamed:
                    renamed[str(moved)] = str(_free_name(moved, target, staging))
                copy = staging / renamed[str(moved)] / Path(name).relative_to(moved)
            _duplicate(source, copy)
        return renamed


@contextmanager
def rewriting(folder: Path, names: Sequence[str]) -> Iterator[None]:
    """For a block that writes these files where they are, the last of them last."""
    old = read_inventory(folder) or as_of(folder, names, names[-1])
    theirs = [x for x in names if os.path.lexists(folder / x) and not is_as_written(folder, x, old)]
    _tell_of(folder, {name: _rename(folder, name) for name in theirs})
    try:
        yield
    finally:
        if folder.is_dir():
            write_inventory(folder, old | as_they_are(folder, names))


def set_aside(file: Path) -> None:
    """Make room for an output, where a file that rsedge didn't write has its name."""
    _tell_of(file.parent, {file.name: _rename(file.parent, file.name)})


def _rename(folder: Path, name: str) -> str:
    free = _free_name(Path(name), folder)
    (folder / name).rename(folder / free)
    return str(free)


def _free_name(name: Path, *folders: Path) -> Path:
    prefixes = ("kept-" if number == 1 else f"kept-{number}-" for number in count(1))
    names = (name.with_name(prefix + name.name) for prefix in prefixes)
    return next(x for x in names if not any(os.path.lexists(folder / x) for folder in folders))


def _tell_of(folder: Path, renamed: Mapping[str, str]) -> None:
    if renamed:
        log.warning(
            "%s held files that were not as rsedge wrote them. They are kept: %s.",
            folder,
            join_names(f"{old} as {new}" for old, new in renamed.items()),
        )


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not path.is_symlink()


def _duplicate(source: Path, copy: Path) -> None:
    """A file, a link or an empty folder, by a hard link where the file system has them."""
    if not copy.parent.exists():
        _duplicate(source.parent, copy.parent)
    if _is_folder(source):
        copy.mkdir()
        keep_permissions(source, copy)
        copy.chmod(copy.stat().st_mode | stat.S_IRWXU)  # or nothing could be put in it
        return
    try:
        os.link(source, copy, follow_symlinks=False)
    except (NotImplementedError, OSError):
        shutil.copy2(source, copy, follow_symlinks=False)


def _exchange(new: Path, target: Path) -> Path:
    """Put a folder in another's place, in one step on Linux. Returns where the old one is now."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    if rename and rename(_AT_FDCWD, bytes(new), _AT_FDCWD, bytes(target), _RENAME_EXCHANGE) == 0:
        return new
    previous = target.rename(temp_path(target))
    try:
        new.rename(target)
    except BaseException:
        previous.rename(target)
        raise
    return previous
