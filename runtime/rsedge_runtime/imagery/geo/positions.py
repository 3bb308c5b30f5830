"""Places on the Earth."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

Located = Literal["ground", "camera"]

_DECIMALS = 8  # of a degree, which is a millimetre
_MEAN_RADIUS = 6_371_009.0


@dataclass(frozen=True)
class Position:
    """A place on the Earth, in WGS 84.

    Attributes:
        longitude: In degrees east.
        latitude: In degrees north.
    """

    longitude: float
    latitude: float


@dataclass(frozen=True)
class Place:
    """Where a result lies."""

    position: Position
    located: Located


class Origin(NamedTuple):
    """What an image's file says of its place, as the reader of its pixels found it."""

    position: Position | None = None  # of its centre, by its georeferencing
    has_tags: bool = True  # False if it is known to have none of a camera's position or height


NOWHERE = Origin(has_tags=False)


def checked_position(longitude: float, latitude: float) -> Position | None:
    """A receiver without a fix writes zeros."""
    on_earth = abs(longitude) <= 180 and abs(latitude) <= 90  # which NaN is not
    return Position(longitude, latitude) if on_earth and (longitude or latitude) else None


def distance(first: Position, second: Position) -> float:
    """In metres, on a sphere, which is within 0.5%."""
    north = math.radians(second.latitude - first.latitude)
    east = math.radians(second.longitude - first.longitude)
    rings = math.cos(math.radians(first.latitude)) * math.cos(math.radians(second.latitude))
    half_chord = math.sqrt(math.sin(north / 2) ** 2 + rings * math.sin(east / 2) ** 2)
    return 2 * _MEAN_RADIUS * math.asin(min(half_chord, 1))


def rounded(longitude: float, latitude: float) -> Position:
    return Position(round(longitude, _DECIMALS), round(latitude, _DECIMALS))
