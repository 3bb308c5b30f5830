"""The options that several commands and functions share."""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from . import arguments
from .errors import RsedgeError
from .option_groups import (
    NUMBER,
    PATH,
    POSITIVE,
    RATE,
    SHARE,
    SWITCH,
    TEXT,
    Kind,
    OptionGroup,
    integer,
    list_of,
    option,
)

DEFAULT_UNKNOWN_RATE = 0.05
DEFAULT_MAX_MISS = 0.05
DEFAULT_MAX_BATCH = 32  # of an engine

Budget = float | Literal["auto"] | None


def _nodata(name: str, value: object) -> float:
    """NaN and infinity are taken too, though they never count as data anyway."""
    if isinstance(value, (float, np.floating)) and not math.isfinite(value):
        return float(value)
    return float(arguments.number(name, value))


def _band_names(name: str, value: object) -> tuple[str, ...]:
    items = value.split(",") if isinstance(value, str) else value
    names = tuple(each.strip() for each in arguments.several(name, items, arguments.text))
    if not all(names) or len({each.casefold() for each in names}) < len(names):
        raise arguments.wrong(name, value, "Give each band a name of its own.")
    return names


def _band(name: str, value: object) -> int | str:
    if isinstance(value, str) and not re.fullmatch(r"[-+]?[\d.]*", value := value.strip()):
        return value
    is_digits = isinstance(value, str) and value.isdecimal()
    return arguments.integer(name, int(str(value)) if is_digits else value)


def band_list(name: str, value: object) -> tuple[int | str, ...]:
    """Bands by their names, or by their numbers from 1 on."""
    return arguments.several(name, value.split(",") if isinstance(value, str) else value, _band)


@dataclass(frozen=True, kw_only=True)
class ValueOptions(OptionGroup):
    """What the values in a file mean. A model keeps those that it was trained with."""

    title = "Reading images"
    KEPT = ("nodata", "scaled", "keep_clouds")  # as they are; the others describe its bands

    band_names: Sequence[str] | None = option(
        None,
        Kind(str, _band_names, is_list=True),
        "The name of each of the images' bands, in their order, where the files don't say. A "
        "model finds its bands by name.",
        metavar="A,B",
    )
    band_scale: float | None = option(
        None,
        POSITIVE,
        "A stored value times this is the physical one, such as a reflectance, where the files "
        "don't say.",
        metavar="S",
    )
    band_offset: float | None = option(
        None, NUMBER, "What is added to that product, with `band_scale`.", metavar="V"
    )
    nodata: float | None = option(
        None,
        Kind(float, _nodata),
        "A value that stands for no data, beside any that a file declares; or nan if no other "
        "does, not even a black or white border. A model keeps the one that it was trained with.",
        metavar="V",
    )
    scaled: bool | None = option(
        None,
        SWITCH,
        "Whether to apply each file's scale and offset. By default, a model gets the units that it "
        "was trained on.",
    )
    keep_clouds: bool | None = option(
        None,
        SWITCH,
        "Also take what a product's mask calls cloud. By default, only a model that was trained "
        "on clouds gets them.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.band_offset is not None and self.band_scale is None:
            raise RsedgeError("`band_offset` goes with a scale. Add `band_scale`, even if it is 1.")


@dataclass(frozen=True, kw_only=True)
class ReadOptions(ValueOptions):
    """How images are read for a model. None leaves a choice to the model, or to the file."""

    bands: Sequence[int | str] | None = option(
        None,
        Kind(str, band_list, is_list=True),
        "The bands that a colour model gets as red, green and blue, by their names or their "
        "numbers from 1 on. By default, those that the image calls so.",
        metavar="4,3,2",
    )
    value_range: Sequence[float] | None = option(
        None,
        list_of(NUMBER),
        "The values that are black and white, in imagery of more than 8 bits. They are physical "
        "ones, such as reflectances, if the image states a scale.",
        flag="--range",
        metavar="LOW,HIGH",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bands is not None and len(self.bands) not in (1, 3):
            raise RsedgeError(
                f"`bands` is {comma_separated(self.bands)}. Give the names or numbers of red, "
                "green and blue, counted from 1, or of one grey band."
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


def _budget(name: str, value: object) -> Budget:
    if isinstance(value, str) and value == "auto":
        return "auto"
    kind = 'a share of the full cost, up to 1, or "auto"'
    return arguments.number(name, value, lambda share: 0 < share <= 1, kind)


BUDGET = Kind(float, _budget, low=0, high=1, is_open_below=True)


@dataclass(frozen=True, kw_only=True)
class RunOptions(OptionGroup):
    """What runs a bundle, and how much work an image may take."""

    title = "Running"

    backend: str = option(
        "auto",
        TEXT,
        'What runs the network: "tensorrt", "cuda", "openvino" or "cpu". "auto" is the first of '
        "those that works.",
    )
    precision: str | None = option(
        None,
        TEXT,
        '"fp32", "fp16" or "int8". By default, the fastest in the bundle that gives the right '
        "answers here, and that lost no more than `max_drop` at export.",
    )
    threads: int | None = option(
        None, integer(), "How many cores to use. By default, all that the process may.", metavar="N"
    )
    budget: float | Literal["auto"] | None = option(
        None,
        BUDGET,
        'With early exits or a cascade, the mean cost to spend, as a share of full depth. "auto" '
        "is the cheapest that is expected to stay within a point of FP32's accuracy. By default, "
        "the bundle's own budget if it has one, and otherwise full depth.",
        metavar="SHARE|auto",
    )
    deadline_ms: float | None = option(
        None,
        POSITIVE,
        "With early exits or a cascade, the time that an image may take.",
        metavar="MS",
    )
    device: int | None = option(
        None,
        integer(least=0),
        "The GPU to use, counted from 0. With it, no CPU backend steps in. By default, the calling "
        "thread's current one.",
        metavar="N",
    )
    dla_core: int | None = option(
        None, integer(least=0), "The Jetson DLA core to use, in FP16.", metavar="N"
    )
    cuda_graph: bool = option(True, SWITCH, "Whether TensorRT launches CUDA graphs.")
    # No option: a caller that knows how many images there will be can spare a slow start by it.
    image_count: float = field(default=math.inf, repr=False)


def _class_names(name: str, value: object) -> tuple[str, ...]:
    """A name may hold commas, so only a model's classes can tell where one ends."""
    return arguments.several(name, value, arguments.text)


@dataclass(frozen=True, kw_only=True)
class DecisionOptions(OptionGroup):
    """What each prediction says beside its label."""

    title = "Decisions"

    min_confidence: float = option(
        0.0, SHARE, "A result below this confidence is marked as uncertain.", metavar="P"
    )
    unknown_rate: float | None = option(
        None,
        RATE,
        "The share of known scenes that may be marked as unknown. "
        f"By default {DEFAULT_UNKNOWN_RATE}.",
        metavar="R",
    )
    keep: Sequence[str] | None = option(
        None,
        Kind(str, _class_names),
        "The classes that are wanted. Each result then says whether to keep its scene.",
        metavar="A,B",
    )
    max_miss: float | None = option(
        None,
        RATE,
        f"The share of the wanted scenes that may be discarded. By default {DEFAULT_MAX_MISS}.",
        metavar="R",
    )
    top: int | None = option(
        None, integer(), "How many of the likeliest classes each result lists.", metavar="K"
    )


@dataclass(frozen=True, kw_only=True)
class EngineOptions(OptionGroup):
    """How engines are built. None leaves a choice to the backend."""

    title = "Engines"

    max_batch: int | None = option(
        None,
        integer(),
        "The largest batch; larger ones run in parts. "
        f"By default {DEFAULT_MAX_BATCH}, or 1 on a DLA.",
        metavar="N",
    )
    workspace_mb: int | None = option(
        None,
        integer(),
        "The scratch memory that a layer may use. By default, all of the GPU's.",
        metavar="MB",
    )
    overwrite: bool = option(
        False, SWITCH, "Also build again what is up to date, or was built with other options."
    )


def comma_separated(values: Sequence[float | str]) -> str:
    return ",".join(x if isinstance(x, str) else f"{x:.5g}" for x in values)
