"""A camera's exterior orientation, and with it the way from pixels to the ground and back.

The world is in metres east, north and up. Angles are in degrees, and apply in the order of an
aircraft's: yaw, then pitch, then roll.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ..imagery.geo.positions import Position, rounded
from .camera import Camera, Points

# The ground must be seen from this far above. There, a degree's error moves it by a tenth already.
LEAST_DEPRESSION = 10.0

HeightAbove = Literal["ground", "take-off"]

_RADIUS = 6_378_137.0  # WGS 84
_ECCENTRICITY_SQUARED = 6.694_379_99e-3
# From a camera's right, down and forward to a body's forward, right and down.
_CAMERA_TO_BODY = np.array([[0.0, 0, 1], [1, 0, 0], [0, 1, 0]])
_NED_TO_ENU = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]])
_GIMBAL_LOCK = 1e-7


def body_rotation(yaw: float, pitch: float, roll: float) -> Points:
    """From a body's forward, right and down to its parent's, or to north, east and down."""
    cy, cp, cr = (math.cos(math.radians(angle)) for angle in (yaw, pitch, roll))
    sy, sp, sr = (math.sin(math.radians(angle)) for angle in (yaw, pitch, roll))
    return np.array(
        [
            [cy * cp, cy * sp * sr - sy * cr, cy * sp * cr + sy * sr],
            [sy * cp, sy * sp * sr + cy * cr, sy * sp * cr - cy * sr],
            [-sp, cp * sr, cp * cr],
        ]
    )


def body_angles(rotation: Points) -> tuple[float, float, float]:
    """The yaw, pitch and roll of a `body_rotation`. Straight down, the roll is 0."""
    level = math.hypot(rotation[0, 0], rotation[1, 0])
    pitch = math.atan2(-rotation[2, 0], level)
    if level < _GIMBAL_LOCK:
        yaw = math.atan2(-rotation[0, 1], rotation[1, 1])
        roll = 0.0
    else:
        yaw = math.atan2(rotation[1, 0], rotation[0, 0])
        roll = math.atan2(rotation[2, 1], rotation[2, 2])
    return math.degrees(yaw), math.degrees(pitch), math.degrees(roll)


def camera_angles(rotation: Points) -> tuple[float, float, float]:
    """The yaw, pitch and roll of a `Pose.rotation`."""
    return body_angles(_NED_TO_ENU @ rotation @ _CAMERA_TO_BODY.T)


@dataclass(frozen=True)
class LocalFrame:
    """Metres east and north of a place, on the plane that touches the Earth there.

    It holds at the poles and across 180 degrees, and is true to a centimetre within 10 km.
    """

    origin: Position

    def meters(self, degrees: ArrayLike) -> Points:
        """Of longitudes and latitudes."""
        return np.asarray((_geocentric(degrees) - self._anchor) @ self._axes[:2].T)

    def degrees(self, meters: ArrayLike) -> Points:
        """Longitudes and latitudes."""
        flat = np.asarray(meters, float)[..., :2]
        drop = (flat**2).sum(axis=-1, keepdims=True) / (2 * _RADIUS)
        points = self._anchor + flat @ self._axes[:2] - drop * self._axes[2]
        x, y, z = np.moveaxis(points, -1, 0)
        latitude = np.arctan2(z, np.hypot(x, y) * (1 - _ECCENTRICITY_SQUARED))
        return np.asarray(np.degrees(np.stack([np.arctan2(y, x), latitude], axis=-1)))

    def offset(self, position: Position) -> Points:
        return self.meters((position.longitude, position.latitude))

    def position(self, meters: ArrayLike) -> Position:
        return rounded(*self.degrees(meters).tolist())

    @cached_property
    def _anchor(self) -> Points:
        return _geocentric((self.origin.longitude, self.origin.latitude))

    @cached_property
    def _axes(self) -> Points:
        longitude = math.radians(self.origin.longitude)
        latitude = math.radians(self.origin.latitude)
        outward = np.array([math.cos(longitude), math.sin(longitude), 0])
        pole = np.array([0, 0, 1])
        east = [-outward[1], outward[0], 0]
        north = math.cos(latitude) * pole - math.sin(latitude) * outward
        up = math.sin(latitude) * pole + math.cos(latitude) * outward
        return np.array([east, north, up])


def _geocentric(degrees: ArrayLike) -> Points:
    longitude, latitude = np.moveaxis(np.radians(np.asarray(degrees, float)), -1, 0)
    normal = _RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    ring = normal * np.cos(latitude)
    z = normal * (1 - _ECCENTRICITY_SQUARED) * np.sin(latitude)
    return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), z], axis=-1)


@dataclass(frozen=True, kw_only=True)
class Pose:
    """Where a camera is and where it points.

    Attributes:
        height: Metres above the flat ground.
        yaw: Clockwise from north. Looking straight down, it is where the picture's top points.
        pitch: 0 is level, and -90 straight down.
        roll: Positive with the camera's right side down.
        above: What `height` was measured from.
        altitude: Metres above sea level, if stated. A barometer's may be tens of metres off.
        stabilised: Whether the angles are a gimbal's. An airframe's are several degrees off.
    """

    position: Position
    height: float
    yaw: float
    pitch: float
    roll: float = 0.0
    above: HeightAbove = "ground"
    altitude: float | None = None
    stabilised: bool = True

    @cached_property
    def rotation(self) -> Points:
        """From a camera's rays to east, north and up."""
        body = body_rotation(self.yaw, self.pitch, self.roll)
        return np.asarray(_NED_TO_ENU @ body @ _CAMERA_TO_BODY)

    @cached_property
    def frame(self) -> LocalFrame:
        """Around the point below the camera."""
        return LocalFrame(self.position)


@dataclass(frozen=True)
class Shot:
    """One picture's camera and pose. The ground is flat, and in the metres of `pose.frame`."""

    camera: Camera
    pose: Pose

    def rays(self, pixels: ArrayLike) -> Points:
        """East, north and up."""
        return self.camera.rays(pixels) @ self.pose.rotation.T

    def to_ground(self, pixels: ArrayLike) -> Points:
        """NaN for the sky."""
        rays = self.rays(pixels)
        fall = np.where(rays[..., 2:] < 0, -rays[..., 2:], np.nan)
        return np.asarray(rays[..., :2] * self.pose.height / fall)

    def to_pixels(self, ground: ArrayLike) -> Points:
        """They may lie outside the picture. NaN for ground behind the camera."""
        ground = np.asarray(ground, float)
        down = np.full((*ground.shape[:-1], 1), -self.pose.height)
        return self.camera.pixels(np.concatenate([ground, down], axis=-1) @ self.pose.rotation)

    @property
    def reach(self) -> float:
        """How far out the ground is seen from at least `LEAST_DEPRESSION`."""
        return self.pose.height / math.tan(math.radians(LEAST_DEPRESSION))

    def footprint(self, steps: int = 1, reach: float | None = None) -> Points:
        """The ground under `Camera.border`. The sky and far ground are drawn in to `reach`."""
        rays = self.rays(self.camera.border(steps))
        least_fall = np.hypot(rays[:, 0], rays[:, 1]) * self.pose.height / (reach or self.reach)
        fall = np.maximum(-rays[:, 2], np.maximum(least_fall, 1e-12))
        return np.asarray(rays[:, :2] * self.pose.height / fall[:, None])
