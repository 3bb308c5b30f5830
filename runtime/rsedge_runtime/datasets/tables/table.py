"""A label table: which column is which, and each row's file and part of the split."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from ...errors import RsedgeError, join_names
from ...progress import log
from ...redaction import redact_path
from ...storage.tables import has_controls, read_text
from ..data import Data
from ..dataset import Dataset, Scene, Scenes, by_part, canonical
from ..folders import is_level
from . import headers, split_column
from .locating import Locator, has_image_suffix
from .parsing import label_studio
from .parsing.cells import is_object, listed_names
from .parsing.layouts import read_cells
from .split_column import SplitColumn

ONE_HOT = "one-hot"  # in `columns`, for all the columns of 0 and 1
_MOST_BYTES = 10**9
_BREAK = re.compile(r"[\r\n]")


class NoLabelsError(RsedgeError):
    """None of a table's columns is known to hold labels."""


def read_table(data: Data, labelled: Callable[["Table"], list[Scene]]) -> Dataset:
    """`labelled` makes a scene of each row."""
    table = Table(data)
    return table.split(labelled(table))


def listed_scenes(data: Data) -> Scenes:
    """A table's images without their labels, which may be of any task or absent."""
    table = Table(replace(data, keeps_split=False), has_labels=False)
    return tuple(Scene(file, None) for file in dict.fromkeys(table.files))


class Table:
    """Its columns are counted from 0 here, and from 1 for users.

    Attributes:
        label_column: The labels' column, if `columns` or the table's format says which it is.
        reading: How `columns` says to read the labels: what follows their column's name and a
            colon, or what stands in place of that name.
    """

    def __init__(self, data: Data, has_labels: bool = True) -> None:
        self.path = data.path
        self._data = data
        self._locator = Locator(data.path, data.images)
        text = read_text(data.path, _MOST_BYTES)
        self._cells = read_cells(data.path, text, data.columns or (), self._locator.finds)
        self.header = self._cells.header
        self._rows = self._cells.rows
        self.names = self.header or [str(n + 1) for n in range(len(self._rows[0][1]))]
        self._asked = data.columns or ()
        self.label_column, self.reading = self._asked_labels()
        self._is_annotated = has_labels and label_studio.is_export(self.header)
        if self._is_annotated:
            self._merge_annotations()
        elif label_studio.is_export(self.header):
            self._drop_absent_tasks()
        self.lines = [line for line, _ in self._rows]
        self.path_column, self.files = self._locate()
        self._check_quotes()
        self._split_column, self._parts = self._find_split()
        log.debug("%s: the images are in the column %s.", self.path, self.names[self.path_column])

    def column(self, index: int) -> list[str]:
        return [row[index] for _, row in self._rows]

    def label_cells(self, index: int, names: Collection[str] = ()) -> list[str]:
        """The column, which holds nothing but names and lists of them."""
        cells = self.column(index)
        for line, cell in zip(self.lines, cells, strict=True):
            if is_object(cell) and listed_names(cell) is None and cell not in names:
                raise self.error(
                    line,
                    f"{self.names[index]} is an object of JSON, such as a region, and no class. "
                    "Write the class's name there, or name another column with `columns`.",
                )
            if has_controls(cell) and cell not in names:
                raise self.error(line, f"{cell!r} has a control character in it. Take that out.")
        return cells

    def marked_columns(self) -> dict[str, int]:
        """Those that are mostly 0 and 1, so that a slip in one cell doesn't drop its class."""
        found = {}
        for index in self.others if self.header else ():
            marks = [headers.mark(cell) is not None for cell in self.column(index) if cell]
            if 2 * sum(marks) > len(marks):
                found[canonical(self.names[index])] = self._index_of(self.names[index])
        return found

    def marked(self, columns: Mapping[str, int]) -> Iterator[set[str]]:
        """For each row, the names of those of the columns in which it has a 1."""
        for line, row in self._rows:
            marks = {name: headers.mark(row[index]) for name, index in columns.items()}
            for name, mark in marks.items():
                if mark is None:
                    raise self.error(line, f"{name} is {row[columns[name]]!r}. Write 0 or 1.")
            yield {name for name, mark in marks.items() if mark}

    def named(self, names: Collection[str]) -> list[int]:
        """The columns whose plain names are among these."""
        return [n for n, name in enumerate(self.header or ()) if headers.plain(name) in names]

    def exactly(self, name: str) -> int | None:
        found = self._by_name.get(canonical(name).casefold(), [])
        if len(found) > 1:
            raise RsedgeError(f"{self.path} has two columns named {name}. Rename or remove one.")
        return found[0] if found else None

    @cached_property
    def _by_name(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for index, name in enumerate(self.header or ()):
            found.setdefault(canonical(name).casefold(), []).append(index)
        return found

    @cached_property
    def others(self) -> list[int]:
        """The columns that may hold labels: not the paths, the split, an index or an empty one."""
        taken = {self.path_column, self._split_column, *self.named(headers.PATHS)}
        taken |= {n for n in self.named(headers.INDICES | {"id"}) if self._is_index(n)}
        taken |= {0} if not self.header and len(self.names) > 2 and self._is_index(0) else set()
        columns = (n for n in range(len(self.names)) if n not in taken)
        return [n for n in columns if (self.header and self.header[n]) or self._values(n) != {""}]

    def error(self, line: int, message: str) -> RsedgeError:
        return RsedgeError(f"{self.path}, {self._cells.unit} {line}: {message}")

    def flag(self, labels: int | str) -> str:
        """The value of `columns` that names the images' column and these labels."""
        name = self._callable(labels) if isinstance(labels, int) else labels
        return f"{self._callable(self.path_column)},{name}"

    def two_ways(self, what: str, columns: list[int]) -> RsedgeError:
        first = [] if what == "images" else [self.path_column]
        flags = (",".join(self._callable(n) for n in (*first, x)) for x in columns)
        return RsedgeError(
            f"{self.path} reads in two ways: its {what} may be in the column "
            f"{join_names((self._callable(n) for n in columns), separator=' or ')}. "
            f"Add {join_names((f'`columns={x}`' for x in flags), 3, ' or ')}."
        )

    def split(self, scenes: list[Scene]) -> Dataset:
        """A row that is given twice counts once."""
        seen: dict[Path, tuple[str, Scene]] = {}
        for line, part, scene in zip(self.lines, self._parts, scenes, strict=True):
            if self._is_annotated and scene.label is None:
                log.info(
                    "%s: leaving out %s, for which no class was chosen.", self.path, scene.path
                )
                continue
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

    def _index_of(self, name: str) -> int:
        if (index := self.exactly(name)) is not None:
            return index
        if re.fullmatch(r"[0-9]{1,5}", name) and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        raise RsedgeError(
            f"{self.path} has no column {name}. "
            f"Give `columns` some of {join_names(self.names, 20)}."
        )

    def _with_reading(self, asked: str) -> tuple[int, str | None]:
        """A column's own name may have a colon too."""
        if self.exactly(asked) is not None:
            return self._index_of(asked), None
        name, _, reading = asked.partition(":")
        return self._index_of(name), reading or None

    def _asked_labels(self) -> tuple[int | None, str | None]:
        if not self._asked[1:]:
            return None, None
        name = self._asked[1]
        if (name == ONE_HOT or is_level(name)) and self.exactly(name) is None:
            return None, name
        return self._with_reading(name)

    def _merge_annotations(self) -> None:
        """An export of Label Studio has a row for each annotation, and for tasks with none."""
        candidates = self._path_candidates()
        if len(candidates) > 1:
            raise self.two_ways("images", candidates)
        self.path_column = candidates[0]
        if self.label_column is None:
            found = label_studio.label_columns(self.path, self._cells, candidates)
            if len(found) > 1:
                raise self.two_ways("labels", found)
            self.label_column = found[0]
        rule = None
        if self.reading in label_studio.RULES:
            rule = self.reading
            self.reading = None
        columns = self.path_column, self.label_column
        flag = self.flag(self.label_column)
        self._rows = label_studio.one_row_an_image(self.path, self._cells, columns, rule, flag)

    def _drop_absent_tasks(self) -> None:
        """Only the images that were annotated need to be here."""
        images = self._path_candidates()[0]
        own = self._index_of("annotation_id")
        kept = [(n, row) for n, row in self._rows if row[own] or self._locator.has(row[images])]
        self._rows = kept or self._rows

    def _check_quotes(self) -> None:
        """A name may have a line break in it, but a quote that is never closed swallows rows."""
        separator = self._cells.separator
        if separator is None:
            return
        for (line, row), file in zip(self._rows, self.files, strict=True):
            for index, cell in enumerate(row):
                if _BREAK.search(cell) and self._has_rows(row, index, file, separator):
                    raise self.error(
                        line, "a cell takes in several rows. Look above for a quote never closed."
                    )

    def _has_rows(self, row: list[str], index: int, file: Path, separator: str) -> bool:
        if index == self.path_column:
            return not _BREAK.search(str(file))
        below = (text.split(separator) for text in _BREAK.split(row[index])[1:])
        paths = (x[self.path_column].strip(' "') for x in below if x[max(self.path_column, 1) :])
        is_whole = row[self.path_column].startswith("/")
        return any(self._locator.finds(x) and (x.startswith("/") or not is_whole) for x in paths)

    def _locate(self) -> tuple[int, list[Path]]:
        """Of several columns that may name the images, those count whose files are there."""
        found = dict[tuple[Path, ...], int]()
        errors = []
        for index in self._path_candidates():
            rows = ((f"{self._cells.unit} {n}", row[index], _hints(row)) for n, row in self._rows)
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
        if self._asked:
            return [self._index_of(self._asked[0])]
        if (exact := self.exactly("path")) is not None and self.exactly("label") is not None:
            return [exact]
        first = self._rows[0][1]
        with_suffix = [n for n, cell in enumerate(first) if has_image_suffix(redact_path(cell))]
        if named := self.named(headers.PATHS):
            return [n for n in named if n in with_suffix] or named
        return (
            with_suffix
            or self.named(headers.WEAK_PATHS)
            or [n for n, cell in enumerate(first) if self._locator.finds(cell)]
            or [0]
        )

    def _find_split(self) -> tuple[int | None, list[str]]:
        candidates = self._split_candidates()
        found = {n: column for n, column in candidates.items() if None not in column.parts}
        index = next(iter(found), None)
        is_kept = self._data.keeps_split and self._asked[2:] != (split_column.NO_SPLIT,)
        if is_kept:
            for column in candidates.values():
                column.check(lambda at, message: self.error(self.lines[at], message))
            split_column.check_agreement(self.path, found)
        if index is None or not is_kept:
            return index, ["train"] * len(self.lines)
        return index, list(map(str, found[index].parts))

    def _split_candidates(self) -> dict[int, SplitColumn]:
        named = self.named(headers.LABELS) if self.label_column is None else [self.label_column]
        flag = self.flag(named[0] if named else "LABEL")
        if len(self._asked) > 1:
            flag = ",".join(self._asked[:2])

        def candidate(index: int) -> SplitColumn:
            name = self.names[index] if self.header else None
            return SplitColumn(name, self.column(index), f"{flag},{self._callable(index)}")

        if self._asked[2:] not in ((), (split_column.NO_SPLIT,)):
            index, values = self._with_reading(self._asked[2])
            return {index: replace(candidate(index), is_asked=True, values=values)}
        columns = self.named(split_column.NAMES) if self.header else range(1, len(self.names))
        return {n: candidate(n) for n in columns if n not in (self.path_column, self.label_column)}


def _hints(row: list[str]) -> list[str]:
    """The texts of a row that may name its image's folders."""
    lists = (listed_names(cell) for cell in row if cell.startswith("["))
    return row + [name for names in lists for name in names or ()]
