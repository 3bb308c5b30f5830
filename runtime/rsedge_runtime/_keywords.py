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
    nodata: float | None
    scaled: bool | None
    bands: Sequence[int] | None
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
    nodata: float | None
    scaled: bool | None
    bands: Sequence[int] | None
    value_range: Sequence[float] | None


class BuildKeywords(TypedDict, total=False):
    max_batch: int | None
    workspace_mb: int | None
    overwrite: bool
    device: int | None
    dla_core: int | None


class MapArchiveKeywords(TypedDict, total=False):
    tile: int | None
    tile_meters: float | None
    stride: int | None
    min_valid: float
    area: str | os.PathLike[str] | None
    layer: str | Sequence[str] | None
    unknown: bool
    nodata: float | None
    scaled: bool | None
    bands: Sequence[int] | None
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


class MapRasterKeywords(TypedDict, total=False):
    tile: int | None
    tile_meters: float | None
    stride: int | None
    min_valid: float
    area: str | os.PathLike[str] | None
    layer: str | Sequence[str] | None
    unknown: bool
    nodata: float | None
    scaled: bool | None
    bands: Sequence[int] | None
    value_range: Sequence[float] | None
