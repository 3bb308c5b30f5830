"""What one aircraft's MAVLink messages say of its camera's pose."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from ....imagery.geo.positions import checked_position
from ....video.live.clocks import SenderClock
from ...camera import Points
from ...geotag import Geotag
from ...pose import body_angles, body_rotation
from ..base import REACH, NoPosition
from .series import Series

_METERS_PER_DEGREE = 111_195.0
_LEAST_SPEED = 1.0  # metres a second, below which there is no course
_TURN_AHEAD = 0.25  # seconds; a turn is soon over, so it isn't carried further
_FIX_2D = 2
_FIX_LIFETIME = 3.0  # seconds
_LENS_LIFETIME = 30.0
_WIDEST_FOV = 170
_NO_HEADING = 0xFFFF
# Of GIMBAL_DEVICE_FLAGS.
_YAW_LOCK = 16
_YAW_IN_VEHICLE_FRAME = 32
_YAW_IN_EARTH_FRAME = 64


class Aircraft:
    """Angles are kept as rotation matrices, which have no jump at north or straight down.

    Args:
        mount_pitch: The tilt of a camera that is fixed to the airframe.
    """

    def __init__(self, mount_pitch: float | None) -> None:
        self.has_position = False
        self._mount = None if mount_pitch is None else body_rotation(0, mount_pitch, 0)
        self._clocks = defaultdict[int, SenderClock](SenderClock)  # each component has its own
        self._track = Series(lookahead=REACH)
        self._heading = Series(_TURN_AHEAD)
        self._attitude = Series(_TURN_AHEAD)
        self._gimbal_to_north = Series(_TURN_AHEAD)
        self._gimbal_to_nose = Series(_TURN_AHEAD)
        self._longitude: float | None = None  # the latest, which runs on past 180 degrees
        self._fixes: dict[object, tuple[float, bool]] = {}  # by receiver, with its arrival
        self._lens: tuple[float, tuple[float, float | None]] | None = None

    def take(self, message: Any, arrival: float) -> None:
        kind = message.get_type()
        sender = kind, message.get_srcComponent()
        if kind == "GLOBAL_POSITION_INT":
            self._take_position(message, sender, self._time_of(message, arrival))
        elif kind == "ATTITUDE":
            angles = np.degrees([message.yaw, message.pitch, message.roll])
            self._attitude.add(sender, self._time_of(message, arrival), _of_angles(*angles))
        elif kind == "GIMBAL_DEVICE_ATTITUDE_STATUS":
            series = self._gimbal_to_north if _is_to_north(message.flags) else self._gimbal_to_nose
            gimbal = sender, message.gimbal_device_id
            series.add(gimbal, self._time_of(message, arrival), _of_quaternion(message.q))
        elif kind == "MOUNT_ORIENTATION":
            rotation = _of_angles(message.yaw, message.pitch, message.roll)
            self._gimbal_to_nose.add(sender, self._time_of(message, arrival), rotation)
        elif kind in ("GPS_RAW_INT", "GPS2_RAW"):
            self._fixes[sender] = arrival, message.fix_type >= _FIX_2D
        elif kind == "CAMERA_FOV_STATUS" and 0 < message.hfov <= _WIDEST_FOV:
            down = message.vfov if 0 < message.vfov <= _WIDEST_FOV else None
            self._lens = arrival, (message.hfov, down)

    def at(self, time: float) -> tuple[Geotag, NoPosition | None]:
        fixes = [has_fix for at, has_fix in self._fixes.values() if time - at <= _FIX_LIFETIME]
        if fixes and not any(fixes):
            return Geotag(), NoPosition.NO_FIX
        if (state := self._track.at(time)) is None:
            return Geotag(), NoPosition.STALE
        longitude, latitude, altitude, height, east, north = state.tolist()
        yaw, pitch, roll = self._angles(time)
        is_moving = math.hypot(east, north) >= _LEAST_SPEED
        geotag = Geotag(
            position=checked_position((longitude + 180) % 360 - 180, latitude),
            height=height,
            above="take-off",
            altitude=altitude,
            yaw=yaw,
            pitch=pitch,
            roll=roll,
            stabilised=self._mount is None,
            course=math.degrees(math.atan2(east, north)) if is_moving else None,
            fov=self._lens[1] if self._lens and time - self._lens[0] <= _LENS_LIFETIME else None,
        )
        return geotag, None if geotag.position else NoPosition.NO_FIX

    def _time_of(self, message: Any, arrival: float) -> float:
        if not message.time_boot_ms:  # some gimbals have no clock
            return arrival
        return self._clocks[message.get_srcComponent()].local(message.time_boot_ms / 1000, arrival)

    def _take_position(self, message: Any, sender: object, time: float) -> None:
        if (position := checked_position(message.lon / 1e7, message.lat / 1e7)) is None:
            return
        self.has_position = True
        near = position.longitude if self._longitude is None else self._longitude
        self._longitude = near + (position.longitude - near + 180) % 360 - 180
        east, north, up = message.vy / 100, message.vx / 100, -message.vz / 100
        heights = message.alt / 1000, message.relative_alt / 1000
        state = np.array([self._longitude, position.latitude, *heights, east, north])
        rate = None
        if east or north:  # some senders leave the velocity out
            ring = _METERS_PER_DEGREE * math.cos(math.radians(position.latitude))
            rate = np.array([east / ring, north / _METERS_PER_DEGREE, up, up, 0, 0])
        self._track.add(sender, time, state, rate)
        if message.hdg != _NO_HEADING:
            self._heading.add(sender, time, body_rotation(message.hdg / 100, 0, 0))

    def _angles(self, time: float) -> tuple[float | None, float | None, float]:
        """With neither a gimbal nor a mount, only the yaw is known."""
        attitude = _rotation_at(self._attitude, time)
        if self._mount is not None and attitude is not None:
            return body_angles(attitude @ self._mount)
        nose = _rotation_at(self._heading, time) if attitude is None else attitude
        heading = None if nose is None else body_angles(nose)[0]
        if self._mount is None:
            if (gimbal := _rotation_at(self._gimbal_to_north, time)) is not None:
                return body_angles(gimbal)
            if (gimbal := _rotation_at(self._gimbal_to_nose, time)) is not None:
                # A gimbal's pitch and roll are from the horizon, however the airframe lies.
                yaw, pitch, roll = body_angles(body_rotation(heading or 0, 0, 0) @ gimbal)
                return None if heading is None else yaw, pitch, roll
        return heading, None, 0.0


def _is_to_north(flags: int) -> bool:
    if flags & (_YAW_IN_EARTH_FRAME | _YAW_IN_VEHICLE_FRAME):
        return bool(flags & _YAW_IN_EARTH_FRAME)
    return bool(flags & _YAW_LOCK)


def _of_angles(*angles: float) -> Points:
    return body_rotation(*angles) if np.isfinite(angles).all() else np.full((3, 3), np.nan)


def _of_quaternion(parts: list[float]) -> Points:
    if not 0.5 < (length := math.hypot(*parts)) < 2:
        return np.full((3, 3), np.nan)
    w, x, y, z = (part / length for part in parts)
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    return np.asarray(np.eye(3) + 2 * w * cross + 2 * cross @ cross)


def _rotation_at(series: Series, time: float) -> Points | None:
    """The one nearest to the blend of two."""
    if (blend := series.at(time)) is None:
        return None
    left, _, right = np.linalg.svd(blend)
    return np.asarray(left @ right)
