"""What a label table holds, whichever format it came in."""

import ast
import json
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

Row = tuple[int, list[str]]  # with its line

# Of quoted names or of numbers. NumPy prints no commas between them.
_ITEM = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|[0-9]{1,9}(?![0-9]))"""
_LIST = re.compile(rf"[\[({{]\s*(?:{_ITEM}\s*(?:,\s*)?)*[\])}}]")
_JSON_OBJECT = re.compile(r'\[?\s*\{\s*"[^"]*"\s*:')


@dataclass(frozen=True)
class Cells:
    header: list[str] | None
    rows: list[Row]  # all of one length, which is the header's
    separator: str | None = None  # None for JSON
    unit: str = "line"  # what the rows' numbers count
    answers: tuple[str, ...] | None = None  # the columns that annotators filled in, if it says


def as_cell(value: Any) -> str:
    """A value of JSON as text, in the form that a CSV would have it."""
    if isinstance(value, (dict, list)):
        return json.dumps(value, ensure_ascii=False)
    return "" if value is None else str(value).strip()


def is_object(cell: str) -> bool:
    """Whether it is an object of JSON or a list of them, which is never a class's name."""
    return _JSON_OBJECT.match(cell) is not None


def listed_names(cell: str) -> list[str] | None:
    """The names in a list as JSON, Python or Label Studio writes it. None for any other text."""
    if is_object(cell):
        with suppress(RecursionError, ValueError):
            return _choices(json.loads(cell))
    elif _LIST.fullmatch(cell) and not re.fullmatch(r"\([0-9]+\)", cell):
        with suppress(SyntaxError, ValueError):
            return [_item(text) for text in re.findall(_ITEM, cell)]
    return None


def _item(text: str) -> str:
    if "\\" not in text:
        return text if text.isdecimal() else text[1:-1]
    return str(json.loads(text) if text.startswith('"') else ast.literal_eval(text))


def _choices(value: Any) -> list[str] | None:
    """A value that has other keys too, such as a box's corner, is not about the whole image."""
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    if not isinstance(value, dict) or list(value) not in (["choices"], ["taxonomy"]):
        return None
    (items,) = value.values()
    if not isinstance(items, list):
        return None
    branches = [item if isinstance(item, list) else [item] for item in items]
    if not all(branch and all(isinstance(x, str) for x in branch) for branch in branches):
        return None
    return ["/".join(branch) for branch in branches]
