"""From a table's cell to the file that it means, wherever the table was written."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from ...errors import RsedgeError, join_names
from ...imagery.finding import IMAGE_SUFFIXES, band_files, is_product
from ...redaction import redact_path
from ...storage.files import is_container, is_file, list_files
from ..dataset import canonical
from .addresses import Parts, as_uploaded, spellings, without_file_scheme


class Locator:
    """Finds one table's files, below `images` or else around the table."""

    def __init__(self, table: Path, images: Path | None) -> None:
        if images is not None and not is_container(images):
            raise RsedgeError(f"There is no folder {images}. Correct `images`.")
        self._table = table
        self._root = images or table.parent
        self._is_confined = bool(images)
        self._closed: list[Path] = []  # the folders that this user may not open

    def finds(self, cell: str) -> bool:
        """Whether a cell may be an image's name."""
        return any(has_image_suffix(x[-1]) for x in spellings(cell) if x) or self._is_indexed(cell)

    def has(self, cell: str) -> bool:
        """Whether there is an image of a cell's name."""
        return self._in_place(cell) is not None or self._is_indexed(cell)

    def locate_all(self, rows: Iterable[tuple[str, str, Sequence[str]]]) -> list[Path]:
        """Each row has its place, its name, and other cells that may name the image's folders."""
        found = []
        moves = _Moves()
        cells = dict[Path, str]()
        for place, cell, hints in rows:
            try:
                if (path := self._in_place(cell)) is not None:
                    moves.add((), self._root)
                else:
                    path = self._search(cell, hints, moves)
                    if (other := cells.setdefault(path, cell)) != cell:
                        raise RsedgeError(
                            f"{_shown(cell)} and {_shown(other)} would both be {path}"
                        )
            except RsedgeError as error:
                raise RsedgeError(
                    f"{self._table}, {place}: {str(error) or f'there is no file {_shown(cell)}'}. "
                    f"Correct the path, which starts at {self._root.absolute()} if it is relative, "
                    "or give the images' folder as `images`."
                ) from None
            found.append(path)
        return found

    def _is_indexed(self, cell: str) -> bool:
        return any(_folded(parts[-1]) in self._index for parts in spellings(cell) if parts)

    def _in_place(self, cell: str) -> Path | None:
        cell = without_file_scheme(cell)
        slashed = cell.replace("\\", "/")
        for path in (
            self._root / x for x in dict.fromkeys((cell, slashed, canonical(slashed))) if x
        ):
            is_allowed = not self._is_confined or path.is_relative_to(self._root)
            if is_allowed and _is_file(path):
                return path
        return None

    def _search(self, cell: str, hints: Sequence[str], moves: "_Moves") -> Path:
        each = [parts for parts in spellings(cell) if parts]
        if not each:
            raise RsedgeError
        if moved := next(filter(None, map(moves.follow, each)), None):
            return moved
        parts = next((x for x in each if _folded(x[-1]) in self._index), each[0])
        namesakes = self._index.get(_folded(parts[-1]), _NO_FILES).sharing(parts[:-1])
        path = None
        if not namesakes.paths or namesakes.depth < min(len(parts) - 1, 1):
            path = self._around(parts)
        if path is None and self._closed and not namesakes.depth:
            raise RsedgeError(
                f"{_shown(cell)} may be in {join_names(self._closed, 3)}, "
                "which this user may not open"
            )
        path = path or namesakes.best(parts[-1], [*hints, self._table.stem])
        if (kept := _common(parts, path)) < len(parts):
            if not self._is_confined and _is_folder(self._root.joinpath(*parts[:-1])):
                raise RsedgeError  # its own folder is here, so the file is missing and not moved
            moves.add(parts[:-kept], Path(*path.absolute().parts[:-kept]))
        return path

    def _around(self, parts: Parts) -> Path | None:
        """The nearest that has the end of the path: a run finds data that has moved with it."""
        start = Path(os.path.normpath(self._root.absolute()))
        for base in (start,) if self._is_confined else (start, *start.parents):
            shortest = 1 if base == start else 2
            for first in range(len(parts) - shortest + 1):
                if _is_file(path := base.joinpath(*parts[first:])) or _is_bands(path):
                    return path
        return None

    @cached_property
    def _index(self) -> dict[str, "_Namesakes"]:
        """The images by their names, in any case, with and without their extensions."""
        files = defaultdict(list)
        uploads = defaultdict(list)
        for file in list_files(self._root, self._closed):
            if has_image_suffix(file.name):
                name = _folded(file.name)
                files[name].append(file)
                files[_folded(file.stem)].append(file)
                if (uploaded := as_uploaded(name)) != name:
                    uploads[uploaded].append(file)
        top = len(self._root.parts)
        return {name: _Namesakes(paths, top) for name, paths in (uploads | files).items()}


class _Namesakes:
    """Images of one name, indexed by their folders, as each class may have a `001.jpg`."""

    def __init__(self, paths: list[Path], top: int, depth: int = 0) -> None:
        self.paths = paths
        self.depth = depth  # how many of their nearest folders have one name too
        self._top = top  # how many parts of each path are above the search

    def sharing(self, folders: Parts) -> "_Namesakes":
        """Those whose paths end in the most of these folders."""
        found = self
        for name in reversed(folders):
            if (nearer := found._by_next_folder.get(_folded(name))) is None:
                break
            found = nearer
        return found

    def best(self, name: str, hints: Sequence[str]) -> Path:
        """The one whose folders have the most of the hints as their names."""
        matches = self.paths
        if len(matches) > 1:
            matches = self._hinted(hints) or matches
            matches = [path for path in matches if name in (path.name, path.stem)] or matches
        if len(matches) != 1:
            raise RsedgeError(
                f"{name!r} may be {join_names(matches, 3, ' or ')}" if matches else ""
            )
        return matches[0]

    def _hinted(self, hints: Sequence[str]) -> list[Path]:
        groups = [self._by_folder[x] for x in set(map(_folded, hints)) if x in self._by_folder]
        if not groups:
            return []
        groups.sort(key=len)
        if in_all := [path for path in groups[0] if all(path in group for group in groups)]:
            return sorted(in_all)
        counts = Counter(path for group in groups for path in group)
        most = max(counts.values())
        return sorted(path for path, count in counts.items() if count == most)

    @cached_property
    def _by_folder(self) -> dict[str, set[Path]]:
        found = defaultdict(set)
        for path in self.paths:
            for folder in path.parts[self._top : -1]:
                found[_folded(folder)].add(path)
        return dict(found)

    @cached_property
    def _by_next_folder(self) -> dict[str, "_Namesakes"]:
        found = defaultdict(list)
        for path in self.paths:
            if len(parts := path.absolute().parts) > self.depth + 1:
                found[_folded(parts[-self.depth - 2])].append(path)
        return {name: _Namesakes(x, self._top, self.depth + 1) for name, x in found.items()}


_NO_FILES = _Namesakes([], 0)


class _Moves:
    """A folder has moved as a whole. A file that went another way is another file."""

    def __init__(self) -> None:
        self._new: dict[Parts, Path] = {}
        self._above: set[Parts] = set()  # the folders that have moved, and those that hold them

    def add(self, old: Parts, new: Path) -> None:
        if self._new.get(old) == new:
            return
        holders = [old[:length] for length in range(len(old) + 1)]
        if old in self._above or any(folder in self._new for folder in holders):
            raise RsedgeError(
                "this file and those above it are not in the same place, so some are missing"
            )
        self._new[old] = new
        self._above.update(holders)

    def follow(self, parts: Parts) -> Path | None:
        for length in range(1, len(parts)):
            new = self._new.get(parts[:length])
            if new is not None and _is_file(path := new.joinpath(*parts[length:])):
                return path
        return None


def has_image_suffix(cell: str) -> bool:
    return cell.lower().endswith(IMAGE_SUFFIXES)


def _shown(cell: str) -> str:
    return repr(redact_path(cell)[:300])


def _folded(name: str) -> str:
    return canonical(name).casefold()


def _common(parts: Parts, path: Path) -> int:
    """How many of their last parts agree, given that the names do."""
    pairs = zip(parts[-2::-1], path.absolute().parts[-2::-1], strict=False)
    agreeing = [_folded(ours) == _folded(theirs) for ours, theirs in pairs]
    return 1 + [*agreeing, False].index(False)


def _is_file(path: Path) -> bool:
    with suppress(OSError, ValueError):  # a cell may be too long for a name, or hold anything
        return is_file(path)
    return False


def _is_folder(path: Path) -> bool:
    with suppress(OSError, ValueError):
        return is_container(path)
    return False


def _is_bands(path: Path) -> bool:
    return _is_folder(path) and (len(band_files(path)) > 1 or is_product(path))
