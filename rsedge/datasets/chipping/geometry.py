"""Taking geometries apart."""

from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

_MOST_VERTICES = 128


def parts_of(shapes: NDArray[Any]) -> tuple[NDArray[Any], NDArray[np.intp]]:
    """The single geometries in them that aren't empty, and the index of each one's owner."""
    owners = np.arange(len(shapes))
    while True:  # a collection may hold others
        shapes, index = shapely.get_parts(shapes, return_index=True)
        owners = owners[index]
        if not (shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT).any():
            is_there = ~shapely.is_empty(shapes)
            return shapes[is_there], owners[is_there]


def subdivided(shapes: NDArray[Any], least_side: float) -> tuple[NDArray[Any], NDArray[np.intp]]:
    """Pieces that have few vertices or are small, and the index of each one's owner.

    A tile then meets only the vertices near it, however many its polygon has.
    """
    owners = np.arange(len(shapes))
    pieces, their_owners = [shapes[:0]], [owners[:0]]
    while len(shapes):
        bounds = shapely.bounds(shapes)
        sides = (bounds[:, 2:] - bounds[:, :2]).max(axis=1)
        is_done = (shapely.get_num_coordinates(shapes) <= _MOST_VERTICES) | (sides <= least_side)
        pieces.append(shapes[is_done])
        their_owners.append(owners[is_done])
        halved = np.tile(shapes[~is_done], 2)
        shapes, index = parts_of(shapely.intersection(halved, _halves(bounds[~is_done])))
        is_same = shapely.get_dimensions(shapes) == shapely.get_dimensions(halved[index])
        shapes, owners = shapes[is_same], np.tile(owners[~is_done], 2)[index[is_same]]
    return np.concatenate(pieces), np.concatenate(their_owners)


def _halves(bounds: NDArray[np.float64]) -> NDArray[Any]:
    """A box around the first half of each, along its longer side; and then those of the second."""
    rows = np.arange(len(bounds))
    axes = (bounds[:, 2:] - bounds[:, :2]).argmax(axis=1)
    first = bounds + np.array([-1, -1, 1, 1])
    second = first.copy()
    first[rows, axes + 2] = second[rows, axes] = (bounds[rows, axes] + bounds[rows, axes + 2]) / 2
    return np.asarray(shapely.box(*np.concatenate([first, second]).T))
