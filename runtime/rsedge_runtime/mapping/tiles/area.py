"""The part of the Earth that is to be mapped, from a vector file in any coordinate system."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from ...errors import ImageError, RsedgeError
from ...extras import require
from ...imagery.geo.georeference import Georeference, transformer
from ...imagery.geo.vectors import Layer, no_system, read_layers, several_layers
from ...progress import log
from .outlines import polygons_of
from .region import Region, subdivide

_SAMPLES = 65
_MARGIN = 0.05
_PIECES = 256
_CUT_STEP = 2**-12  # in degrees, metres or feet; a power of two has no rounding error
_MOST_VERTICES = 8192  # of a piece; a raster takes far longer than a window
_REMEDY = "Give `area` polygons in a GeoPackage, a Shapefile, GeoJSON or KML."


class OutsideAreaError(ImageError):
    """A raster has no pixel in the area."""


class _Polygons:
    """Those of one layer, indexed so that each raster of an archive meets only its own."""

    def __init__(self, layer: Layer, polygons: Sequence[Any]) -> None:
        if layer.crs is None:
            raise no_system(layer.path)
        layer.check_degrees()
        self._crs = layer.crs
        self._is_geographic = layer.is_geographic
        whole = shapely.union_all(polygons)
        self.identity: bytes = whole.wkb + self._crs.encode()
        self._tree = shapely.STRtree(subdivide(polygons_of(whole), _CUT_STEP, _MOST_VERTICES))

    def in_pixels(self, place: Georeference, height: int, width: int) -> Iterator[Any]:
        forward = transformer(self._crs, place.wkt)
        turns = (-360, 0, 360) if place.crs.is_geographic else (0,)
        for piece in self._near(place, height, width):
            rings = [shapely.get_coordinates(ring).T for ring in shapely.get_rings(piece)]
            moved = [np.array(forward.transform(*ring)) for ring in rings]
            for turn in turns:
                shell, *holes = (_placed(ring, place, turn) for ring in moved)
                if len(shell) > 3:
                    yield shapely.Polygon(shell, [hole for hole in holes if len(hole) > 3])

    def _near(self, place: Georeference, height: int, width: int) -> list[Any]:
        """Those around a raster, with short sides. Far off, a projection makes no sense."""
        samples = np.meshgrid(np.linspace(0, width, _SAMPLES), np.linspace(0, height, _SAMPLES))
        seen = np.array(transformer(place.wkt, self._crs).transform(*place.coordinates(*samples)))
        xs, ys = seen[:, np.isfinite(seen).all(axis=0)]
        if not len(xs):
            return []
        if self._is_geographic and np.ptp(xs % 360) < np.ptp(xs):
            xs = xs % 360
        across = _MARGIN * np.ptp(xs)
        down = _MARGIN * np.ptp(ys)
        box = np.array([xs.min() - across, ys.min() - down, xs.max() + across, ys.max() + down])
        turns = (-360, 0, 360) if self._is_geographic else (0,)
        boxes = shapely.union_all([shapely.box(*(box + np.array([x, 0, x, 0]))) for x in turns])
        side = max(box[2] - box[0], box[3] - box[1]) / _PIECES
        # Joined again, as a cut would open into a sliver in another projection.
        near = shapely.union_all(self._tree.geometries[self._tree.query(boxes, "intersects")])
        return polygons_of(shapely.segmentize(_clipped(near, boxes), side))


@dataclass(frozen=True)
class Area:
    path: Path
    layers: tuple[_Polygons, ...]

    @classmethod
    def read(cls, path: Path, names: Sequence[str] = ()) -> "Area":
        """From the layers with these `names`, or else from the only one that has polygons."""
        require("`area`", "geo", also=("pyogrio",))
        layers = read_layers(path, _REMEDY, layer=names)
        found = [(x, own) for x in layers if (own := polygons_of(shapely.make_valid(x.shapes)))]
        if not found:
            raise RsedgeError(
                f"{path} has no polygons{' in that `layer`' if names else ''}. "
                "Draw the area, or buffer its points or lines."
            )
        if len(found) > 1 and not names:
            raise several_layers(path, [layer for layer, _ in found], "polygons")
        if others := sum(np.count_nonzero(shapely.get_dimensions(x.shapes) < 2) for x, _ in found):
            log.info("%s: %d features have no polygon, and add nothing to the area.", path, others)
        return cls(path, tuple(_Polygons(layer, polygons) for layer, polygons in found))

    @property
    def digest(self) -> str:
        """For an archive's records, so it must never change for the same polygons."""
        return hashlib.sha256(b"".join(sorted(x.identity for x in self.layers))).hexdigest()

    def in_pixels(self, place: Georeference, height: int, width: int) -> Region:
        if not place.on_earth:
            raise ImageError("it has no georeferencing, so `area` can't be placed on it. Add some.")
        parts = [part for layer in self.layers for part in layer.in_pixels(place, height, width)]
        valid = shapely.make_valid(np.array(parts, object))
        if not (inside := _clipped(valid, shapely.box(0, 0, width, height))):
            raise OutsideAreaError(
                f"it lies outside the area in {self.path}. Check the coordinate system of each."
            )
        return Region(inside)


def _clipped(shapes: Any, frame: Any) -> list[Any]:
    return polygons_of(shapely.intersection(np.array(polygons_of(shapes), object), frame))


def _placed(ring: NDArray[np.float64], place: Georeference, turn: int) -> NDArray[np.float64]:
    xs, ys = ring[:, np.isfinite(ring).all(axis=0)]
    if not len(xs):
        return np.empty((0, 2))
    return place.pixels(np.unwrap(xs, period=360) + turn if place.crs.is_geographic else xs, ys).T
