"""The eight numbers by which each picture's tags are corrected, and how far each is trusted."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..camera import Points
from ..placement import Placement, about_vertical, rotations

SHIFT = slice(0, 2)  # metres east and north
SCALE = slice(2, 3)  # the logarithm of the height's factor
YAW = slice(3, 4)  # radians, anticlockwise
TILT = slice(4, 6)  # radians about east and north
SLOPE = slice(6, 8)  # of the ground in view
GROUPS = SHIFT, SCALE, YAW, TILT, SLOPE
COUNT = 8

# The usual errors of tags.
GPS_METERS = 2.5
HEIGHT_SHARE = 0.08
_YAW_DEGREES = 8.0
_GIMBAL_DEGREES = 1.5
_AIRFRAME_DEGREES = 6.0
_SLOPE_DEGREES = 2.0

_MOST_SCALE = 5.0  # which keeps a wild step finite


def deviations(stabilised: NDArray[np.bool_]) -> Points:
    """The standard deviation of each correction of each picture, where no tag is plain wrong."""
    usual = np.empty((len(stabilised), COUNT))
    usual[:, SHIFT] = GPS_METERS
    usual[:, SCALE] = HEIGHT_SHARE
    usual[:, YAW] = np.radians(_YAW_DEGREES)
    usual[:, TILT] = np.radians(np.where(stabilised, _GIMBAL_DEGREES, _AIRFRAME_DEGREES))[:, None]
    usual[:, SLOPE] = np.radians(_SLOPE_DEGREES)
    return usual


def levelled(tagged: Placement, corrections: Points, chosen: NDArray[np.bool_]) -> Placement:
    """With the chosen cameras turned so that the ground which the corrections found is level."""
    east, north = corrections[:, SLOPE].T
    steepness = np.maximum(np.hypot(east, north), 1e-12)
    turns = np.c_[-north, east, 0 * east] * (np.arctan(steepness) / steepness)[:, None]
    rotation = rotations(turns) @ corrected(tagged, corrections).rotation
    return replace(tagged, rotation=np.where(chosen[:, None, None], rotation, tagged.rotation))


def corrected(tagged: Placement, corrections: Points) -> Placement:
    height = tagged.height * np.exp(corrections[:, SCALE][:, 0].clip(-_MOST_SCALE, _MOST_SCALE))
    tilts = rotations(np.c_[corrections[:, TILT], np.zeros(len(tagged))])
    return Placement(
        centre=tagged.centre + np.c_[corrections[:, SHIFT], height - tagged.height],
        height=height,
        rotation=about_vertical(corrections[:, YAW][:, 0]) @ tilts @ tagged.rotation,
        slope=corrections[:, SLOPE],
    )
