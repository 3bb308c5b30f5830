"""Telemetry in MISB's KLV packets."""

import math
from collections import defaultdict, deque
from collections.abc import Generator, Mapping

from ...imagery.geo.positions import Position, checked_position, distance
from ...video.data_tracks import MOST_SKEW, DataPacket
from ..geotag import Geotag
from ..pose import body_angles, body_rotation
from .base import REACH, NoPosition
from .misb import PacketReader

Known = Mapping[str, float]

_LIFETIME = 30.0  # seconds; ST 0107 lets a sender leave out an unchanged value for so long
_MOST_KEPT = 4096  # packets
_FIRST_CORNERS = (1, 4, 3, 2)  # MISB goes clockwise from the top left
_WIDEST_FOV = 170
_FARTHEST = 5_000_000  # metres


class Klv:
    """One track. It is fed packets as they come, and forgets those that are past."""

    source = "its KLV track"

    def __init__(self) -> None:
        self._reader = PacketReader()
        self._values: dict[str, tuple[float, float]] = {}  # each with its time
        self._states = deque[tuple[float, Known]](maxlen=_MOST_KEPT)
        self._damaged_at = deque[float](maxlen=_MOST_KEPT)

    @property
    def latest(self) -> float | None:
        """The time of the last packet that had a position."""
        return self._states[-1][0] if self._states else None

    def feed(self, time: float, content: bytes) -> None:
        damaged = self._reader.damaged
        for packet in self._reader.feed(content):
            for name, value in packet.items():
                if value is None:
                    self._values.pop(name, None)
                else:
                    self._values[name] = time, value
            known = {name: x for name, (at, x) in self._values.items() if time - at <= _LIFETIME}
            while len(self._states) > 1 and self._states[-1][0] > time:  # its time was damaged
                self._states.pop()
            if self._states or _position(known) or _position(known, " centre"):
                self._states.append((time, known))
        if self._reader.damaged > damaged:
            self._damaged_at.append(time)

    def at(self, time: float) -> tuple[Geotag, NoPosition | None]:
        states = self._states
        while len(states) > 1 and states[1][0] - time <= abs(time - states[0][0]):
            states.popleft()
        if states and abs(states[0][0] - time) <= REACH:
            geotag = geotag_of(states[0][1])
            return geotag, None if geotag.position or geotag.centre else NoPosition.NO_PACKETS
        is_damaged = any(abs(at - time) <= REACH for at in self._damaged_at)
        return Geotag(), NoPosition.DAMAGED if is_damaged else NoPosition.NO_PACKETS

    def close(self) -> None:
        """It holds nothing open."""


class KlvTrack:
    """Of a file's tracks, the first to give a position. It reads just ahead of the frames."""

    source = Klv.source

    def __init__(self, packets: Generator[DataPacket, None, None]) -> None:
        self._packets = packets
        self._tracks = defaultdict[int, Klv](Klv)
        self._chosen: Klv | None = None
        self._read_to = -math.inf

    def at(self, time: float) -> tuple[Geotag, NoPosition | None]:
        while not self._has_passed(time) and (packet := next(self._packets, None)):
            if not packet.content:
                self._read_to = packet.time
                continue
            track = self._tracks[packet.track]
            track.feed(packet.time, packet.content)
            if self._chosen is None and track.latest is not None:
                self._chosen = track
        return (self._chosen or next(iter(self._tracks.values()), Klv())).at(time)

    def close(self) -> None:
        self._packets.close()

    def _has_passed(self, time: float) -> bool:
        latest = self._chosen.latest if self._chosen else None
        return self._read_to > time + MOST_SKEW or (latest is not None and latest >= time)


def geotag_of(known: Known) -> Geotag:
    position = _position(known)
    centre = _position(known, " centre")
    yaw, pitch, roll = _angles(known)
    across, down = (known.get(name, 0) for name in ("fov across", "fov down"))
    fov = None
    if 0 < across <= _WIDEST_FOV:
        fov = across, down if 0 < down <= _WIDEST_FOV else None
    return Geotag(
        position=position,
        height=_height(known, position, centre),
        altitude=known.get("altitude"),
        yaw=yaw,
        pitch=pitch,
        roll=roll,
        course=known.get("course"),
        fov=fov,
        centre=centre,
        corners=_corners(known, centre),
    )


def _position(known: Known, suffix: str = "") -> Position | None:
    longitude, latitude = (known.get(axis + suffix, math.nan) for axis in ("longitude", "latitude"))
    return checked_position(longitude, latitude)


def _corners(known: Known, centre: Position | None) -> tuple[Position, ...] | None:
    corners = []
    for number in _FIRST_CORNERS:
        corner = _position(known, f" {number}")
        east, north = (known.get(f"offset {axis} {number}") for axis in ("longitude", "latitude"))
        if corner is None and centre is not None and east is not None and north is not None:
            longitude = (centre.longitude + east + 180) % 360 - 180
            corner = checked_position(longitude, centre.latitude + north)
        if corner is None:
            return None
        corners.append(corner)
    return tuple(corners)


def _height(known: Known, position: Position | None, centre: Position | None) -> float | None:
    """Above the frame centre. Sea level and the ellipsoid lie up to 100 m apart."""
    for own, ground in (
        ("extended ellipsoid height", "ellipsoid height centre"),
        ("ellipsoid height", "ellipsoid height centre"),
        ("altitude", "altitude centre"),
    ):
        if own in known and ground in known:
            return known[own] - known[ground]
    if position is not None and centre is not None:
        ahead = distance(position, centre)
        if ahead < (slant := known.get("slant range", 0)) < _FARTHEST:
            return math.sqrt(slant**2 - ahead**2)
    return known.get("height")


def _angles(known: Known) -> tuple[float | None, float | None, float]:
    """ST 0601's sensor turns within its platform. ST 0104's obliquity has two rival meanings."""
    pitch = known.get("full pitch", known.get("pitch"))
    roll = known.get("full roll", known.get("roll"))
    names = ("heading", "sensor azimuth", "sensor elevation")
    if pitch is None or roll is None or not all(name in known for name in names):
        return known.get("angle to north"), None, 0.0
    heading, azimuth, elevation = (known[name] for name in names)
    sensor = body_rotation(azimuth, elevation, known.get("sensor roll", 0))
    return body_angles(body_rotation(heading, pitch, roll) @ sensor)
