"""Where labels lie in a raster's pixels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from rsedge.datasets.chipping.geometry import parts_of
from rsedge.datasets.chipping.labels import Labels
from rsedge_runtime import ImageError
from rsedge_runtime.imagery.geo.georeference import transformer
from rsedge_runtime.imagery.geo.vectors import Layer
from rsedge_runtime.imagery.readers.base import Reader

_SAMPLES = 33
_PIECES = 64
_MARGIN = 0.1


class Projector:
    """Each layer has its own coordinate system, and an index, so a raster meets only its labels."""

    def __init__(self, layers: Sequence[tuple[Layer, Labels]]) -> None:
        self._layers = [(layer, own, shapely.STRtree(own.shapes)) for layer, own in layers]

    def in_pixels(self, raster: Reader) -> Labels:
        """Those near the raster."""
        if not raster.georeference.on_earth:
            raise ImageError("it has no georeferencing, so no label can be placed on it. Add some.")
        return Labels.joined([_in_pixels(raster, *each) for each in self._layers])


def _in_pixels(raster: Reader, layer: Layer, labels: Labels, tree: shapely.STRtree) -> Labels:
    place = raster.georeference
    system = str(layer.crs)
    parts, owners = _near(raster, layer, tree)
    middle = place.coordinates(raster.width / 2, raster.height / 2)[0]

    def to_pixels(points: NDArray[Any]) -> NDArray[Any]:
        xs, ys = transformer(system, place.wkt).transform(*points.T)
        xs = middle + (xs - middle + 180) % 360 - 180 if place.crs.is_geographic else xs
        return np.nan_to_num(place.pixels(xs, ys).T, posinf=0, neginf=0).round(6)

    placed, pieces = parts_of(shapely.make_valid(shapely.transform(parts, to_pixels)))
    origins = owners[pieces]
    is_same = shapely.get_dimensions(placed) == shapely.get_dimensions(labels.shapes[origins])
    return Labels(
        shapes=placed[is_same],
        classes=labels.classes[origins[is_same]],
        keys=labels.keys[origins[is_same]],
    )


def _near(
    raster: Reader, layer: Layer, tree: shapely.STRtree
) -> tuple[NDArray[Any], NDArray[np.intp]]:
    """The parts around the raster, with short sides, and the index of each one's owner.

    Far off, a projection makes no sense; and a long side is no straight line in it.
    """
    place = raster.georeference
    grid = np.meshgrid(*(np.linspace(0, x, _SAMPLES) for x in (raster.width, raster.height)))
    seen = np.array(transformer(place.wkt, str(layer.crs)).transform(*place.coordinates(*grid)))
    xs, ys = seen[:, np.isfinite(seen).all(axis=0)]
    if not len(xs):
        return parts_of(tree.geometries[:0])
    if layer.is_geographic and np.ptp(xs % 360) < np.ptp(xs):
        xs = xs % 360
    size = max(np.ptp(xs), np.ptp(ys))
    turns = np.array([360, 0, -360] if layer.is_geographic else [0])
    boxes = shapely.box(xs.min() + turns, ys.min(), xs.max() + turns, ys.max())
    boxes = shapely.buffer(boxes, _MARGIN * size)
    pairs = tree.query(boxes)
    which, owners = pairs[:, np.lexsort(pairs[::-1])]
    clipped = shapely.intersection(tree.geometries[owners], boxes[which])
    parts, index = parts_of(shapely.segmentize(clipped, size / _PIECES))
    return parts, owners[index]
