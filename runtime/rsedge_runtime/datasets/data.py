"""`DATA`, with the arguments that say how it is read."""

import os
from dataclasses import dataclass
from pathlib import Path

from .. import arguments
from ..errors import RsedgeError
from ..options import DataOptions
from ..storage.files import is_file

_TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".lst", ".jsonl", ".ndjson", ".json")
_PLAIN = DataOptions()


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
    def at(cls, data: object, options: DataOptions = _PLAIN) -> "Data":
        if isinstance(data, Data) and options == _PLAIN:
            return data
        found = cls(
            path=arguments.path("data", data),
            images=None if options.images is None else Path(options.images),
            columns=None if options.columns is None else tuple(options.columns),
            stack=options.stack,
        )
        if found.images and found.path.exists() and not found.is_table:
            raise RsedgeError(f"{found} is no table. Leave out `images`.")
        return found

    @property
    def is_table(self) -> bool:
        return self.path.suffix.lower() in _TABLE_SUFFIXES and is_file(self.path)
