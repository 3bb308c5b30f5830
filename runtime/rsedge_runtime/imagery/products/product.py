"""The contract of a maker's product: which of its files are which bands, and what they hold."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..spec import Band

RADIANCE = "W/(m2 sr um)"
KELVIN = "K"


@dataclass(frozen=True, kw_only=True)
class Layer:
    """One spectral band, and where it is stored."""

    file: Path
    band: Band
    index: int = 1  # in its file
    number: int | None = None  # by which its maker knows it


@dataclass(frozen=True)
class CloudRaster:
    file: Path
    bands: tuple[int, ...]
    is_cloud: Callable[[NDArray[Any]], NDArray[np.bool_]]  # of each value in those bands


@dataclass(frozen=True)
class CloudOutlines:
    polygons: Sequence[dict[str, object]]  # as GeoJSON, in the bands' coordinate system


@dataclass(frozen=True, kw_only=True)
class Product:
    """What the metadata says of some bands of a delivery."""

    name: str
    date: str | None
    layers: Sequence[Layer]
    nodata: int | None = None
    clouds: CloudRaster | CloudOutlines | None = None
    is_registered: bool = True  # whether its bands lie on each other


class Delivery(ABC):
    """The files of one scene, as their maker ships them. All its paths are absolute."""

    anchor: Path | None  # the file that stands for the whole; None if these are only loose bands
    files: Collection[Path]  # with its quality bands and thumbnails
    side_files: Sequence[Path]  # the metadata and the mask that `describe` uses
    has_own_folder = False  # whether it is usual to name it by its folder or archive
    photo: Path | None = None  # of a colour camera that fired with it, which is not in `files`

    @classmethod
    @abstractmethod
    def of(cls, file: Path) -> "Delivery | None":
        """The one that a file may belong to. Most names must need no look at the disk."""

    @abstractmethod
    def is_band(self, file: Path) -> bool:
        """Whether one of its files holds spectral bands."""

    @abstractmethod
    def band_files(self, among: Collection[Path]) -> list[Path]:
        """Those of some of its files that make up the scene, in the maker's order."""

    @abstractmethod
    def describe(self, files: Sequence[Path]) -> Product:
        """With the bands of these files, in their order."""
