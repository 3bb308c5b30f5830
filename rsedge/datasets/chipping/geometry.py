"""Taking geometries apart."""

from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from rsedge_runtime.mapping.tiles.region import subdivide

_MOST_VERTICES = 128
_LINE_RADIUS = 0.01  # of a pixel


def parts_of(shapes: NDArray[Any]) -> tuple[NDArray[Any], NDArray[np.intp]]:
    """The single geometries in them that aren't empty, and the index of each one's owner."""
    owners = np.arange(len(shapes))
    while True:  # a collection may hold others
        shapes, index = shapely.get_parts(shapes, return_index=True)
        owners = owners[index]
        if not (shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT).any():
            is_there = ~shapely.is_empty(shapes)
            return shapes[is_there], owners[is_there]


def subdivided(shapes: NDArray[Any], step: int) -> tuple[NDArray[Any], NDArray[np.intp]]:
    """Pieces that have few vertices or are small, and the index of each one's owner.

    A tile then meets only the vertices near it, however many its polygon has.
    """
    is_large = shapely.get_num_coordinates(shapes) > _MOST_VERTICES
    pieces = list(shapes[~is_large])
    owners = np.flatnonzero(~is_large).tolist()
    for owner in np.flatnonzero(is_large):
        shape = shapes[owner]
        if shape.geom_type == "LineString":
            shape = shape.buffer(_LINE_RADIUS, quad_segs=1)
        own = subdivide([shape], step, _MOST_VERTICES)
        pieces += own
        owners += [int(owner)] * len(own)
    return np.array(pieces, object), np.array(owners, np.intp)
