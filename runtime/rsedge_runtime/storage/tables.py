"""CSV files: read as spreadsheets save them, and written so that spreadsheets run nothing."""

import codecs
import csv
import io
import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

from ..errors import RsedgeError
from .files import open_binary

_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
MOST_LIST_BYTES = 10**7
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
    """A list with a name on each line, or on one line with commas or semicolons between."""
    text = read_text(path, MOST_LIST_BYTES)
    lines = [line.strip().strip("\ufeff\u200b") for line in text.splitlines()]
    lines = [line for line in lines if line.strip(",;\t ")]
    if len(lines) == 1:
        return [
            name
            for name in max((next(split_rows(path, lines[0], d))[1] for d in ",;\t"), key=len)
            if name
        ]
    # A spreadsheet quotes a name with a comma in it, and pads rows with separators.
    return [
        unguard(re.sub(r'^"(.*)"$', r"\1", line.rstrip(",;\t ")).replace('""', '"'))
        for line in lines
    ]


def split_rows(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The line number and the trimmed cells of each row that has any."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip().strip("\ufeff\u200b") for cell in row]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise RsedgeError(
            f"{path}, line {reader.line_num}: {error}. Look for a quote that is never closed."
        ) from error


def unguard(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def encoding_of(start: bytes) -> str:
    """Of Unicode text, by its first four bytes."""
    encoding = next((name for mark, name in _ENCODINGS if start.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in start[:2]:  # UTF-16 without its mark
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return encoding


def read_text(path: Path, most_bytes: int) -> str:
    """A Unicode file, on disk or in an archive. Its line endings stay as they are."""
    with open_binary(path) as file:
        is_large = path.is_file() and path.stat().st_size > most_bytes
        data = b"" if is_large else file.read(most_bytes + 1)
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
