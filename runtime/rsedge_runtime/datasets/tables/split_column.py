"""The column of a label table that says which part of the split each row is in."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from ...errors import RsedgeError, join_names
from ..dataset import PARTS
from . import headers

NO_SPLIT = "none"  # in `columns`
NAMES = headers.SPLITS | headers.WEAK_SPLITS | headers.FLAGS.keys()
_PART_NAMES = PARTS | {"dev": "val", "eval": "val", "holdout": "test"}


@dataclass(frozen=True)
class SplitColumn:
    """A column that may be the split."""

    name: str | None  # None in a table with no header
    cells: list[str]
    flag: str  # the value of `columns` that makes it the split
    is_asked: bool = False
    values: str | None = None  # those that `columns` says stand for the parts

    @property
    def parts(self) -> list[str | None]:
        """None for a cell that names no part."""
        if not self.values and (flag := headers.FLAGS.get(headers.plain(self.name or ""))):
            marks = map(headers.mark, self.cells)
            return [None if mark is None else flag[not mark] for mark in marks]
        names = _stated_parts(self.values) if self.values else _PART_NAMES
        return [names.get(cell.casefold()) for cell in self.cells]

    def check(self, error: Callable[[int, str], RsedgeError]) -> None:
        """Refuse a split that can't be followed. `error` takes the row's index, and the message."""
        parts = self.parts
        if None in parts and self._is_meant(set(parts) - {None}):
            at = parts.index(None)
            raise error(
                at,
                f"{self.name or 'the split'} is {self.cells[at]!r}. Write train, val or test; or "
                f"add `columns={self.flag}:TRAIN/VAL/TEST` with the values that stand for those "
                f"(or TRAIN/TEST); or `columns={self.flag.rpartition(',')[0]},{NO_SPLIT}` if the "
                "table has no split.",
            )

    def _is_meant(self, named: set[str | None]) -> bool:
        if self.is_asked:
            return True
        if self.name is None:
            return len(named) > 1  # it may hold the labels, and a class may be called "train"
        has_its_name = headers.plain(self.name) in headers.SPLITS
        return bool(named) or (has_its_name and len(set(self.cells)) > 1)


def check_agreement(table: object, columns: Mapping[int, SplitColumn]) -> None:
    if len({tuple(column.parts) for column in columns.values()}) > 1:
        names = join_names(column.name or index + 1 for index, column in columns.items())
        flags = join_names((f"`columns={column.flag}`" for column in columns.values()), 3, " or ")
        raise RsedgeError(f"{table} has a split in each of {names}. Add {flags}.")


def _stated_parts(text: str) -> dict[str, str]:
    values = text.casefold().split("/")
    if len(values) not in (2, 3) or len(set(values)) < len(values):
        raise RsedgeError(
            f"`columns` ends the split's column with :{text}. Give it the values for "
            "TRAIN/VAL/TEST or TRAIN/TEST, such as :0/1/2."
        )
    parts = ("train", "val", "test") if len(values) == 3 else ("train", "test")
    return dict(zip(values, parts, strict=True))
