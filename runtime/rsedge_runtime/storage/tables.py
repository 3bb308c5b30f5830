"""CSV files: read as spreadsheets save them, and written so that spreadsheets run nothing."""

import csv
import io
import json
import re
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

from ..errors import RsedgeError
from .files import open_binary

_MOST_LIST_BYTES = 10**7
_CHUNK_BYTES = 2**20
_INVISIBLE = "\ufeff\u200b"
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1b\x7f]")  # not the blanks and line breaks
_MOST_TITLE_ROWS = 10
_NAMES_HEADER = re.compile(
    r"(?:class|label|category)(?:[ _]?names?)?|classes|labels|categories|names?", re.IGNORECASE
)
_NUMBERS_HEADER = re.compile(
    r"(?:(?:class|label|category)[ _]?)?(?:id|idx|index|number|no\.?)?|#", re.IGNORECASE
)
# Leading quotes are matched too, so that guarding can always be undone.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def write_row(file: IO[str], cells: Iterable[object], delimiter: str = ",") -> None:
    """Write one row. Text that starts like a formula gets a leading apostrophe."""
    guarded = (f"'{c}" if isinstance(c, str) and _FORMULA.match(c) else c for c in cells)
    # The writer quotes only those line breaks that are in its own line ending.
    row = io.StringIO(newline="")
    csv.writer(row, delimiter=delimiter, lineterminator="\r\n").writerow(guarded)
    file.write(row.getvalue().removesuffix("\r\n") + "\n")


def read_names(path: Path) -> list[str]:
    """A name on each line, all on one line, or a table of names and their numbers."""
    names = _names(path, unicodedata.normalize("NFC", read_text(path, _MOST_LIST_BYTES)))
    if not names:
        raise RsedgeError(f"{path} names no class. Write one name on each line.")
    if odd := next(filter(has_controls, names), None):
        raise RsedgeError(f"{path}: {odd!r} has a control character in it. Take that out.")
    return names


def _names(path: Path, text: str) -> list[str]:
    lines = [trimmed(line).rstrip(",;\t ") for line in text.splitlines()]
    filled = [line for line in lines if line]
    if len(filled) == 1:
        rows = (cells for x in ",;\t|" for _, cells in split_rows(path, filled[0], x))
        names = [unguard(name) for name in max(rows, key=len, default=[]) if name]
        is_header = _is_header(names) and any(map(_NUMBERS_HEADER.fullmatch, names))
        return [] if is_header else names
    for separator in "\t;,|":
        if names := _names_in_columns(path, text, separator):
            return names
    # A spreadsheet quotes a name that has a comma in it.
    names = [re.sub(r'^"(.*)"$', r"\1", line).replace('""', '"') for line in lines]
    return [unguard(name.strip()) for name in _below_header(names) if name]


def _below_header(lines: list[str]) -> list[str]:
    """A header is the first line, or follows a title and an empty line."""
    if (
        lines
        and lines[0]
        and _NUMBERS_HEADER.fullmatch(lines[0])
        and all(map(_is_number, lines[1:]))
    ):
        return []  # a table that has lost its column of names
    for index, line in enumerate(lines[:_MOST_TITLE_ROWS]):
        if _NAMES_HEADER.fullmatch(line) and (index == 0 or not lines[index - 1]):
            return lines[index + 1 :]
    return lines


def _names_in_columns(path: Path, text: str, separator: str) -> list[str]:
    """In the order of their numbers, if they have any. Empty if the text is no such table."""
    rows = [cells for _, cells in split_rows(path, text, separator)]
    header = next((cells for cells in rows[:_MOST_TITLE_ROWS] if _is_header(cells)), [])
    if header:
        rows = [cells for cells in rows[rows.index(header) :] if cells != header]
    columns = list(zip(*rows, strict=False))
    numbers = [n for n, cells in enumerate(columns) if all(map(_is_number, cells))]
    names = [n for n, cells in enumerate(columns) if n not in numbers and any(cells)]
    if header:
        numbers = [n for n in numbers if n < len(header) and _NUMBERS_HEADER.fullmatch(header[n])]
        numbers = [n for n in numbers if header[n]] or numbers  # pandas' index has no name
        names = [n for n in names if n < len(header) and _NAMES_HEADER.fullmatch(header[n])]
    if not header and not (numbers and names):
        return []
    orders = {tuple(int(re.split("[.,]", x)[0]) for x in columns[n]) for n in numbers} or {
        tuple(range(len(rows)))
    }
    order = orders.pop()
    is_unread = not numbers and any(name and _NUMBERS_HEADER.fullmatch(name) for name in header)
    is_ordered = not orders and not is_unread and _is_an_order(order)
    if len(names) != 1 or not all(columns[names[0]]) or not is_ordered:
        raise RsedgeError(
            f"{path} is a table, but not of one name and one number for each class. "
            "Keep only the names, one on each line, in the order of the model's outputs."
        )
    return [unguard(name) for _, name in sorted(zip(order, columns[names[0]], strict=True))]


def _is_an_order(numbers: tuple[int, ...]) -> bool:
    """Numbers with gaps are a legend's codes, which say nothing of the order."""
    if len(set(numbers)) < len(numbers):
        return False
    return list(numbers) == sorted(numbers) or max(numbers) - min(numbers) < len(numbers)


def _is_header(cells: list[str]) -> bool:
    return any(cells[1:]) and any(map(_NAMES_HEADER.fullmatch, cells))


def _is_number(cell: str) -> bool:
    return re.fullmatch(r"[0-9]{1,9}(?:[.,]0+)?", cell) is not None


def split_rows(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The line number and the trimmed cells of each row that has any."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [trimmed(cell) for cell in row]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise RsedgeError(
            f"{path}, line {reader.line_num}: {error}. Look for a quote that is never closed."
        ) from error


def trimmed(text: str) -> str:
    """Without the blanks around it, and the invisible marks that joining and pasting leave."""
    return text.strip().strip(_INVISIBLE).strip()


def has_controls(text: str) -> bool:
    """Such as a terminal's colour codes or an export's padding, which would make another class."""
    return _CONTROL.search(text) is not None


def unguard(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def read_text(path: Path, most_bytes: int) -> str:
    """A Unicode file, on disk or in an archive. Its line endings stay as they are."""
    is_large = path.is_file() and path.stat().st_size > most_bytes
    data = bytearray()
    with open_binary(path) as file:  # in chunks, as a pipe has no size
        while not is_large and len(data) <= most_bytes and (chunk := file.read(_CHUNK_BYTES)):
            data += chunk
    if is_large or len(data) > most_bytes:
        raise RsedgeError(
            f"{path} has over {most_bytes:,} bytes, which is the limit for such a file. "
            "Check that it is the right file, or make it smaller."
        )
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise RsedgeError(
            f"{path}, line {line}: the text is not Unicode. "
            'Save the file as UTF-8 (in Excel, as "CSV UTF-8").'
        ) from None
    return text.rstrip("\x1a")  # with which Windows' `copy` ends the files that it joins
