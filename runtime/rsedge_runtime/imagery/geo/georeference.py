"""Where a raster's pixels lie, and how large they are on the ground."""

import os
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import rasterio.transform
from numpy.typing import ArrayLike, NDArray
from rasterio.control import GroundControlPoint

from ...errors import ImageError, first_line
from ...storage.files import is_file, open_binary
from ..readers.jpeg import PRJ_SUFFIXES
from . import netcdf

Points = NDArray[np.float64]  # with x and y along the first axis

WGS84 = "EPSG:4326"
RADIUS = 6_378_137.0
ECCENTRICITY_SQUARED = 6.694_379_99e-3
_POLAR_LATITUDE = 60
_POLAR_SYSTEMS = {1: "EPSG:3413", -1: "EPSG:3031"}
_MOST_PRJ_BYTES = 100_000


@dataclass(frozen=True)
class Georeference:
    """An affine transform or control points. With neither, coordinates are pixels."""

    crs: Any = None
    transform: Any = rasterio.Affine.identity()  # which is immutable
    control_points: tuple[Any, ...] = ()
    has_rpcs: bool = False

    @classmethod
    def of(cls, dataset: Any, source: object) -> "Georeference":
        points, crs = dataset.gcps
        if not dataset.transform.is_identity:
            return cls(dataset.crs or _from_prj(source) or _from_axes(dataset), dataset.transform)
        if points:
            crs, points = _continuous(crs or _from_prj(source), points)
            return cls(crs, control_points=tuple(points))
        return cls(has_rpcs=bool(dataset.tags(ns="RPC")))

    @property
    def is_placed(self) -> bool:
        return bool(self.control_points) or not self.transform.is_identity

    @cached_property
    def on_earth(self) -> bool:
        return bool(self.crs and (self.crs.is_geographic or self.crs.is_projected))

    @property
    def lack(self) -> tuple[str, str]:
        """Why it is not `on_earth`, and the remedy."""
        if self.is_placed:
            return "it has no coordinate system of the Earth", "Put a .prj beside it"
        if self.has_rpcs:
            return "it has only RPCs", "Orthorectify it, as with gdalwarp"
        return "it has no georeferencing", "Georeference it"

    @cached_property
    def wkt(self) -> str:
        return str(self.crs.to_wkt(version="WKT2_2019"))

    def coordinates(self, columns: ArrayLike, rows: ArrayLike) -> Points:
        """In the raster's own system. Pixel (0, 0) reaches from 0 to 1."""
        columns, rows = np.broadcast_arrays(columns, rows)
        if not self.control_points:
            return _affine(self.transform, columns, rows)
        with self._fitted() as transformer:
            found = transformer.xy(rows.ravel(), columns.ravel(), offset="ul")
        return np.reshape(np.array(found, float), (2, *rows.shape))

    def pixels(self, xs: NDArray[Any], ys: NDArray[Any]) -> Points:
        """The columns and rows of coordinates in its own system."""
        if not self.control_points:
            return _affine(~self.transform, xs, ys)
        with self._fitted() as transformer:
            return np.array(transformer.rowcol(xs, ys, op=float), float)[::-1]

    def degrees(self, columns: ArrayLike, rows: ArrayLike) -> Points:
        """Longitudes from -180 to 180 and latitudes, in WGS 84. In space, they are NaN."""
        found = np.array(transformer(self.wkt, WGS84).transform(*self.coordinates(columns, rows)))
        # A global grid may have its first and last pixels centred on the poles.
        reach = 90 + (abs(self.transform.e) if self.crs.is_geographic else 0)
        found = np.where(np.isfinite(found[0]) & (np.abs(found[1]) <= reach), found, np.nan)
        longitudes = np.where(np.abs(found[0]) > 180, (found[0] + 180) % 360 - 180, found[0])
        return np.array([longitudes, found[1].clip(-90, 90)])

    def metres(self, columns: ArrayLike, rows: ArrayLike) -> NDArray[np.float64]:
        """From the Earth's centre, with x, y and z along the last axis. No pole is special here."""
        longitude, latitude = np.radians(self.degrees(columns, rows))
        normal = RADIUS / np.sqrt(1 - ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
        ring = normal * np.cos(latitude)
        z = normal * (1 - ECCENTRICITY_SQUARED) * np.sin(latitude)
        return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), z], axis=-1)

    def pixel_sizes(self, columns: ArrayLike, rows: ArrayLike) -> NDArray[np.float64]:
        """The metres of one pixel across, and of one pixel down. In space, they are NaN."""
        x, y = np.broadcast_arrays(columns, rows)
        here, *next_ones = self.metres([x, x + 1, x], [y, y, y + 1])
        return np.asarray(np.linalg.norm(np.array(next_ones) - here, axis=-1))

    def coarsened(self, left: int, top: int, across: float, down: float) -> dict[str, Any]:
        """As rasterio's arguments, for a raster that starts there, with a pixel for so many."""
        if not self.control_points:
            a, b, _, d, e, _ = self.transform[:6]
            x, y = self.coordinates(left, top).tolist()
            scaled = rasterio.Affine(a * across, b * down, x, d * across, e * down, y)
            return {"crs": self.crs, "transform": scaled}
        points = [
            GroundControlPoint((p.row - top) / down, (p.col - left) / across, p.x, p.y, p.z)
            for p in self.control_points
        ]
        return {"crs": self.crs or rasterio.CRS(), "gcps": points}

    def _fitted(self) -> Any:
        try:
            return rasterio.transform.GCPTransformer(list(self.control_points))
        except Exception as error:  # GDAL's errors have no public base
            raise misplaced(first_line(error)) from error


@lru_cache(maxsize=16)
def transformer(source: str, target: str) -> pyproj.Transformer:
    """With x before y. What can't be transformed comes out infinite."""
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise misplaced(first_line(error)) from error


def misplaced(cause: str) -> ImageError:
    return ImageError(
        f"its coordinates can't be turned into degrees ({cause}). "
        "Correct its georeferencing, for example with `rio edit-info --crs`."
    )


def _affine(transform: Any, xs: NDArray[Any], ys: NDArray[Any]) -> Points:
    a, b, c, d, e, f = transform[:6]
    return np.array([a * xs + b * ys + c, d * xs + e * ys + f], float)


def _from_prj(source: object) -> Any:
    """GDAL reads a picture's world file, but not the .prj beside that."""
    if not isinstance(source, (str, os.PathLike)):
        return None
    names = [Path(source).with_suffix(x) for x in PRJ_SUFFIXES]
    if (prj := next(filter(is_file, names), None)) is None:
        return None
    with open_binary(prj) as file:
        text = file.read(_MOST_PRJ_BYTES).decode("utf-8-sig", "replace").strip()
    try:
        return rasterio.CRS.from_wkt(text)
    except (rasterio.errors.CRSError, ValueError) as error:
        raise ImageError(f"{prj} holds no coordinate system as WKT. Mend or remove it.") from error


def _from_axes(dataset: Any) -> Any:
    """Arrays of longitudes and latitudes are in degrees too, but its axes then need not be."""
    is_plain = netcdf.is_in_degrees(dataset.tags()) and not dataset.tags(ns="GEOLOCATION")
    return rasterio.CRS.from_string(WGS84) if is_plain else None


def _continuous(crs: Any, points: list[Any]) -> tuple[Any, list[Any]]:
    """A polynomial can't follow longitudes that jump at 180 degrees, or go round a pole."""
    if not (crs and crs.is_geographic):
        return crs, points
    xs, ys = np.array([(point.x, point.y) for point in points]).T
    turned = xs[0] + (xs - xs[0] + 180) % 360 - 180
    if np.ptp(turned) > 90 and np.abs(ys).min() > _POLAR_LATITUDE:
        polar = _POLAR_SYSTEMS[int(np.sign(ys[0]))]
        xs, ys = transformer(crs.to_wkt(), polar).transform(xs, ys)
        crs = rasterio.CRS.from_string(polar)
    elif np.ptp(turned) < min(np.ptp(xs), 170):
        xs = turned
    moved = zip(points, xs.tolist(), ys.tolist(), strict=True)
    return crs, [GroundControlPoint(point.row, point.col, x, y, point.z) for point, x, y in moved]
