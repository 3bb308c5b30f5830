"""The options that several commands and functions share."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from . import arguments
from .errors import RsedgeError
from .option_groups import NUMBER, PATH, SWITCH, Kind, OptionGroup, integer, list_of, option


def _nodata(name: str, value: object) -> float:
    """NaN and infinity are taken too, though they never count as data anyway."""
    if isinstance(value, (float, np.floating)) and not math.isfinite(value):
        return float(value)
    return float(arguments.number(name, value))


@dataclass(frozen=True, kw_only=True)
class ValueOptions(OptionGroup):
    """What the values in a file mean. A model keeps those that it was trained with."""

    title = "Reading images"

    nodata: float | None = option(
        None,
        Kind(float, _nodata),
        "A value that stands for no data, beside any that a file declares. A model keeps the one "
        "that it was trained with.",
        metavar="V",
    )
    scaled: bool | None = option(
        None, SWITCH, "Apply each file's scale and offset. A model keeps how it was trained."
    )


@dataclass(frozen=True, kw_only=True)
class ReadOptions(ValueOptions):
    """How images are read for a model. None leaves a choice to the model, or to the file."""

    bands: Sequence[int] | None = option(
        None,
        list_of(integer()),
        "The numbers of red, green and blue in other imagery, counted from 1.",
        metavar="4,3,2",
    )
    value_range: Sequence[float] | None = option(
        None,
        list_of(NUMBER),
        "The values that are black and white, in imagery of more than 8 bits.",
        flag="--range",
        metavar="LOW,HIGH",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bands is not None and len(self.bands) not in (1, 3):
            raise RsedgeError(
                f"`bands` is {comma_separated(self.bands)}. Give the numbers of red, green and "
                "blue, counted from 1, or of one grey band."
            )
        ends = self.value_range
        if ends is not None and not (len(ends) == 2 and ends[0] < ends[1]):
            raise RsedgeError(
                f"`value_range` is {comma_separated(ends)}. Give the low and the high end, "
                "as in `value_range=(0, 3000)`."
            )

    @property
    def renders(self) -> bool:
        """Whether they make a colour picture of other imagery."""
        return self.bands is not None or self.value_range is not None


def _columns(name: str, value: object) -> tuple[str, ...]:
    items = value.split(",") if isinstance(value, str) else value
    names = arguments.several(name, items, lambda _, item: str(item).strip())
    if not 1 <= len(set(names)) == len(names) <= 3 or not all(names):
        raise arguments.wrong(
            name, value, "Name the column of the paths, then the labels', then any split's."
        )
    return names


@dataclass(frozen=True, kw_only=True)
class DataOptions(OptionGroup):
    """How labelled scenes are found."""

    title = "Labelled data"

    images: str | os.PathLike[str] | None = option(
        None, PATH, "The folder or archive in which a table's images lie.", metavar="DIR"
    )
    columns: Sequence[str] | None = option(
        None,
        Kind(str, _columns),
        "A table's columns of paths, labels and any split, by name or number; or the level of the "
        "class folders, as in path,folder2.",
        metavar="PATH,LABEL",
    )
    stack: bool = option(False, SWITCH, "Each scene is a folder with a file for each band.")


def comma_separated(numbers: Sequence[float]) -> str:
    return ",".join(f"{number:.5g}" for number in numbers)
