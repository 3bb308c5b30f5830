"""The options of `train`, and the settings that a run stores of them.

An option that is None was left out. It takes its default or, on `resume`, the value that the run
began with. To add one, declare it in a group, and give `Settings` a last field of its name.
"""

import json
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rsedge_runtime import RsedgeError, arguments
from rsedge_runtime.option_groups import (
    POSITIVE,
    RATE,
    SWITCH,
    TEXT,
    Kind,
    OptionGroup,
    integer,
    one_of,
    option,
)
from rsedge_runtime.options import DataOptions, ValueOptions, band_list
from rsedge_runtime.tasks import MULTI_LABEL, SINGLE_LABEL

RANDOM_WEIGHTS = "none"
NO_IMAGES = "none"
DEFAULT_MODEL = "bimobilenet_k1_100"
DEFAULT_TRAIN_RATIO = 0.8
STUDENT = "student"
RECIPES = ("fast", "paper", STUDENT)
ALL_BANDS = "all"
TRAINED_TASKS = (SINGLE_LABEL.name, MULTI_LABEL.name)


def _model_options(name: str, value: object) -> dict[str, Any] | None:
    return plain_options(value) or None


def _path_or_none(name: str, value: object) -> str | Path:
    """The string "none" stands for no file."""
    return "none" if value == "none" else arguments.path(name, value)


def _paths(name: str, value: object) -> tuple[Path, ...] | None:
    return arguments.several(name, value, arguments.path) or None


def _bands(name: str, value: object) -> str:
    bands = band_list(name, value)
    if not bands:
        raise arguments.wrong(name, value, "Give 'all', or names or numbers from 1 on: 4,3,2.")
    return ",".join(map(str, bands))


def _task(name: str, value: Any) -> str:
    if value not in TRAINED_TASKS:
        raise arguments.wrong(name, value, f"Give {' or '.join(TRAINED_TASKS)}.")
    return str(value)


def _recipe(name: str, value: Any) -> str:
    if value not in RECIPES:
        raise RsedgeError(f"There is no recipe {value!r}. Use {' or '.join(RECIPES)}.")
    return str(value)


def _train_ratio(name: str, value: object) -> float:
    return arguments.number(name, value, lambda x: 0 < x < 1, "a share between 0 and 1")


def _val_ratio(name: str, value: object) -> float:
    return arguments.number(name, value, lambda x: 0 <= x < 1, "a share from 0 to below 1")


@dataclass(frozen=True, kw_only=True)
class OutputOptions(OptionGroup):
    title = "Options"

    resume: bool = option(False, SWITCH, "Resume a run that was stopped.")
    overwrite: bool = option(False, SWITCH, "Replace the run if it exists.")


@dataclass(frozen=True, kw_only=True)
class NetworkOptions(OptionGroup):
    title = "The network"

    model: str | None = option(
        None,
        TEXT,
        f"A built-in network or a timm classifier. By default, {DEFAULT_MODEL}.",
        metavar="NAME",
    )
    options: Mapping[str, Any] | None = option(
        None,
        Kind(str, _model_options),
        "The model's own options, as `rsedge models` lists them.",
        flag="--option",
        metavar="NAME=VALUE",
    )
    weights: str | os.PathLike[str] | None = option(
        None,
        Kind(str, _path_or_none),
        'A state dict or checkpoint to start from, or "none" for random weights. By default, '
        "ImageNet's from the Hugging Face hub.",
        metavar="FILE|none",
    )
    image_size: int | None = option(
        None,
        integer(32),
        "The input's side in pixels. By default, the model's, which is mostly 224.",
        metavar="PX",
    )
    bands: Sequence[int | str] | str | None = option(
        None,
        Kind(str, _bands),
        'The bands to train on, by their names or their numbers from 1 on, or "all". By default, '
        "RGB of colour pictures and all bands of other imagery.",
        metavar="4,3,2|all",
    )
    tile_meters: float | None = option(
        None,
        POSITIVE,
        "The side of a scene on the ground, where the images don't say. A map's tiles then cover "
        "as much.",
        metavar="M",
    )
    task: str | None = option(
        None,
        replace(one_of(*TRAINED_TASKS), check=_task),
        'Whether the data is "single-label" or "multi-label". By default, as a table has it.',
    )


@dataclass(frozen=True, kw_only=True)
class LimitOptions(OptionGroup):
    title = "The best model within a limit"

    max_ms: float | None = option(
        None,
        POSITIVE,
        "The mean time that one CPU core of this machine may take from an image's file to its "
        "label, in INT8. If the network is slower, it teaches a smaller one, which replaces it or "
        "comes first in a cascade.",
        metavar="MS",
    )
    max_mb: float | None = option(
        None,
        POSITIVE,
        "The size that the INT8 graph for CPUs may have. If the network is larger, it teaches a "
        "smaller one.",
        metavar="MB",
    )

    @property
    def are_given(self) -> bool:
        return self.max_ms is not None or self.max_mb is not None


@dataclass(frozen=True, kw_only=True)
class SplitOptions(OptionGroup):
    title = "The split"

    train_ratio: float | None = option(
        None,
        replace(RATE, check=_train_ratio),
        "The share of each class that trains; the rest is the test set. By default "
        f"{DEFAULT_TRAIN_RATIO}.",
        metavar="R",
    )
    val_ratio: float | None = option(
        None,
        Kind(float, _val_ratio, low=0, high=1, is_open_above=True),
        "The share of the training images to hold out as a validation set, on which export "
        "calibrates the confidence and sets thresholds; 0 for none. By default a tenth, or up to a "
        "fifth of a small set. A student takes the split of a teacher that had this.",
        metavar="R",
    )
    seed: int | None = option(
        None,
        integer(0),
        "The seed of the split, the starting weights and the augmentation. By default 0.",
        metavar="N",
    )
    repeats: int | None = option(
        None, integer(), "How many seeds to train, each on its own split.", metavar="N"
    )


@dataclass(frozen=True, kw_only=True)
class RecipeOptions(OptionGroup):
    title = "The recipe"

    recipe: str | None = option(
        None,
        replace(one_of(*RECIPES), check=_recipe),
        'The optimiser, schedule and augmentation: "fast", the default; "paper"; or "student", '
        "which learns from a `teacher` alone, and is the default for a smaller copy of one.",
    )
    epochs: int | None = option(
        None, integer(), "How many epochs to train. By default, the recipe's.", metavar="N"
    )
    batch_size: int | None = option(
        None,
        integer(2),
        "The images in a batch, over all processes. By default, the recipe's: mostly 16 or 32.",
        metavar="N",
    )
    balance: bool | None = option(
        None,
        SWITCH,
        "Correct for class imbalance by oversampling and logit adjustment. It is on by default.",
    )


@dataclass(frozen=True, kw_only=True)
class DistillationOptions(OptionGroup):
    title = "Distillation and self-training"

    teacher: str | os.PathLike[str] | None = option(
        None,
        Kind(Path, arguments.path),
        "A run or checkpoint to distil; or a foundation model, as a folder or by its name on the "
        "Hugging Face hub, such as facebook/dinov2-small. With a limit, a run takes the "
        "place of the large network, which then need not be trained.",
        metavar="RUN|HUB_NAME",
    )
    trained_on: str | os.PathLike[str] | None = option(
        None,
        Kind(str, _path_or_none),
        "For a teacher or starting weights whose run folder is missing, the images that trained "
        'them, which are left out of the score; or "none" if they saw none of this data.',
        metavar="DATA|none",
    )
    unlabelled: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None = option(
        None,
        Kind(Path, _paths),
        "More imagery, to be pseudo-labelled: a folder, an archive, a table or a raster, or "
        "several. Test and validation images among it are left out.",
        metavar="DATA",
    )


@dataclass(frozen=True, kw_only=True)
class TrainOptions:
    output: OutputOptions
    network: NetworkOptions
    limits: LimitOptions
    split: SplitOptions
    recipe: RecipeOptions
    distillation: DistillationOptions
    values: ValueOptions
    data: DataOptions

    def stated_settings(self) -> dict[str, Any]:
        """The options that were given, of those that `Settings` stores."""
        groups = (self.network, self.split, self.recipe, self.distillation, self.values)
        stated = {name: value for group in groups for name, value in group.keywords().items()}
        return {name: value for name, value in stated.items() if value is not None}


@dataclass(frozen=True)
class Settings:
    """The choices that define a run. They are the arguments of `train`, as the run stores them.

    Attributes:
        model: The network's name.
        weights: The starting weights: a file, "none", or None for ImageNet's from the hub.
        train_ratio: The share of each class that trains; None is 0.8, or the data's own parts.
        seed: Of the split, the starting weights and the augmentation.
        epochs: None leaves it to the recipe.
        batch_size: None leaves it to the recipe.
        image_size: None leaves it to the model.
        recipe: "fast", "paper" or "student".
        repeats: How many seeds were trained.
        options: The model's.
        bands: "all", or numbers as in "4,3,2"; None leaves it to the data.
        teacher: The checkpoint or foundation model that was distilled: a path, or hf:OWNER/NAME.
        nodata: The value that stands for no data, beside any that a file declares.
        scaled: Whether the files' scale and offset were applied.
        val_ratio: The share of the training images that was held out as a validation set; None
            leaves it to their number.
        task: "single-label" or "multi-label"; None leaves it to the data.
        balance: False if rare classes were left as they are.
        unlabelled: The sources of the unlabelled images.
        trained_on: What trained a teacher or starting weights with no run folder, or "none".
        band_names: The names that were given to the images' bands.
        band_scale: The physical value of one step of a stored one, if that was given.
        band_offset: That of a stored 0.
        keep_clouds: Whether it was to take what a product's mask calls cloud.
        tile_meters: The side of a scene on the ground, if that was given.
        blank_is_data: True if `nodata` was NaN, so that no border counted as a gap.
    """

    model: str = DEFAULT_MODEL
    weights: str | None = None
    train_ratio: float | None = None
    seed: int = 0
    epochs: int | None = None
    batch_size: int | None = None
    image_size: int | None = None
    recipe: str = RECIPES[0]
    repeats: int = 1
    options: dict[str, Any] | None = None
    bands: str | None = None
    teacher: str | None = None
    nodata: float | None = None
    scaled: bool | None = None
    val_ratio: float | None = None
    task: str | None = None
    balance: bool | None = None
    unlabelled: tuple[str, ...] | None = None
    trained_on: str | None = None
    band_names: tuple[str, ...] | None = None
    band_scale: float | None = None
    band_offset: float | None = None
    keep_clouds: bool | None = None
    tile_meters: float | None = None
    blank_is_data: bool | None = None

    def __post_init__(self) -> None:
        arguments.text("model", self.model)
        _recipe("recipe", self.recipe)
        stored = vars(self) | {"weights": None, "options": None}  # those two are kept as they come
        for group in (NetworkOptions, SplitOptions, RecipeOptions, ValueOptions):
            checked = group.among(stored).keywords()
            arguments.set_fields(self, **{k: x for k, x in checked.items() if x is not None})
        # One spelling for each meaning, so that equal runs have equal settings.
        if self.nodata is not None and not math.isfinite(self.nodata):
            arguments.set_fields(self, nodata=None, blank_is_data=True)
        if not self.scaled:
            arguments.set_fields(self, scaled=None)
        if self.balance:
            arguments.set_fields(self, balance=None)


def value_options(settings: Settings) -> ValueOptions:
    nodata = math.nan if settings.blank_is_data else settings.nodata
    return ValueOptions.among(vars(settings) | {"nodata": nodata})


def plain_options(options: object) -> dict[str, Any]:
    """A model's options as a checkpoint stores them. NumPy's values become Python's."""
    try:
        plain = json.dumps(dict(options), default=lambda x: x.tolist())  # type: ignore[call-overload]
    except (AttributeError, TypeError, ValueError):
        remedy = "Give a dict of names, and numbers, strings, booleans or lists."
        raise arguments.wrong("options", options, remedy) from None
    return dict(json.loads(plain))


def weights_file(settings: Settings) -> Path | None:
    """The file of starting weights, unless those are the hub's or random."""
    if not settings.weights or settings.weights == RANDOM_WEIGHTS:
        return None
    return Path(settings.weights)
