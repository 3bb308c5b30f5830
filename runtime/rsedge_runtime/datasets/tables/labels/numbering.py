"""Labels that are numbers, and the classes that they stand for."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from ....errors import RsedgeError, join_names
from ....progress import log
from ....storage.files import is_file
from ....storage.tables import read_names
from ...dataset import canonical, go_together
from ..table import Table

_NUMBER = re.compile(r"([0-9]{1,9})(?:[.,]0+)?")
_FIRSTS = ("0", "1")


def are_numbers(cells: Sequence[str]) -> bool:
    return all(map(_NUMBER.fullmatch, cells))


def settled_names(table: Table, column: int, labels: list[str], known: Sequence[str]) -> list[str]:
    """For a model with other names. The table's order may not be the model's, so something in the
    data must show which number is which class."""
    numbers = _numbers(labels)
    if set(map(str, numbers)) <= set(known):
        return list(map(str, numbers))
    for what, names in _witnesses(table):
        if set(names) <= set(known) and go_together(numbers, names):
            log.debug("%s: its numbers stand for the classes in %s.", table.path, what)
            return names
    if any(map(_NUMBER.fullmatch, known)):
        return labels
    flag = table.flag(column)
    firsts = _firsts(numbers, len(known))
    readings = [
        f"`columns={flag}:{first}` if {_pairs(known, first)}, as in the model" for first in firsts
    ]
    readings.append(f"`columns={flag}:names.txt` with a file of the names in the table's order")
    fit = "" if firsts else f" They fit neither count of its {len(known)} classes, from 0 or 1."
    raise RsedgeError(
        f"{table.path} has the numbers {min(numbers)} to {max(numbers)} as labels, and nothing "
        f"says which of the model's classes each is.{fit} Add {'; or '.join(readings)}."
    )


def stated_names(table: Table, labels: list[str], known: Sequence[str]) -> list[str]:
    """By what `columns` says: the first number in the model's order, or a file of the names."""
    reading = str(table.reading)
    names = list(known) if reading in _FIRSTS else _read(table, reading)
    if not names or not are_numbers(labels):
        cause = "its labels are not all numbers" if names else "there is no model to name them"
        raise RsedgeError(f"{table.path}: {cause}. Take :{reading} out of `columns`.")
    numbers = _numbers(labels)
    firsts = _firsts(numbers, len(names))
    if reading in _FIRSTS:
        firsts = [first for first in firsts if first == int(reading)]
    if len(firsts) != 1:
        cause = "may count from 0 or from 1" if firsts else "don't fit"
        raise RsedgeError(
            f"{table.path} has the numbers {min(numbers)} to {max(numbers)} as labels, which "
            f"{cause} among the classes {join_names(names, 50)}. "
            "Give `columns` a file with just the "
            "names from the first of those numbers to the last, or write the names in their place."
        )
    return [names[number - firsts[0]] for number in numbers]


def _read(table: Table, name: str) -> list[str]:
    file = next(filter(is_file, (Path(name), table.path.parent / name)), None)
    if file is None:
        raise RsedgeError(
            f"There is no file {name}. For one label an image, `columns` may end the labels' "
            "column with :0, :1, or a colon and a file of the classes' names."
        )
    return [canonical(name) for name in read_names(file)]


def _witnesses(table: Table) -> Iterator[tuple[str, list[str]]]:
    yield "the images' folders", [canonical(file.absolute().parent.name) for file in table.files]
    for index in table.others:
        yield f"the column {table.names[index]}", [canonical(x) for x in table.column(index)]
    yield "the images' names", [canonical(x.stem).rstrip("0123456789_- ") for x in table.files]


def _numbers(labels: Sequence[str]) -> list[int]:
    return [int(re.split("[.,]", label)[0]) for label in labels]


def _firsts(numbers: Sequence[int], classes: int) -> list[int]:
    return [first for first in (0, 1) if first <= min(numbers) and max(numbers) < classes + first]


def _pairs(names: Sequence[str], first: int) -> str:
    return join_names((f"{number} is {name}" for number, name in enumerate(names, first)), 3)
