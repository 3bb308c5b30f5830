"""Cells that four corners don't describe: large ones, and those at a pole, 180° or the limb."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from ...imagery.geo.georeference import ECCENTRICITY_SQUARED, RADIUS, Georeference, Points
from ...imagery.readers.base import Window, nearest, shape_of

LONGEST_SIDE = 2.0  # degrees
_SIDE_POINTS = 16
_HALVINGS = 24
_MOST_POINTS = 20_000
_NUDGE = 1e-4  # of a cell
_PRECISION = 1e-8


@dataclass(frozen=True)
class Outline:
    """The closed ring around the part of a cell that is on the Earth."""

    pixels: Points
    degrees: Points  # with longitudes that run on past 180

    @classmethod
    def of(cls, place: Georeference, cell: Window) -> "Outline":
        anchor = centre_on_earth(place, cell)[:, None]
        # A pole on the ring itself has no longitude, so the ring then steps aside.
        for nudge in (0, _NUDGE):
            along = np.linspace(0, 4, 4 * _SIDE_POINTS + 1)
            for _ in range(_HALVINGS):
                border = anchor + (1 - nudge) * (_border(cell, along) - anchor)
                pixels = _pulled_to_earth(place, border, anchor)
                longitudes, latitudes = place.degrees(*pixels)
                degrees = np.array([np.unwrap(longitudes, period=360), latitudes])
                is_long = np.abs(np.diff(degrees)).max(axis=0) > LONGEST_SIDE
                if not is_long.any() or len(along) > _MOST_POINTS:
                    return cls(pixels, degrees)
                along = np.union1d(along, (along[:-1] + along[1:])[is_long] / 2)
        return cls(pixels, degrees)

    @property
    def pixel_area(self) -> float:
        """The mean on the ground, in square metres."""
        longitudes, latitudes = np.radians(self._ring)
        sine = np.sin(latitudes)
        eccentricity = np.sqrt(ECCENTRICITY_SQUARED)
        # The height on the ellipsoid's equal-area cylinder.
        heights = (
            sine / (1 - (eccentricity * sine) ** 2) + np.arctanh(eccentricity * sine) / eccentricity
        )
        ground = shapely.Polygon(np.c_[longitudes, heights]).area
        covered = max(shapely.Polygon(self.pixels.T).area, 1e-9)
        return float(ground * RADIUS**2 * (1 - ECCENTRICITY_SQUARED) / 2 / covered)

    @property
    def shape(self) -> Any:
        """Valid and anticlockwise, from -180 to 180."""
        whole = shapely.union_all(polygons_of(shapely.make_valid(shapely.Polygon(self._ring.T))))
        pieces = [
            shapely.transform(piece, lambda points, turn=turn: points - (turn, 0))
            for turn in range(-720, 721, 360)
            for piece in polygons_of(whole & shapely.box(turn - 180, -90, turn + 180, 90))
        ]
        joined = shapely.union_all(shapely.make_valid(pieces), grid_size=_PRECISION)
        parts = sorted(
            polygons_of(shapely.simplify(joined, _PRECISION)), key=lambda x: -x.bounds[0]
        )
        parts = [shapely.geometry.polygon.orient(part) for part in parts]
        return parts[0] if len(parts) == 1 else shapely.MultiPolygon(parts)

    @property
    def _ring(self) -> Points:
        """One that goes round a pole is closed along the pole's own latitude."""
        first, last = self.degrees[0, [0, -1]]
        latitudes = self.degrees[1]
        if abs(last - first) < 180:
            return self.degrees
        pole = np.copysign(90, latitudes.mean())
        return np.hstack([self.degrees, [[last, first], [pole, pole]]])


def polygons_of(shapes: Any) -> list[Any]:
    """Of a geometry or several, without points and lines."""
    parts = shapely.get_parts(shapely.get_parts(shapes))
    return [part for part in parts if part.geom_type == "Polygon" and not part.is_empty]


def centre_on_earth(place: Georeference, cell: Window) -> NDArray[np.float64]:
    """The column and row of a cell's centre; at the limb, of the part that is not in space."""
    centre = np.mean(cell[::-1], axis=1)
    for side in (32, 1024):
        if np.isfinite(place.degrees(*centre)).all():
            break
        axes = (
            nearest(*ends, min(n, side)) + 0.5 for ends, n in zip(cell, shape_of(cell), strict=True)
        )
        points = np.array(np.meshgrid(*axes, indexing="ij")[::-1])
        if (seen := np.isfinite(place.degrees(*points)[0])).any():
            found = points[:, seen]
            centre = found[
                :, np.abs(found - found.mean(axis=1, keepdims=True)).sum(axis=0).argmin()
            ]
    return np.asarray(centre)


def _border(cell: Window, along: NDArray[Any]) -> Points:
    (top, bottom), (left, right) = cell
    corners = (left, right, right, left, left), (top, top, bottom, bottom, top)
    return np.array([np.interp(along, range(5), each) for each in corners])


def _pulled_to_earth(place: Georeference, points: Points, anchor: Points) -> Points:
    """Each that is in space moves toward the anchor, as far as the limb."""
    lost = np.isnan(place.degrees(*points)[0])
    if not lost.any():
        return points
    inner = np.repeat(anchor, lost.sum(), axis=1)
    outer = points[:, lost]
    for _ in range(_HALVINGS):
        middle = (inner + outer) / 2
        is_lost = np.isnan(place.degrees(*middle)[0])
        inner = np.where(is_lost, inner, middle)
        outer = np.where(is_lost, middle, outer)
    pulled = points.copy()
    pulled[:, lost] = inner
    return pulled
