"""A finished map."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ..errors import RsedgeError
from .provenance import Provenance
from .tiles.grid import Grid, TileRow, blend

if TYPE_CHECKING:  # `SceneMap` imports without rasterio
    from ..imagery.geo.georeference import Georeference

NO_DATA = -1


@dataclass(frozen=True, eq=False)
class SceneMap:
    """A raster's map. It has a value for each cell, which is one stride of the raster.

    With an `area`, it has only the cells around that.

    Attributes:
        classes: The model's class names, and then "unknown" if that was asked for.
        labels: Rows x columns of indices into `classes`, with -1 for no data.
        confidence: Rows x columns, with 0 for no data.
        areas: Of each class, counting the pixels that have data.
        area_unit: "m2", or "px" without georeferencing.
        provenance: The model, the source and its date, as the map's file records them.
        views: Of a flight, rows x columns of how many pictures saw each cell. Otherwise None.
    """

    classes: tuple[str, ...]
    labels: NDArray[np.int32] = field(repr=False)
    confidence: NDArray[np.float32] = field(repr=False)
    areas: dict[str, float]
    area_unit: str
    provenance: Provenance = field(default_factory=Provenance, kw_only=True)
    views: NDArray[np.int32] | None = field(default=None, repr=False, kw_only=True)


@dataclass(frozen=True)
class Mapped:
    """How one raster of an archive ended.

    Attributes:
        raster: Its file, or its address as a string. Of a stack, the first band's.
        output: Its map's file.
        areas: Of each class, as in `SceneMap`.
        area_unit: "m2", or "px" without georeferencing.
        already_done: Whether an earlier run's map was kept.
        error: Why it has no map and no areas, or None.
    """

    raster: Path | str
    output: Path
    areas: dict[str, float]
    area_unit: str
    already_done: bool = False
    error: RsedgeError | None = None


def assemble(
    classes: tuple[str, ...], grid: Grid, place: "Georeference", rows: Iterator[TileRow]
) -> SceneMap:
    from .tiles.ground import pixel_areas

    shape = grid.rows.cells, grid.columns.cells
    labels = np.full(shape, NO_DATA, np.int32)
    confidence = np.zeros(shape, np.float32)
    areas = np.zeros(len(classes))
    for index, (sums, pixels) in enumerate(blend(grid, rows)):
        votes = sums[:, :-1]
        total = sums[:, -1]
        known = (total > 0) & (pixels > 0)
        labels[index, known] = best = votes[known].argmax(axis=1)
        confidence[index, known] = votes[known].max(axis=1) / total[known]
        if known.any():
            sizes = pixels[known] * pixel_areas(place, grid, index, np.flatnonzero(known))
            areas += np.bincount(best, sizes, len(classes))
    unit = "m2" if place.on_earth else "px"
    return SceneMap(
        classes, labels, confidence, dict(zip(classes, areas.tolist(), strict=True)), unit
    )


def area_text(area: float, unit: str) -> str:
    if unit == "px":
        return f"{area:,.0f} px"
    if area >= 1e6:
        return f"{area / 1e6:,.2f} km²"
    if area >= 1e4:
        return f"{area / 1e4:,.2f} ha"
    return f"{area:,.0f} m²"
