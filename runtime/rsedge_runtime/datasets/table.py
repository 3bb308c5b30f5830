"""A label table: which column is which, and each row's file and part of the split."""

import re
from collections.abc import Callable, Collection
from functools import cached_property
from pathlib import Path

from ..errors import RsedgeError, listing
from ..progress import log
from ..storage.tables import read_text
from . import headers
from .data import Data
from .layouts import read_cells
from .locating import Locator, has_image_suffix
from .scenes import PARTS, Dataset, Scene, Scenes, by_part

_PART_NAMES = PARTS | {"dev": "val", "eval": "val", "holdout": "test"}


def read_table(data: Data, labelled: Callable[["Table"], list[Scene]]) -> Dataset:
    """`labelled` makes a scene of each row."""
    table = Table(data, read_text(data.path, 10**9), Locator(data.path, data.images))
    return table.split(labelled(table))


def listed_scenes(data: Data) -> Scenes:
    """A table's images without their labels, which may be of any task or absent."""
    return read_table(data, lambda table: [Scene(path, None) for path in table.files]).scenes


class Table:
    """Its columns are counted from 0 here, and from 1 for users."""

    def __init__(self, data: Data, text: str, locator: Locator) -> None:
        self.path, self._data, self._locator = data.path, data, locator
        cells = read_cells(data.path, text, data.columns or (), locator.finds)
        self.header, self._rows = cells.header, cells.rows
        self.lines = [line for line, _ in self._rows]
        self.names = self.header or [str(n + 1) for n in range(len(self._rows[0][1]))]
        self.asked = [self._asked(name) for name in data.columns or ()]
        self.path_column, self.files = self._locate()
        self._split_column, self._parts = self._find_split()
        log.debug("%s: the images are in the column %s.", self.path, self.names[self.path_column])

    def column(self, index: int) -> list[str]:
        cells = [row[index] for _, row in self._rows]
        for line, cell in zip(self.lines, cells, strict=True):
            if "\n" in cell or "\r" in cell:
                raise self.error(
                    line,
                    "a cell runs over several lines. Look above for a quote that is never closed.",
                )
        return cells

    def named(self, names: Collection[str]) -> list[int]:
        """The columns whose plain names are among these."""
        return [n for n, name in enumerate(self.header or ()) if headers.plain(name) in names]

    def exactly(self, name: str) -> int | None:
        found = [n for n, x in enumerate(self.header or ()) if x.casefold() == name.casefold()]
        if len(found) > 1:
            raise RsedgeError(f"{self.path} has two columns named {name}. Rename or remove one.")
        return found[0] if found else None

    @cached_property
    def others(self) -> list[int]:
        """The columns that may hold labels: not the paths, the split, an index or an empty one."""
        taken = {self.path_column, self._split_column, *self.named(headers.PATHS)}
        taken |= {n for n in self.named(headers.INDICES | {"id"}) if self._is_index(n)}
        taken |= {0} if not self.header and len(self.names) > 2 and self._is_index(0) else set()
        columns = (n for n in range(len(self.names)) if n not in taken)
        return [n for n in columns if (self.header and self.header[n]) or self._values(n) != {""}]

    def error(self, line: int, message: str) -> RsedgeError:
        return RsedgeError(f"{self.path}, line {line}: {message}")

    def two_ways(self, what: str, columns: list[int]) -> RsedgeError:
        first = [] if what == "images" else [self.path_column]
        flags = (",".join(self._callable(n) for n in (*first, x)) for x in columns)
        return RsedgeError(
            f"{self.path} reads in two ways: its {what} may be in the column "
            f"{listing((self._callable(n) for n in columns), separator=' or ')}. "
            f"Add {listing((f'`columns={x}`' for x in flags), 3, ' or ')}."
        )

    def split(self, scenes: list[Scene]) -> Dataset:
        """A row that is given twice counts once."""
        seen: dict[Path, tuple[str, Scene]] = {}
        for line, part, scene in zip(self.lines, self._parts, scenes, strict=True):
            earlier_part, earlier = seen.setdefault(scene.path, (part, scene))
            if (earlier_part, earlier) != (part, scene):
                both = f"labelled both {earlier.label!r} and {scene.label!r}"
                both = (
                    both if earlier != scene else f"in both the {earlier_part} and the {part} set"
                )
                raise self.error(line, f"{scene.path.name} is {both}. Remove one of the two rows.")
        return by_part(seen.values())

    def _callable(self, index: int) -> str:
        """What `columns` can call it."""
        name = self.names[index]
        is_clear = re.fullmatch(r"[^\W\d]\w*", name) and self.names.count(name) == 1
        return name if is_clear else str(index + 1)

    def _values(self, index: int) -> set[str]:
        return {row[index] for _, row in self._rows}

    def _is_index(self, index: int) -> bool:
        values = self._values(index)
        return all(map(str.isdecimal, values)) and len(values) > len(self._rows) / 2

    def _asked(self, name: str) -> int:
        if (index := self.exactly(name)) is not None:
            return index
        if re.fullmatch(r"[0-9]{1,5}", name) and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        raise RsedgeError(
            f"{self.path} has no column {name}. Give `columns` some of {listing(self.names, 20)}."
        )

    def _locate(self) -> tuple[int, list[Path]]:
        """Of several columns that may name the images, those count whose files are there."""
        found, errors = dict[tuple[Path, ...], int](), []
        for index in self._path_candidates():
            rows = zip(self.lines, self.column(index), (row for _, row in self._rows), strict=True)
            try:
                found.setdefault(tuple(self._locator.locate_all(rows)), index)
            except RsedgeError as error:
                errors.append(error)
        if len(found) > 1:
            raise self.two_ways("images", list(found.values()))
        if not found:
            raise errors[0] if errors else self.two_ways("images", list(range(len(self.names))))
        ((files, index),) = found.items()
        return index, list(files)

    def _path_candidates(self) -> list[int]:
        if self.asked:
            return self.asked[:1]
        if (exact := self.exactly("path")) is not None and self.exactly("label") is not None:
            return [exact]
        first = self._rows[0][1]
        with_suffix = [n for n, cell in enumerate(first) if has_image_suffix(cell)]
        if named := self.named(headers.PATHS):
            return [n for n in named if n in with_suffix] or named
        return (
            with_suffix
            or self.named(headers.WEAK_PATHS)
            or [n for n, cell in enumerate(first) if self._locator.finds(cell)]
            or [0]
        )

    def _find_split(self) -> tuple[int | None, list[str]]:
        known = headers.SPLITS | headers.WEAK_SPLITS | headers.FLAGS.keys()
        columns = self.named(known) if self.header else list(range(1, len(self.names)))
        found = {}
        for index in self.asked[2:] or [n for n in columns if n not in self.asked]:
            parts = self._parts_in(index)
            is_meant = bool(self.asked[2:]) or headers.plain(self.names[index]) in headers.SPLITS
            if None not in parts:
                found[index] = list(map(str, parts))
            elif is_meant and (any(parts) or self.asked[2:]) and self._data.keeps_split:
                at = parts.index(None)
                cell = f"{self.names[index]} is {self._rows[at][1][index]!r}"
                raise self.error(self.lines[at], f"{cell}. Write train, val or test.")
            elif is_meant and self._data.keeps_split:
                log.warning(
                    "%s: %s doesn't say train, val or test, so it is ignored.",
                    self.path,
                    self.names[index],
                )
        if not found or not self._data.keeps_split:
            return next(iter(found), None), ["train"] * len(self.lines)
        if len(set(map(tuple, found.values()))) > 1:
            raise RsedgeError(
                f"{self.path} has a split in each of {listing(self.names[n] for n in found)}. "
                "Add `columns` with the names of the paths' column, the labels' and the split's."
            )
        return next(iter(found.items()))

    def _parts_in(self, index: int) -> list[str | None]:
        cells = [row[index] for _, row in self._rows]
        if flag := headers.FLAGS.get(headers.plain(self.names[index])):
            return [None if (x := headers.mark(cell)) is None else flag[not x] for cell in cells]
        return [_PART_NAMES.get(cell.casefold()) for cell in cells]
