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


class ExportKeywords(TypedDict, total=False):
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


class PackageKeywords(TypedDict, total=False):
    name: str | None
    precision: str | None
    budget: float | Literal["auto"] | None
    batch_size: int | None
    frame_size: Sequence[int] | None
    unknown_rate: float | None
    keep: Sequence[str] | None
    max_miss: float | None
