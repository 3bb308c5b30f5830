"""A grid on the ground: the true size of its pixels, and which of them are in space."""

import numpy as np
from numpy.typing import NDArray

from ...imagery.geo.georeference import Georeference, Points, misplaced
from ...imagery.readers.base import Mask, Window, shape_of
from .grid import Grid
from .outlines import Outline

_FLAT_METRES = 150_000  # up to this far from its centre, a cell is flat to a part in 10,000
_SAMPLES = 33
_BLOCK = 16


def reaches_space(place: Georeference, window: Window) -> bool:
    if not place.on_earth:
        return False
    rows, columns = (np.linspace(*ends, _SAMPLES) for ends in window)
    lost = np.isnan(place.degrees(columns, rows[:, None])[0])
    if lost.all():
        raise misplaced("they are not on the Earth")
    return bool(lost.any())


def earth_mask(place: Georeference, window: Window) -> Mask:
    """By the corners of blocks, and pixel by pixel only in those that the limb crosses."""
    (top, bottom), (left, right), (height, width) = *window, shape_of(window)
    xs = np.arange(left, right + _BLOCK, _BLOCK)
    ys = np.arange(top, bottom + _BLOCK, _BLOCK)
    seen = np.isfinite(place.degrees(xs, ys[:, None])[0]).astype(np.uint8)
    corners = seen[1:, 1:] + seen[1:, :-1] + seen[:-1, 1:] + seen[:-1, :-1]
    corners = corners.repeat(_BLOCK, 0).repeat(_BLOCK, 1)[:height, :width]
    mask = corners == 4
    rows, columns = np.nonzero(corners % 4)
    mask[rows, columns] = np.isfinite(place.degrees(left + columns + 0.5, top + rows + 0.5)[0])
    return np.asarray(mask)


def ring_of(grid: Grid, row: int, columns: NDArray[np.intp]) -> Points:
    """The pixel coordinates of each cell's four corners and its centre, as 2 x 5 x cells."""
    left, right = grid.columns.edges[[columns, columns + 1]]
    top, bottom = grid.rows.edges[row : row + 2]
    xs = np.array([left, right, right, left, (left + right) / 2])
    ys = np.array([top, top, bottom, bottom, (top + bottom) / 2])
    return np.array(np.broadcast_arrays(xs, ys[:, None]))


def pixel_areas(
    place: Georeference, grid: Grid, row: int, columns: NDArray[np.intp]
) -> NDArray[np.float64]:
    """In square metres: Web Mercator's own would be four times too large at 60 degrees."""
    if not place.on_earth:
        return np.ones(len(columns))
    xs, ys = ring = ring_of(grid, row, columns)
    points = place.metres(*ring)
    ground = np.linalg.norm(np.cross(points[2] - points[0], points[3] - points[1]), axis=-1) / 2
    areas = ground / ((xs[1] - xs[0]) * (ys[2] - ys[1]))
    reach = np.linalg.norm(points[:4] - points[4], axis=-1).max(axis=0)
    for index in np.flatnonzero(~(reach <= _FLAT_METRES)):
        areas[index] = Outline.of(place, grid.cell(row, columns[index])).pixel_area
    return np.asarray(areas)
