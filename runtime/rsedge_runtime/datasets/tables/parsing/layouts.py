"""From a label table's text to its cells: the separator, the header if it has one, and JSON."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

from ....errors import RsedgeError
from ....storage.tables import split_rows, trimmed, unguard
from ..headers import LABELS, PATHS, WEAK_PATHS, plain
from ..locating import has_image_suffix
from . import label_studio
from .cells import Cells, Row, as_cell, is_object

_SEPARATORS = ",;\t|"
_BLANKS = " "
_MOST_TITLE_ROWS = 100
_MOST_COLUMNS = 10_000
_MOST_CELLS = 10**8


@dataclass(frozen=True)
class _Start:
    certainty: int
    header: list[str] | None
    first: int  # row of data, among those that are not blank
    separator: str


def read_cells(path: Path, text: str, asked: Sequence[str], finds: Callable[[str], bool]) -> Cells:
    """`asked` are columns that it should have. `finds` says whether a cell may name an image."""
    if path.suffix.lower().endswith(("json", "jsonl")):
        return _from_json(path, text)
    heads = {x: _head(path, text, x) for x in _SEPARATORS}
    starts = [x for separator, head in heads.items() if (x := _by_names(head, asked, separator))]
    starts = starts or [x for s, head in heads.items() if (x := _by_images(head, finds, s, 2))]
    if not starts:
        head = _head(path, text, _BLANKS)
        starts = [
            x
            for x in (_by_names(head, asked, _BLANKS) or _by_images(head, finds, _BLANKS, 1),)
            if x
        ]
    if not starts:
        raise RsedgeError(
            f"{path} has no header row with the columns path and label, and no column of images "
            "that can be found. Start the file with the line path,label; or add `columns` with "
            "their names, or `images` with the images' folder."
        )
    start = max(starts, key=lambda each: each.certainty)
    rows = islice(_rows(path, text, start.separator), start.first, None)
    kept = [row for row in rows if not _is_repeated(row[1], start.header)]
    return replace(_even(path, start.header, kept), separator=start.separator)


def _head(path: Path, text: str, separator: str) -> list[list[str]]:
    head: list[list[str]] = []
    with suppress(RsedgeError):  # if this is the separator, it is met again
        head.extend(cells for _, cells in islice(_rows(path, text, separator), _MOST_TITLE_ROWS))
    return head


def _by_names(head: list[list[str]], asked: Sequence[str], separator: str) -> _Start | None:
    """A title may stand above the header."""
    named = {name.casefold() for name in asked if not name.isdecimal()}
    for index, cells in enumerate(head):
        names = set(map(plain, cells))
        folded = {cell.casefold() for cell in cells}
        has_asked = all(x in folded or x.partition(":")[0] in folded for x in named)
        if (len(named) > 1 and has_asked) or label_studio.is_export(cells):
            return _Start(3, cells, index + 1, separator)
        is_usual = names & LABELS and (names & PATHS or names & WEAK_PATHS)
        if is_usual and not any(map(has_image_suffix, cells)):
            return _Start(1 + (folded >= {"path", "label"}), cells, index + 1, separator)
    return None


def _by_images(
    head: list[list[str]], finds: Callable[[str], bool], separator: str, least: int
) -> _Start | None:
    """The data starts at the first image, or else right below a row that names their column."""

    def is_data(cells: list[str]) -> bool:
        return len(cells) >= least and not cells[0].startswith("# ") and any(map(finds, cells))

    first = next((index for index, cells in enumerate(head) if is_data(cells)), None)
    if first is None:
        return None
    width = len(head[first])
    has_suffix = any(map(has_image_suffix, head[first]))
    for index in reversed(range(first)):
        if len(head[index]) >= min(width, 2) and (PATHS | WEAK_PATHS) & set(
            map(plain, head[index])
        ):
            return _Start(width, head[index], index + 1, separator)
    above = head[first - 1] if first and len(head[first - 1]) >= width else []
    is_header = above and sum(map(bool, above)) > width / 2 and not above[0].startswith("# ")
    if has_suffix:
        return _Start(
            width, above if is_header and len(above) == width > 1 else None, first, separator
        )
    # Without extensions, a row above may be that of an image which is missing.
    repeats = any(x == y for cells in head[first:] for x, y in zip(above, cells, strict=False))
    if is_header and width > 1 and not repeats:
        return _Start(width, above, first, separator)
    return _Start(width, None, first - bool(is_header), separator)


def _rows(path: Path, text: str, separator: str) -> Iterator[Row]:
    if separator != _BLANKS:
        yield from split_rows(path, text, separator)
        return
    for line, row in enumerate(re.split(r"\r\n?|\n", text), 1):
        if row := trimmed(row):
            yield line, [row] if row.startswith("# ") else _at_blanks(row)


def _at_blanks(row: str) -> list[str]:
    """A name ends with its extension, and what follows is one label unless it is numbers."""
    words = list(re.finditer(r"\S+", row))
    end = next((x.end() for x in words if has_image_suffix(x[0].rstrip('"'))), None)
    if end is None:
        return [word[0].strip('"') for word in words]
    name = row[:end].strip('"')
    rest = row[end:].strip().strip('"')
    return [name, *(rest.split() if re.fullmatch(r"[\d\s.]*", rest) else [rest])]


def _is_repeated(cells: list[str], header: list[str] | None) -> bool:
    """Two files joined end to end have their header twice."""
    if header is None or len(cells) != len(header):
        return False
    return all(x.casefold() == y.casefold() for x, y in zip(cells, header, strict=True))


def _even(path: Path, header: list[str] | None, rows: list[Row]) -> Cells:
    if not rows:
        raise RsedgeError(f"{path} lists no images. Add a row for each below the header.")
    width = len(header or rows[0][1])
    _check_size(path, len(rows), width)
    for line, cells in rows:
        if any(cells[width:]):
            raise RsedgeError(
                f"{path}, line {line}: the row has more cells than the "
                f"{'header' if header else 'first'}. "
                "Put double quotes around text that contains the separator."
            )
        cells[:] = map(unguard, [*cells[:width], *[""] * (width - len(cells))])
    return Cells(header, rows)


def _check_size(path: Path, rows: int, columns: int) -> None:
    if columns > _MOST_COLUMNS or rows * columns > _MOST_CELLS:
        raise RsedgeError(
            f"{path} has {rows:,} rows of {columns:,} columns, and the limits are "
            f"{_MOST_COLUMNS:,} columns and {_MOST_CELLS:,} cells. Remove the columns not needed."
        )


def _from_json(path: Path, text: str) -> Cells:
    """A record on each line, a list of records, or an object from paths to labels."""
    is_one = path.suffix.lower() == ".json" and not re.match(r"\s*\{.*\}\s*\n\s*\{", text)
    if is_one or re.match(r"\s*\[", text):
        records = list(enumerate(_records_of(path, _parsed(path, text, 1)), 1))
        unit = "record"
    else:
        lines = enumerate(map(trimmed, re.split(r"\r\n?|\n", text)), 1)
        records = [(line, _parsed(path, row, line)) for line, row in lines if row]
        unit = "line"
    if not all(isinstance(record, dict) for _, record in records):
        raise _other_layout(path)
    answers = None
    if any(label_studio.is_task(record) for _, record in records):
        try:
            records, answers = label_studio.flattened(records)
        except (AttributeError, KeyError, TypeError):
            raise _other_layout(path) from None
    header = list(dict.fromkeys(key for _, record in records for key in record))
    _check_size(path, len(records), len(header))
    rows = [(number, [as_cell(record.get(key)) for key in header]) for number, record in records]
    return replace(_even(path, header, rows), unit=unit, answers=answers)


def _parsed(path: Path, text: str, first_line: int) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_unique)
    except (RecursionError, ValueError) as error:
        line = first_line + getattr(error, "lineno", 1) - 1
        raise RsedgeError(
            f"{path}, line {line}: not a table in JSON ({getattr(error, 'msg', error)}). "
            'Write {"file_name": ..., "label": ...} on each line.'
        ) from None


def _records_of(path: Path, document: Any) -> list[Any]:
    if isinstance(document, list):
        return document
    if not isinstance(document, dict):
        raise _other_layout(path)
    if label_studio.is_task(document):
        return [document]
    records = [{"path": name, "label": label} for name, label in document.items()]
    if any(is_object(as_cell(record["label"])) for record in records):
        raise _other_layout(path)
    return records


def _other_layout(path: Path) -> RsedgeError:
    return RsedgeError(
        f"{path} is JSON in a layout that rsedge doesn't read, such as COCO's. Give a list of "
        'records like {"file_name": ..., "label": ...}, an export of Label Studio, or a CSV.'
    )


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if twice := next((key for key, value in pairs if record[key] != value), None):
        raise ValueError(f"{twice!r} has two values")
    return record
