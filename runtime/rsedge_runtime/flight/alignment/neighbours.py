"""Which earlier pictures a new one is compared with: a few, however many lie near it."""

import math
from collections import defaultdict, deque
from dataclasses import dataclass
from itertools import product

import numpy as np

from ..camera import Points
from ..pose import Shot

_PREVIOUS = 2  # which also tie in a picture whose position is wrong
_DIRECTIONS = 6
_SUBDIVISIONS = 12  # of a cell, each way
_OVERLAPPING = 0.8  # of the sum of two pictures' radii
_EARTH_RADIUS = 6_371_000.0


@dataclass(frozen=True)
class Spot:
    """The circle around the ground that a picture's tags say it shows."""

    degrees: Points
    radius: float

    @classmethod
    def of(cls, shot: Shot) -> "Spot":
        outline = shot.footprint(2)
        centre = np.nanmedian(outline, axis=0)
        radius = np.nanquantile(np.linalg.norm(outline - centre, axis=1), 0.75)
        return cls(shot.pose.frame.degrees(centre), max(float(radius), 1.0))

    @property
    def point(self) -> Points:
        """In metres from the centre of a spherical Earth."""
        longitude, latitude = np.radians(self.degrees)
        ring = math.cos(latitude)
        unit = ring * math.cos(longitude), ring * math.sin(longitude), math.sin(latitude)
        return np.asarray(_EARTH_RADIUS * np.array(unit))

    @property
    def level(self) -> int:
        """Cells with a side of 2 to this power are wider than the circle."""
        return math.ceil(math.log2(2 * self.radius))


class Neighbours:
    """A spatial hash, with a level for each size of footprint.

    A picture replaces an earlier one from nearly the same spot, so hovering fills no cell.
    """

    def __init__(self) -> None:
        self._cells = defaultdict[tuple[int, ...], dict[tuple[int, ...], int]](dict)
        self._spots: dict[int, tuple[Spot, Points]] = {}
        self._previous = deque[int](maxlen=_PREVIOUS)

    def add(self, number: int, spot: Spot) -> None:
        point = spot.point
        cell = spot.level, *_cell(point, 2.0**spot.level)
        self._cells[cell][_cell(point, 2.0**spot.level / _SUBDIVISIONS)] = number
        self._spots[number] = spot, point
        self._previous.append(number)

    def of(self, spot: Spot, shot: Shot) -> dict[int, float]:
        """The previous pictures and the nearest in each direction, each with its distance."""
        point = spot.point
        near = [x for x in self._around(point, spot.level) if x not in self._previous]
        chosen = list(self._previous)
        if near:
            spots = [self._spots[number][0] for number in near]
            frame = shot.pose.frame
            east, north = (frame.meters([x.degrees for x in spots]) - frame.meters(spot.degrees)).T
            distances = np.hypot(east, north)
            reach = _OVERLAPPING * (spot.radius + np.array([x.radius for x in spots]))
            sectors = np.floor(np.arctan2(north, east) / math.tau * _DIRECTIONS) % _DIRECTIONS
            order = np.argsort(distances, kind="stable")
            order = order[distances[order] < reach[order]]
            firsts = np.unique(sectors[order], return_index=True)[1]
            chosen += [near[index] for index in order[firsts]]
        return {number: math.dist(point, self._spots[number][1]) for number in chosen}

    def _around(self, point: Points, level: int) -> list[int]:
        found: list[int] = []
        for each in (level - 1, level, level + 1):
            spans = (range(index - 1, index + 2) for index in _cell(point, 2.0**each))
            for cell in product(*spans):
                found += self._cells.get((each, *cell), {}).values()
        return found


def _cell(point: Points, side: float) -> tuple[int, ...]:
    return tuple(math.floor(value / side) for value in point)
