"""Tables that give an image any number of classes."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from ....errors import RsedgeError, join_names
from ....progress import log
from ...dataset import Scene, canonical, check_class_count, classes_of
from ...folders import is_level
from .. import headers
from ..parsing.cells import listed_names
from ..table import ONE_HOT, NoLabelsError, Table
from .separators import SEPARATORS, names_in, split_at, tags_by_row
from .single_label import labelled_scenes

_SHARE = re.compile(r"-?(?:0?[.,][0-9]+|[01](?:[.,]0*)?)")


def tagged_scenes(table: Table, classes: Sequence[str] = ()) -> list[Scene]:
    """From a column of 0 and 1 for each class, or a column of tags. An image's rows add up.

    Without a model's `classes`, they are all those that the table names.
    """
    if table.reading and is_level(table.reading):
        return [Scene(x.path, x.label, classes_of(x)) for x in labelled_scenes(table, classes)]
    if table.reading not in (None, ONE_HOT, *SEPARATORS):
        raise RsedgeError(
            f"`columns` ends the labels' column with :{table.reading}. For several labels an "
            f"image, it takes {join_names((f':{x}' for x in SEPARATORS), separator=' or ')}."
        )
    names = [canonical(name) for name in classes]
    rows = _known_tags(table, names) if names else _own_tags(table)
    found: dict[Path, set[str]] = defaultdict(set)
    for file, tags in zip(table.files, rows, strict=True):
        found[file] |= tags
    place = {name: index for index, name in enumerate(names or _classes(table, found.values()))}
    ordered = {file: tuple(sorted(tags, key=place.__getitem__)) for file, tags in found.items()}
    return [Scene(file, ";".join(ordered[file]), ordered[file]) for file in table.files]


def _known_tags(table: Table, names: Sequence[str]) -> Iterator[set[str]]:
    own = {name: index for name in names if (index := table.exactly(name)) is not None}
    column = _tag_column(table, own.values())
    if column is None and len(own) < len(names):
        error = RsedgeError if own else NoLabelsError
        raise error(
            f"{table.path} has no column for {join_names(n for n in names if n not in own)}. Give "
            "each class a column of 0 and 1, or list an image's classes in a column named labels."
        )
    if column is None:
        return table.marked(own)
    if len(own) == len(names) and table.label_column is None:
        raise _two_forms(table, column)
    return _listed(table, column, names)


def _own_tags(table: Table) -> Iterator[set[str]]:
    marked = table.marked_columns()
    column = _tag_column(table, marked.values())
    if column is None:
        _check_unmarked(table, marked.values())
        return table.marked(marked)
    rows = tags_by_row(table, column)
    names = {name.casefold() for tags in rows for name in tags}
    if names and names <= {name.casefold() for name in marked} and table.label_column is None:
        raise _two_forms(table, column)
    return iter(rows)


def _tag_column(table: Table, taken: Collection[int]) -> int | None:
    """The one that lists each image's classes, if there is one."""
    if table.label_column is not None or table.reading == ONE_HOT:
        return table.label_column
    listed = [n for n in table.named(headers.LABELS) if n not in taken]
    listed = listed or (table.others if not table.header and len(table.others) == 1 else [])
    if len(listed) > 1:
        raise table.two_ways("labels", listed)
    return listed[0] if listed else None


def _two_forms(table: Table, column: int) -> RsedgeError:
    return RsedgeError(
        f"{table.path} gives its labels in two ways. Add `columns={table.flag(column)}` for the "
        f"column of tags, or `columns={table.flag(ONE_HOT)}` for the columns of 0 and 1."
    )


def _check_unmarked(table: Table, marked: Collection[int]) -> None:
    """A class may be marked in another way, such as by crosses or shares, and would be lost."""
    if not marked:
        raise _no_class(table)
    others = sorted(set(table.others) - set(marked))
    for index in others if table.reading != ONE_HOT else ():
        values = {cell.casefold() for cell in table.column(index)}
        filled = values - {""}
        has_marks = any(headers.mark(cell) is not None for cell in filled)
        are_counts = has_marks and all(map(str.isdecimal, filled)) and "0" in filled
        are_shares = all(map(_SHARE.fullmatch, filled))
        if filled and (len(values) == 2 or are_counts or are_shares or filled == {"x"}):
            raise RsedgeError(
                f"{table.path}: the column {table.names[index]} holds "
                f"{join_names(map(repr, sorted(values)), 4)}. If it is a class, "
                "write 0 and 1 in it; "
                f"if not, add `columns={table.flag(ONE_HOT)}`."
            )
    if others:
        log.debug("%s: %s are no classes.", table.path, join_names(table.names[n] for n in others))


def _classes(table: Table, images: Collection[set[str]]) -> list[str]:
    names = set[str]().union(*images)
    if not names:
        raise _no_class(table)
    check_class_count(len(names), table.path)
    if odd := [repr(name) for name in names if ";" in name or not name]:
        raise RsedgeError(
            f"{table.path} has the class {join_names(odd)}. Give it a name with no semicolon."
        )
    return sorted(names)


def _no_class(table: Table) -> RsedgeError:
    return NoLabelsError(
        f"{table.path} names no class. Give each class a column of 0 and 1 under a header, or "
        "list an image's classes in a column named labels, or name that column with `columns`."
    )


def _listed(table: Table, column: int, names: Sequence[str]) -> Iterator[set[str]]:
    known = set(names)
    by_words = {split_at(name, "spaces"): name for name in names}
    separators = [table.reading] if table.reading else list(SEPARATORS)
    for line, cell in zip(table.lines, table.label_cells(column, known), strict=True):
        text = canonical(cell)
        if (quoted := listed_names(text)) is not None and text not in known:
            readings = [set(map(canonical, quoted))]
        else:
            readings = [set(split_at(text, separator)) for separator in separators]
            if not table.reading:
                readings[:0] = [{text}, set(filter(None, text.split(";")))]
        tags = next((each for each in readings if each <= known), None)
        if tags is None and quoted is None and not table.reading:
            tags = set(names_in(split_at(text, "spaces"), by_words) or ()) or None
        if tags is None:
            unknown = min((each - known for each in readings), key=lambda x: len("".join(x)))
            raise table.error(
                line,
                "the model doesn't know the class "
                f"{join_names(map(repr, sorted(unknown)))}. "
                f"Its classes are {join_names(names, 50)}. "
                "Correct the row, with semicolons between its classes.",
            )
        yield tags
