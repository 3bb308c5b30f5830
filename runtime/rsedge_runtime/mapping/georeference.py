"""Where a raster's pixels lie, and how large they are on the ground."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import rasterio.transform
import rasterio.warp
from numpy.typing import ArrayLike, NDArray
from rasterio.control import GroundControlPoint

from ..errors import ImageError, first_line

Points = NDArray[np.float64]  # with x and y along the first axis

_RADIUS, _ECCENTRICITY_SQUARED = 6_378_137.0, 6.694_379_99e-3  # WGS 84


@dataclass(frozen=True)
class Georeference:
    """An affine transform or control points. With neither, coordinates are pixels."""

    crs: Any
    transform: Any
    control_points: tuple[Any, ...]

    @classmethod
    def of(cls, dataset: Any) -> "Georeference":
        points, crs = dataset.gcps
        if points and dataset.transform.is_identity:
            return cls(crs, dataset.transform, tuple(points))
        return cls(None if dataset.transform.is_identity else dataset.crs, dataset.transform, ())

    @property
    def on_earth(self) -> bool:
        return bool(self.crs and (self.crs.is_geographic or self.crs.is_projected))

    def coordinates(self, columns: ArrayLike, rows: ArrayLike) -> Points:
        """In the raster's own system. Pixel (0, 0) reaches from 0 to 1."""
        columns, rows = np.broadcast_arrays(columns, rows)
        if not self.control_points:
            a, b, c, d, e, f = self.transform[:6]
            return np.array([a * columns + b * rows + c, d * columns + e * rows + f], float)
        with rasterio.transform.GCPTransformer(list(self.control_points)) as transformer:
            return np.array(transformer.xy(rows, columns, offset="ul"), float)

    def degrees(self, columns: ArrayLike, rows: ArrayLike) -> Points:
        """Longitudes and latitudes in WGS 84."""
        try:
            xs, ys = self.coordinates(columns, rows)
            found = np.array(rasterio.warp.transform(self.crs, "EPSG:4326", xs, ys))
            if not np.isfinite(found).all():
                raise ValueError("they are not on the Earth")
        except Exception as error:  # GDAL's errors have no public base
            raise ImageError(
                f"its coordinates can't be turned into degrees ({first_line(error)}). "
                "Correct its georeferencing, for example with `rio edit-info --crs`."
            ) from error
        return found

    def pixel_steps(self, columns: ArrayLike, rows: ArrayLike) -> tuple[Points, Points]:
        """The metres east and north of one pixel to the right, and of one pixel down."""
        x, y = np.broadcast_arrays(columns, rows)
        here = self.degrees(x, y)
        latitude = np.radians(here[1])
        squeeze = 1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2
        radii = np.array([np.cos(latitude), (1 - _ECCENTRICITY_SQUARED) / squeeze]) * _RADIUS
        right, down = (
            np.radians((self.degrees(*there) - here + 180) % 360 - 180) * radii / np.sqrt(squeeze)
            for there in ((x + 1, y), (x, y + 1))
        )
        return right, down

    def coarsened(self, across: int, down: int) -> dict[str, Any]:
        """As rasterio's arguments, for a raster with one pixel for so many of these."""
        if not self.control_points:
            scaled = np.multiply(self.transform[:6], (across, down, 1) * 2)
            return {"crs": self.crs, "transform": rasterio.Affine(*scaled)}
        points = [
            GroundControlPoint(point.row / down, point.col / across, point.x, point.y, point.z)
            for point in self.control_points
        ]
        return {"crs": self.crs or rasterio.CRS(), "gcps": points}
