"""The keywords of the public functions. `make docs` writes this from the groups."""

import os
from collections.abc import Callable
from collections.abc import Mapping
from collections.abc import Sequence
from rsedge_export.options import DataArgument
from rsedge_runtime import Preprocessing
from typing import Any
from typing import Literal
from typing import TypedDict


class ChipsKeywords(TypedDict, total=False):
    tile: int | None
    tile_meters: float | None
    stride: int | None
    min_cover: float
    background: str | None
    layer: str | Sequence[str] | None
    stack: bool
    band_names: Sequence[str] | None
    band_scale: float | None
    band_offset: float | None
    nodata: float | None
    scaled: bool | None
    keep_clouds: bool | None


class ExportRunKeywords(TypedDict, total=False):
    precisions: Sequence[str]
    max_drop: float
    calibration_method: str
    calibration_images: int
    calibration: DataArgument | None
    test: DataArgument | None
    trained_on: DataArgument | None
    temperature: bool
    unknown: bool
    first: str | os.PathLike[str] | Callable[..., Any] | Mapping[str, Any] | None
    first_trained_on: DataArgument | None
    default_budget: float | Literal["auto"] | None
    name: str | None
    tile_meters: float | None
    frame_size: Sequence[int] | None
    model: str | Callable[..., Any] | None
    options: Mapping[str, Any] | None
    key: str | None
    head: str | None
    classes: Sequence[str] | str | os.PathLike[str] | None
    task: str | None
    scores: str | None
    diagnose: bool
    preprocessing: Preprocessing | None
    image_size: int | Sequence[int] | None
    crop: float | None
    crop_mode: str | None
    interpolation: str | None
    bgr: bool | None
    mean: Sequence[float] | None
    std: Sequence[float] | None
    scale: float | None
    pixel_type: str | None
    band_names: Sequence[str] | None
    band_scale: float | None
    band_offset: float | None
    nodata: float | None
    scaled: bool | None
    keep_clouds: bool | None
    bands: Sequence[int | str] | None
    value_range: Sequence[float] | None
    images: str | os.PathLike[str] | None
    columns: Sequence[str] | None
    stack: bool


class TrainKeywords(TypedDict, total=False):
    model: str | None
    options: Mapping[str, Any] | None
    weights: str | os.PathLike[str] | None
    image_size: int | None
    bands: Sequence[int | str] | str | None
    tile_meters: float | None
    task: str | None
    max_ms: float | None
    max_mb: float | None
    train_ratio: float | None
    val_ratio: float | None
    seed: int | None
    repeats: int | None
    recipe: str | None
    epochs: int | None
    batch_size: int | None
    balance: bool | None
    teacher: str | os.PathLike[str] | None
    trained_on: str | os.PathLike[str] | None
    unlabelled: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None
    images: str | os.PathLike[str] | None
    columns: Sequence[str] | None
    stack: bool
    band_names: Sequence[str] | None
    band_scale: float | None
    band_offset: float | None
    nodata: float | None
    scaled: bool | None
    keep_clouds: bool | None
    resume: bool
    overwrite: bool
