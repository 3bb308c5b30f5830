"""The cells of a map that have data, with their fields and their outlines."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from ...imagery.geo.georeference import Georeference
from ..scene_map import NO_DATA, SceneMap
from ..tiles.grid import Grid
from ..tiles.ground import ring_of
from ..tiles.outlines import LONGEST_SIDE, Outline


def known_cells(result: SceneMap) -> Iterator[tuple[int, NDArray[np.intp]]]:
    """Each row that has any, and their columns."""
    for row, labels in enumerate(result.labels):
        if len(columns := np.flatnonzero(labels != NO_DATA)):
            yield row, columns


def field_types(result: SceneMap) -> dict[str, type]:
    """Of what `fields_of` gives."""
    types: dict[str, type] = {
        "row": np.int32,
        "column": np.int32,
        "label": object,
        "confidence": np.float64,
    }
    return types if result.views is None else types | {"views": np.int32}


def fields_of(result: SceneMap, row: int, column: int) -> dict[str, object]:
    fields = {
        "row": row,
        "column": column,
        "label": result.classes[result.labels[row, column]],
        "confidence": round(float(result.confidence[row, column]), 4),
    }
    if result.views is not None:
        fields["views"] = int(result.views[row, column])
    return fields


def in_degrees(place: Georeference, grid: Grid, row: int, columns: NDArray[np.intp]) -> Any:
    """A polygon for each cell, or several where the antimeridian cuts it."""
    points = place.degrees(*ring_of(grid, row, columns))
    is_plain = np.ptp(points, axis=1).max(axis=0) <= LONGEST_SIDE  # which NaN is not
    shapes = np.empty(len(columns), object)
    shapes[is_plain] = quadrilaterals(points[:, :, is_plain])
    for index in np.flatnonzero(~is_plain):
        shapes[index] = Outline.of(place, grid.cell(row, columns[index])).shape
    return shapes


def quadrilaterals(points: NDArray[Any]) -> Any:
    """Anticlockwise, from the coordinates of `ring_of`."""
    corners = points[:, :4].T
    ax, ay = (corners[:, 2] - corners[:, 0]).T
    bx, by = (corners[:, 3] - corners[:, 1]).T
    return shapely.polygons(
        np.where((ax * by < ay * bx)[:, None, None], corners[:, [0, 3, 2, 1]], corners)
    )
