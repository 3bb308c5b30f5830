"""An area in one raster's pixels, indexed so that a window meets only the part that it covers."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import rasterio.features
import shapely
from numpy.typing import NDArray

from ...imagery.readers.base import Mask, Window, shape_of
from .outlines import polygons_of

_MOST_CUTS = 4  # each way at once; every cell has to pass over the whole polygon


class Region:
    def __init__(self, polygons: Iterable[Any]) -> None:
        # No pixel's centre lies on a cut between whole pixels.
        self._tree = shapely.STRtree(subdivide(polygons, step=1))

    @property
    def window(self) -> Window:
        left, top, right, bottom = shapely.total_bounds(self._tree.geometries)
        return (math.floor(top), math.ceil(bottom)), (math.floor(left), math.ceil(right))

    def touches(self, window: tuple[tuple[int, int], tuple[Any, Any]]) -> Any:
        """The columns may be arrays, for several windows of one row."""
        (top, bottom), (left, right) = window
        centres = shapely.box(np.add(left, 0.5), top + 0.5, np.subtract(right, 0.5), bottom - 0.5)
        found = np.zeros(np.size(centres), bool)
        found[self._tree.query(np.ravel(centres), "intersects")[0]] = True
        return found.reshape(np.shape(centres))[()]

    def mask(self, window: Window) -> Mask:
        """The pixels whose centres lie in it."""
        if not (pieces := self._near(window)):
            return np.zeros(shape_of(window), bool)
        (top, _), (left, _) = window
        corner = rasterio.Affine.translation(left, top)
        return np.asarray(
            rasterio.features.geometry_mask(pieces, shape_of(window), corner, invert=True)
        )

    def around(self, window: Window) -> "Region":
        """As much of it as a worker needs for this window."""
        return Region(self._near(window))

    def _near(self, window: Window) -> list[Any]:
        (top, bottom), (left, right) = window
        found = self._tree.query(shapely.box(left, top, right, bottom), "intersects")
        return list(self._tree.geometries[found])


def subdivide(polygons: Iterable[Any], step: float, most_vertices: int = 256) -> list[Any]:
    """Cut each along a grid until the pieces are small. The cuts lie on multiples of `step`."""
    pending = list(polygons)
    pieces = []
    while pending:
        polygon = pending.pop()
        excess = shapely.get_num_coordinates(polygon) / most_vertices
        left, bottom, right, top = polygon.bounds
        if excess <= 1 or max(right - left, top - bottom) < 2 * step:
            pieces.append(polygon)
            continue
        count = min(math.ceil(math.sqrt(excess)), _MOST_CUTS)
        xs = _cuts(left, right, count, step)
        ys = _cuts(bottom, top, count, step)[:, None]
        cells = shapely.box(xs[:-1], ys[:-1], xs[1:], ys[1:]).ravel()
        pending += polygons_of(shapely.intersection(polygon, cells))
    return pieces


def _cuts(low: float, high: float, count: int, step: float) -> NDArray[np.float64]:
    """The edges of up to `count` strips that cover a range."""
    inner = step * np.round(np.linspace(low, high, count + 1)[1:-1] / step)
    return np.unique([low - step, *inner, high + step])
