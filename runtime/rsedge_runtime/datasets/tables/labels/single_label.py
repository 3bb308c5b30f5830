"""Tables that give each image one class."""

import re
from collections import Counter
from collections.abc import Sequence

from ....errors import RsedgeError, join_names
from ....progress import log
from ...dataset import Scene, canonical, go_together
from ...folders import is_level, listed_classes
from .. import headers
from ..parsing.cells import listed_names
from ..table import ONE_HOT, NoLabelsError, Table
from .numbering import are_numbers, settled_names, stated_names
from .separators import SEPARATORS, recombine, split_at

_MOST_SLIPS = 10


class SeveralLabelsError(RsedgeError):
    """A table gives an image other than one class. It `is_sure` if it reads in no other way."""

    def __init__(self, message: object, is_sure: bool) -> None:
        super().__init__(str(message), is_sure)
        self.is_sure = is_sure

    def __str__(self) -> str:
        return str(self.args[0])


def labelled_scenes(table: Table, classes: Sequence[str] = ()) -> list[Scene]:
    """With a model's `classes`, numbers may stand for them."""
    labels = _labels(table, [canonical(name) for name in classes])
    return [Scene(file, label or None) for file, label in zip(table.files, labels, strict=True)]


def _labels(table: Table, known: Sequence[str]) -> list[str]:
    if table.reading in SEPARATORS:
        raise SeveralLabelsError(
            f"`columns` says that {table.reading} part an image's labels, and this takes one for "
            f"each image. Take :{table.reading} out.",
            is_sure=True,
        )
    if table.reading == ONE_HOT:
        return _one_hot(table)
    if table.label_column is not None:
        return _in_column(table, table.label_column, known)
    if not table.others or is_level(table.reading or ""):
        return listed_classes(table.path, table.files, known, table.reading, table.flag(""))
    if named := [n for n in table.named(headers.LABELS) if n in table.others]:
        return _in_column(table, _one_of(table, named, known), known)
    if len(table.marked_columns()) > 1:
        return _one_hot(table)
    return _in_column(table, _unnamed_column(table, known), known)


def _unnamed_column(table: Table, known: Sequence[str]) -> int:
    if len(table.others) == 1 and not table.header:
        return table.others[0]
    fitting = [n for n in table.others if set(map(canonical, table.column(n))) <= set(known)]
    if len(fitting) == 1 and canonical(table.names[fitting[0]]) not in known:
        return fitting[0]
    if len(fitting or table.others) > 1:
        raise NoLabelsError(str(table.two_ways("labels", fitting or table.others)))
    raise NoLabelsError(
        f"{table.path} has no column named label or class. If {table.names[table.others[0]]} holds "
        f"the labels, add `columns={table.flag(table.others[0])}`; if that is no header, add one: "
        "path,label."
    )


def _one_of(table: Table, columns: list[int], known: Sequence[str]) -> int:
    """A column of numbers and one of names that go together are one labelling."""
    cells = {n: table.column(n) for n in columns}
    if (exact := table.exactly("label")) in cells and table.exactly("path") is not None:
        is_code = known and are_numbers(cells[exact]) and not set(cells[exact]) <= set(known)
        if not is_code:
            return exact
    first = cells[columns[0]]
    if all(go_together(first, other) for other in cells.values()):
        fitting = [n for n in columns if set(cells[n]) <= set(known)]
        best = fitting or [n for n in columns if not are_numbers(cells[n])] or columns
        if len({tuple(cells[n]) for n in best}) == 1:
            return best[0]
    raise table.two_ways("labels", columns)


def _in_column(table: Table, column: int, known: Sequence[str]) -> list[str]:
    log.debug("%s: the labels are in the column %s.", table.path, table.names[column])
    cells = [canonical(cell) for cell in table.column(column)]
    # Whatever it looks like, what the model or the image's folder calls a class is one.
    own = set(zip(cells, (file.parent for file in table.files), strict=True))
    names = {*known, *(cell for cell, folder in own if cell in map(canonical, folder.parts))}
    labels = _out_of_lists(table, column, names)
    if table.label_column is None:
        labels = _without_tags(table, column, labels, names)
    if table.reading:
        return stated_names(table, labels, known)
    if known and are_numbers(labels) and not set(labels) <= set(known):
        return settled_names(table, column, labels, known)
    return labels


def _out_of_lists(table: Table, column: int, names: set[str]) -> list[str]:
    cells = [canonical(cell) for cell in table.label_cells(column, names)]
    lists = {cell: listed_names(cell) for cell in set(cells) - names}
    rows = [[cell] if (own := lists.get(cell)) is None else sorted(set(own)) for cell in cells]
    several = [(line, row) for line, row in zip(table.lines, rows, strict=True) if len(row) > 1]
    if several:
        raise _not_one(table, *several[0], len(several))
    return [canonical(row[0]) if row else "" for row in rows]


def _without_tags(table: Table, column: int, cells: list[str], names: set[str]) -> list[str]:
    """Each mixture of several tags would pass for a class of its own."""
    has_tags = headers.plain(table.names[column]) in headers.TAGS
    parts = Counter(part for cell in set(cells) for part in set(split_at(cell, "bars")))
    has_tags = has_tags or max(parts.values(), default=0) >= 3
    if has_tags:
        cells = [x if x in names else re.sub(r"^\[([^,]*)\]$", r"\1", x) for x in cells]
    words = {cell: split_at(cell, "spaces") for cell in cells}
    uses = Counter(word for own in words.values() for word in set(own))
    are_tags = recombine(words.values(), uses)

    def is_listed(cell: str) -> bool:
        return has_tags and re.search(r"[;|]|^\[", cell) is not None

    def is_mixture(cell: str) -> bool:
        if is_listed(cell):
            return True
        if len(set(words[cell])) < 2:
            return False
        if has_tags:
            return are_tags or any(word in words for word in words[cell])
        readings = (split_at(cell, separator) for separator in SEPARATORS)
        is_of_classes = any(len(x) > 1 and all(y in words for y in x) for x in readings)
        return is_of_classes or (are_tags and len(words) > len(uses))

    mixtures = set(filter(is_mixture, words.keys() - names))
    rows = [(line, cell) for line, cell in zip(table.lines, cells, strict=True) if cell in mixtures]
    if not rows:
        return cells
    line, cell = rows[0]
    error = table.error(
        line,
        f"{cell!r} looks like several labels, and this takes one for each image. "
        f"If it is the name of one class, add `columns={table.flag(column)}`.",
    )
    is_clear = is_listed(cell) or (has_tags and are_tags)
    raise SeveralLabelsError(error, is_clear and _is_no_slip(table, len(rows)))


def _one_hot(table: Table) -> list[str]:
    rows = list(table.marked(table.marked_columns()))
    for line, names in zip(table.lines, rows, strict=True):
        if len(names) != 1:
            raise _not_one(table, line, sorted(names), sum(len(row) > 1 for row in rows))
    return [name for names in rows for name in names]


def _not_one(table: Table, line: int, names: Sequence[str], several: int) -> SeveralLabelsError:
    """`several` is the number of rows that have more than one class."""
    error = table.error(
        line,
        f"the image has the classes {join_names(names) or 'none'}, and this takes one for each. "
        "Give it one, or name the labels' column with `columns`.",
    )
    return SeveralLabelsError(error, _is_no_slip(table, several))


def _is_no_slip(table: Table, several: int) -> bool:
    """A slip in a row or two doesn't make a long table multi-label."""
    return 20 * several > len(table.lines) or several > _MOST_SLIPS
