"""The keywords of the public functions. `make docs` writes this from the groups."""

import os
from collections.abc import Sequence
from typing import Literal
from typing import TypedDict


class ClassifierKeywords(TypedDict, total=False):
    backend: str
    precision: str | None
    threads: int | None
    budget: float | Literal["auto"] | None
    deadline_ms: float | None
    device: int | None
    dla_core: int | None
    cuda_graph: bool
    min_confidence: float
    unknown_rate: float | None
    keep: Sequence[str] | None
    max_miss: float | None
    top: int | None
    band_names: Sequence[str] | None
    band_scale: float | None
    band_offset: float | None
    nodata: float | None
    scaled: bool | None
    keep_clouds: bool | None
    bands: Sequence[int | str] | None
    value_range: Sequence[float] | None
    fov: float | None
    flight_height: float | None
    ground_altitude: float | None
    camera_pitch: float | None
    camera_yaw: float | None
    yaw_from_course: bool


class FlightMapperKeywords(TypedDict, total=False):
    tile_meters: float | None
    cell_meters: float | None
    dem: str | os.PathLike[str] | None
    takeoff_altitude: float | None
    align: bool
    every: float
    unknown: bool
    fov: float | None
    flight_height: float | None
    ground_altitude: float | None
    camera_pitch: float | None
    camera_yaw: float | None
    yaw_from_course: bool


class LiveSourceKeywords(TypedDict, total=False):
    duration: float | None
    mavlink: str | None
    mavlink_system: int | None
    mount_pitch: float | None
    video_delay: float | None


class AdaptKeywords(TypedDict, total=False):
    backend: str
    precision: str | None
    threads: int | None
    device: int | None
    dla_core: int | None
    cuda_graph: bool
    images: str | os.PathLike[str] | None
    columns: Sequence[str] | None
    stack: bool
    band_names: Sequence[str] | None
    band_scale: float | None
    band_offset: float | None
    nodata: float | None
    scaled: bool | None
    keep_clouds: bool | None
    bands: Sequence[int | str] | None
    value_range: Sequence[float] | None


class BenchmarkKeywords(TypedDict, total=False):
    precisions: Sequence[str] | None
    batch_sizes: Sequence[int]
    duration: float
    frame_size: Sequence[int] | None
    backend: str
    budget: float | Literal["auto"] | None
    deadline_ms: float | None
    device: int | None
    dla_core: int | None
    cuda_graph: bool
    images: str | os.PathLike[str] | None
    columns: Sequence[str] | None
    stack: bool
    band_names: Sequence[str] | None
    band_scale: float | None
    band_offset: float | None
    nodata: float | None
    scaled: bool | None
    keep_clouds: bool | None
    bands: Sequence[int | str] | None
    value_range: Sequence[float] | None


class BuildKeywords(TypedDict, total=False):
    max_batch: int | None
    workspace_mb: int | None
    overwrite: bool
    device: int | None
    dla_core: int | None


class CompareKeywords(TypedDict, total=False):
    backend: str
    precision: str | None
    threads: int | None
    budget: float | Literal["auto"] | None
    deadline_ms: float | None
    device: int | None
    dla_core: int | None
    cuda_graph: bool
    unknown_rate: float | None
    images: str | os.PathLike[str] | None
    columns: Sequence[str] | None
    stack: bool
    band_names: Sequence[str] | None
    band_scale: float | None
    band_offset: float | None
    nodata: float | None
    scaled: bool | None
    keep_clouds: bool | None
    bands: Sequence[int | str] | None
    value_range: Sequence[float] | None


class MapArchiveKeywords(TypedDict, total=False):
    tile: int | None
    tile_meters: float | None
    stride: int | None
    min_valid: float
    area: str | os.PathLike[str] | None
    layer: str | Sequence[str] | None
    unknown: bool
    band_names: Sequence[str] | None
    band_scale: float | None
    band_offset: float | None
    nodata: float | None
    scaled: bool | None
    keep_clouds: bool | None
    bands: Sequence[int | str] | None
    value_range: Sequence[float] | None
    backend: str
    precision: str | None
    threads: int | None
    budget: float | Literal["auto"] | None
    deadline_ms: float | None
    device: int | None
    dla_core: int | None
    cuda_graph: bool
    min_confidence: float
    unknown_rate: float | None
    keep: Sequence[str] | None
    max_miss: float | None
    top: int | None


class MapFlightKeywords(TypedDict, total=False):
    tile_meters: float | None
    cell_meters: float | None
    dem: str | os.PathLike[str] | None
    takeoff_altitude: float | None
    align: bool
    every: float
    unknown: bool
    fov: float | None
    flight_height: float | None
    ground_altitude: float | None
    camera_pitch: float | None
    camera_yaw: float | None
    yaw_from_course: bool


class MapRasterKeywords(TypedDict, total=False):
    tile: int | None
    tile_meters: float | None
    stride: int | None
    min_valid: float
    area: str | os.PathLike[str] | None
    layer: str | Sequence[str] | None
    unknown: bool
    band_names: Sequence[str] | None
    band_scale: float | None
    band_offset: float | None
    nodata: float | None
    scaled: bool | None
    keep_clouds: bool | None
    bands: Sequence[int | str] | None
    value_range: Sequence[float] | None


class ReviewKeywords(TypedDict, total=False):
    count: int
    every: float | None
    tiles: bool
    tile_meters: float | None
    backend: str
    precision: str | None
    threads: int | None
    device: int | None
    dla_core: int | None
    cuda_graph: bool
    band_names: Sequence[str] | None
    band_scale: float | None
    band_offset: float | None
    nodata: float | None
    scaled: bool | None
    keep_clouds: bool | None
    bands: Sequence[int | str] | None
    value_range: Sequence[float] | None
    fov: float | None
    flight_height: float | None
    ground_altitude: float | None
    camera_pitch: float | None
    camera_yaw: float | None
    yaw_from_course: bool
