"""The options of `export` and `package`. The commands import this, so it needs no PyTorch."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from rsedge_export.errors import ExportError, as_export_error
from rsedge_runtime import Preprocessing, arguments
from rsedge_runtime.bundle.manifest import CALIBRATION_METHODS, PRECISIONS, precision_list
from rsedge_runtime.datasets import Dataset
from rsedge_runtime.errors import join_names
from rsedge_runtime.imagery.bands import DTYPES
from rsedge_runtime.imagery.preprocessing import CROP_MODES, FILTERS, crop_ratio
from rsedge_runtime.option_groups import (
    NUMBER,
    POSITIVE,
    SWITCH,
    TEXT,
    Kind,
    OptionGroup,
    integer,
    list_of,
    one_of,
    option,
)
from rsedge_runtime.options import BUDGET, DataOptions, ReadOptions
from rsedge_runtime.tasks import TASKS

SCORES = ("logits", "probabilities")

DataArgument = str | os.PathLike[str] | Dataset


def _precisions(name: str, value: object) -> tuple[str, ...]:
    listed = precision_list(name, value)
    if not listed or not set(listed) <= set(PRECISIONS):
        raise ExportError(f"`{name}` is {listed!r}. List some of {join_names(PRECISIONS)}.")
    return listed


def _points(name: str, value: object) -> float:
    return arguments.number(name, value, lambda x: x >= 0, "0 or more points")


def _data(name: str, value: object) -> Path | Dataset:
    return value if isinstance(value, Dataset) else arguments.path(name, value)


def _architecture(name: str, value: object) -> object:
    return value if callable(value) else arguments.text(name, value)


def _mapping(name: str, value: object) -> object:
    if not isinstance(value, Mapping):
        raise arguments.wrong(name, value, "Give a Mapping.")
    return value


def image_sides(name: str, value: object) -> tuple[int, int]:
    """The height and the width."""
    sides = arguments.several(name, value, arguments.integer)
    if len(sides) not in (1, 2):
        raise arguments.wrong(name, value, "Give one side, or height and width.")
    return sides[0], sides[-1]


def crop_share(name: str, value: object) -> float | Literal[False]:
    return False if value is False else crop_ratio(name, value)


def _checked_on_use(_name: str, value: object) -> object:
    return value


_DATA = Kind(Path, _data)
_FRAME_SIZE = list_of(integer())


@dataclass(frozen=True, kw_only=True)
class PrecisionOptions(OptionGroup):
    """Which graphs are made, and how INT8 is."""

    title = "Precisions"

    precisions: Sequence[str] = option(
        PRECISIONS,
        Kind(str, _precisions, choices=PRECISIONS, is_list=True),
        "The graphs to write: some of fp32, fp16 and int8.",
        flag="--precision",
    )
    max_drop: float = option(
        1.0,
        Kind(float, _points, low=0),
        "The points of accuracy, or of a multi-label model's mAP, that INT8 may lose.",
        metavar="POINTS",
    )
    calibration_method: str = option(
        CALIBRATION_METHODS[0],
        one_of(*CALIBRATION_METHODS),
        "How INT8's ranges are set: minmax, percentile or entropy.",
    )
    calibration_images: int = option(128, integer(), "How many scenes calibrate INT8.", metavar="N")


@dataclass(frozen=True, kw_only=True)
class SceneOptions(OptionGroup):
    """The scenes that export is given. `splits.py` gives each its role."""

    title = "Scenes"

    calibration: DataArgument | None = option(
        None,
        _DATA,
        "Scenes, labelled or not, that calibrate and validate INT8: a folder, an archive, a table "
        "or, in Python, a Dataset. Those that are known not to have trained the model also "
        "calibrate its confidence, and set the thresholds of `unknown`, `keep` and the exits. For "
        "a run, the default is its train.csv and val.csv.",
        metavar="DATA",
    )
    test: DataArgument | None = option(
        None,
        _DATA,
        "Scenes that measure the finished graphs, and set no range or threshold. For a run, the "
        "default is its test.csv.",
        metavar="DATA",
    )
    trained_on: DataArgument | None = option(
        None,
        _DATA,
        'The scenes that trained the model, or "none" if no scene of `calibration` did. The '
        "default is a run's train.csv, or the training set of a `calibration` that comes split.",
        metavar="DATA|none",
    )


@dataclass(frozen=True, kw_only=True)
class CalibrationOptions(OptionGroup):
    """What is fitted on the validation set."""

    title = "Confidence and unknown scenes"

    temperature: bool = option(
        True, SWITCH, "Calibrate the confidence, if there are labelled scenes for that."
    )
    unknown: bool = option(
        True, SWITCH, "Add the out-of-distribution score, if there are scenes to fit it on."
    )


@dataclass(frozen=True, kw_only=True)
class CascadeOptions(OptionGroup):
    """The small network of a cascade, and how many images it answers."""

    title = "Cascade"

    first: str | os.PathLike[str] | Callable[..., Any] | Mapping[str, Any] | None = option(
        None,
        Kind(Path, _checked_on_use),
        "A small model or bundle that answers the easy images, as the first stage of a cascade. "
        "In Python, it may also be a dict of export's arguments for it. `calibration` must have a "
        "validation set that neither model trained on.",
        metavar="MODEL",
    )
    first_trained_on: DataArgument | None = option(
        None,
        _DATA,
        'The scenes that trained the first model, or "none". For a run, the default is its '
        "train.csv.",
        metavar="DATA|none",
    )
    default_budget: float | Literal["auto"] | None = option(
        None,
        BUDGET,
        "With a cascade or early exits, the `budget` at which the bundle runs unless it is given "
        "one. By default, the one that meets a run's `max_ms`, and otherwise full depth.",
        metavar="SHARE|auto",
    )


@dataclass(frozen=True, kw_only=True)
class BundleOptions(OptionGroup):
    """What a bundle holds beside its networks."""

    title = "Deployment"

    name: str | None = option(
        None, TEXT, "The model's name in the bundle. By default, its network's or its file's."
    )
    tile_meters: float | None = option(
        None,
        POSITIVE,
        "The side on the ground of the scenes that the model was trained on, where it doesn't say. "
        "A map's tiles then cover as much.",
        metavar="M",
    )
    frame_size: Sequence[int] | None = option(
        None,
        _FRAME_SIZE,
        "The size of a camera's frames, which a GPU is to resize itself. In Python, the height "
        "comes first.",
    )


@dataclass(frozen=True, kw_only=True)
class ModelOptions(OptionGroup):
    """Which network a file holds, and what its outputs mean."""

    title = "A model from elsewhere"

    model: str | Callable[..., Any] | None = option(
        None,
        Kind(str, _architecture),
        "The network that a checkpoint's weights belong to: a name of timm or torchvision or, in "
        "Python, a module or a function that builds one for a number of logits. timm:NAME.TAG and "
        "torchvision:NAME.TAG also say that it has the preprocessing of those weights.",
        metavar="NAME",
    )
    options: Mapping[str, Any] | None = option(
        None,
        Kind(str, _mapping),
        "The arguments with which `model` is built.",
        flag="--option",
        metavar="NAME=VALUE",
    )
    key: str | None = option(
        None,
        TEXT,
        "Which of a checkpoint's networks, or of a graph's outputs, to take.",
        metavar="NAME",
    )
    head: str | None = option(
        None,
        TEXT,
        "A state dict's classifier that fine-tuning has moved, such as fc.1. It confirms that the "
        "layers beside it are dropout.",
        metavar="NAME",
    )
    classes: Sequence[str] | str | os.PathLike[str] | None = option(
        None,
        Kind(str, _checked_on_use),
        "The classes' names, in the order of the logits: a list such as a,b,c, a text or JSON "
        "file, or the folder of class folders that it was trained on, whose scenes can test a "
        "guess.",
        metavar="A,B,C|FILE|DATA",
    )
    task: str | None = option(
        None, one_of(*TASKS), "What its logits mean: single-label, binary or multi-label."
    )
    scores: str | None = option(
        None,
        one_of(*SCORES),
        "Whether it gives logits or probabilities, if its last step doesn't show that.",
    )
    diagnose: bool = option(
        True,
        SWITCH,
        "If the accuracy on labelled scenes is poor, test for common mistakes in the order of the "
        "classes and the preprocessing, and stop if one explains it. A guess is tested in any "
        "case.",
    )


@dataclass(frozen=True, kw_only=True)
class InputOptions(OptionGroup):
    """What a network expects of its input. These override what its file says."""

    title = "Its preprocessing"

    preprocessing: Preprocessing | None = option(
        None,
        Kind(str, partial(arguments.instance, kind=Preprocessing)),
        "All that the network expects of its input, in place of what the model says.",
    )
    image_size: int | Sequence[int] | None = option(
        None,
        Kind(int, image_sides, low=1, is_list=True),
        "The input's side, or its height and width.",
        metavar="PX|H,W",
    )
    crop: float | None = option(
        None,
        Kind(float, crop_share),
        "The share of the resized image's side that a centre crop keeps, such as 0.875. "
        "`crop=False` stretches the whole image.",
        metavar="[SHARE|none]",
    )
    crop_mode: str | None = option(
        None, one_of(*CROP_MODES), "What is resized before the crop: center, squash or border."
    )
    interpolation: str | None = option(
        None, one_of(*FILTERS), "The resize filter, such as bilinear or bicubic."
    )
    bgr: bool | None = option(
        None, SWITCH, "Whether the network takes blue first.", flag="--bgr/--rgb"
    )
    mean: Sequence[float] | None = option(
        None, list_of(NUMBER), "One mean for all bands, or one for each in the network's order."
    )
    std: Sequence[float] | None = option(
        None, list_of(Kind(float, arguments.positive)), "Each band's standard deviation."
    )
    scale: float | None = option(
        None,
        POSITIVE,
        "The value of white before `mean` and `std` are applied: 1 by default, or 255. If it is "
        "given alone, there is no other normalisation.",
        metavar="1|255",
    )
    pixel_type: str | None = option(
        None,
        one_of(*DTYPES),
        "The type of its images: uint8 by default, or uint16, int16 or float32 with `mean` and "
        "`std` in those units.",
    )


@dataclass(frozen=True, kw_only=True)
class ExportOptions:
    """All the groups of one export."""

    precision: PrecisionOptions = field(default_factory=PrecisionOptions)
    scenes: SceneOptions = field(default_factory=SceneOptions)
    calibration: CalibrationOptions = field(default_factory=CalibrationOptions)
    cascade: CascadeOptions = field(default_factory=CascadeOptions)
    bundle: BundleOptions = field(default_factory=BundleOptions)
    model: ModelOptions = field(default_factory=ModelOptions)
    input: InputOptions = field(default_factory=InputOptions)
    reading: ReadOptions = field(default_factory=ReadOptions)
    data: DataOptions = field(default_factory=DataOptions)

    @classmethod
    def among(cls, keywords: Mapping[str, Any]) -> "ExportOptions":
        with as_export_error():
            return cls(**{name: group.among(keywords) for name, group in _GROUPS.items()})

    @property
    def rendering(self) -> ReadOptions:
        """The reading options that are only for export's scenes. The bundle keeps the others."""
        if not self.reading.renders:
            return ReadOptions()
        return replace(self.reading, nodata=None, keep_clouds=None)


_GROUPS = {name: type(group) for name, group in vars(ExportOptions()).items()}
EXPORT_GROUPS: tuple[type[OptionGroup], ...] = tuple(_GROUPS.values())


@dataclass(frozen=True, kw_only=True)
class PackageOptions(OptionGroup):
    """What goes into a package."""

    title = "The package"

    name: str | None = option(
        None, TEXT, "The model's name. By default, that of the bundle's folder.", metavar="NAME"
    )
    precision: str | None = option(
        None,
        Kind(str, _checked_on_use, choices=PRECISIONS),
        "The graph to take: fp32, fp16 or int8. By default, INT8 for onnx and cpu, FP16 for "
        "jetson, and otherwise the highest in the bundle.",
    )
    budget: float | Literal["auto"] | None = option(
        None,
        BUDGET,
        "For onnx and triton, with early exits or a cascade, the mean cost to spend, as a share of "
        'full depth. By default, "auto" if the bundle has that.',
        metavar="SHARE|auto",
    )
    batch_size: int | None = option(
        None,
        integer(),
        "For plain, the size of the fixed batch, by default 1. For triton, how many requests the "
        "network may run at once: by default 32 in INT8, and otherwise each runs alone.",
        metavar="N",
    )
    frame_size: Sequence[int] | None = option(
        None,
        _FRAME_SIZE,
        "For DeepStream, the size of the camera's frames, which the graph resizes as the bundle "
        "does. In Python, the height comes first. By default, the one that export was given, or "
        "1920 wide and 1080 high. A model with a centre crop needs it from one or the other.",
    )
