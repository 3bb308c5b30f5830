"""`DATA`, with the arguments that say how it is read."""

import os
from dataclasses import dataclass
from pathlib import Path

from .. import arguments
from ..errors import RsedgeError
from ..storage.files import is_file

_TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".lst", ".jsonl", ".ndjson", ".json")


@dataclass(frozen=True)
class Data(os.PathLike[str]):
    """It passes for a path, so that only what lists it needs to know of the rest."""

    path: Path
    images: Path | None = None
    columns: tuple[str, ...] | None = None  # of the paths, the labels and the split
    stack: bool = False
    keeps_split: bool = True  # whether a table's split column counts

    def __fspath__(self) -> str:
        return str(self.path)

    __str__ = __fspath__

    @classmethod
    def of(
        cls, data: object, images: object = None, columns: object = None, stack: bool = False
    ) -> "Data":
        if isinstance(data, Data) and images is None and columns is None and not stack:
            return data
        folder = arguments.optional(arguments.path, "images", images)
        found = cls(arguments.path("data", data), folder, _column_names(columns), bool(stack))
        if found.images and found.path.exists() and not found.is_table:
            raise RsedgeError(f"{found} is no table. Leave out `images`.")
        return found

    @property
    def is_table(self) -> bool:
        return self.path.suffix.lower() in _TABLE_SUFFIXES and is_file(self.path)


def _column_names(columns: object) -> tuple[str, ...] | None:
    if columns is None:
        return None
    items = columns.split(",") if isinstance(columns, str) else columns
    names = arguments.several("columns", items, lambda _, item: str(item).strip())
    if not 1 <= len(set(names)) == len(names) <= 3 or not all(names):
        raise arguments.wrong(
            "columns", columns, "Name the column of the paths, then the labels', then any split's."
        )
    return names
