"""Where all of a flight's pictures lie, at one moment."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ...flight.camera import Points
from ...flight.placement import Alignment, Placement, Terrain, frame_near
from ...flight.pose import LocalFrame, Shot, camera_angles
from ...imagery.geo.positions import Position, distance
from .captures import Capture
from .flight_map import PlacedPicture, Status

if TYPE_CHECKING:  # which need their extras
    from ...flight.alignment import Aligner
    from ...flight.terrain.dem import Dem

_FARTHEST = 100_000  # metres from the flight's middle
_RECENT = 10  # pictures, which tell how far off the next one's height will be
_LEAST_HEIGHT = 0.25  # of the tagged one
_CONTRADICTS = (
    "the pictures that it matches contradict its tags, and too few agree to mend them. If the "
    "tags are wrong, give `camera_pitch` or `flight_height`. For steep ground, give a `dem`."
)
_THERMAL = "it is thermal, and the others are in colour. Map the thermal photos on their own."
_STRAYS = (
    f"its GPS position is over {_FARTHEST // 1000} km from the rest of the flight. Map it with its "
    "own flight, or correct its tags."
)


@dataclass(frozen=True)
class Layout:
    frame: LocalFrame
    terrain: Terrain | None
    tagged: Placement
    alignment: Alignment
    is_near: NDArray[np.bool_]
    is_alike: NDArray[np.bool_]  # of the flight's kind of camera

    @classmethod
    def of(
        cls, captures: Sequence[Capture], aligner: "Aligner | None", dem: "Dem | None"
    ) -> "Layout":
        positions = [each.shot.pose.position for each in captures]
        middle = _middle(positions)
        frame = frame_near(middle)
        terrain = dem.terrain(frame) if dem else None
        is_near = np.array([distance(middle, each) < _FARTHEST for each in positions])
        is_thermal = np.array([each.geotag.is_thermal for each in captures])
        is_alike = is_thermal == is_thermal.all()
        tagged = Placement.stack([Placement.of(x.shot.pose, frame, x.ground) for x in captures])
        if aligner is None:
            return cls(frame, terrain, tagged, Alignment.of_tags(tagged), is_near, is_alike)
        alignment = aligner.align(tagged, terrain, is_near & is_alike)
        if terrain is not None and alignment.is_matched.any():
            # The take-off's elevation was an estimate, so those that keep their tags learn it too.
            lifts = (alignment.placed.height - tagged.height)[alignment.is_matched]
            lift = lifted(tagged.height, float(np.median(lifts))) - tagged.height
            placed = alignment.placed.lifted(np.where(alignment.is_matched, 0, lift))
            alignment = replace(alignment, placed=placed)
        return cls(frame, terrain, tagged, alignment, is_near, is_alike)

    @property
    def is_used(self) -> NDArray[np.bool_]:
        return self.is_near & self.is_alike & ~self.alignment.is_wrong

    @property
    def recent_lift(self) -> float:
        """How much higher than their tags the latest adjusted pictures are."""
        lifts = (self.alignment.placed.height - self.tagged.height)[self.alignment.is_matched]
        return float(np.median(lifts[-_RECENT:])) if len(lifts) else 0.0

    def shots(self, captures: Sequence[Capture]) -> list[Shot]:
        """Each as it is placed, over flat ground at the level of the middle of its view."""
        placed = self.alignment.placed
        middles = np.array([x.shot.camera.rays([x.shot.camera.centre]) for x in captures])
        heights = placed.centre[:, 2] - self.to_ground(placed, middles, self.is_near)[:, 0, 2]
        return [
            _shot(capture.shot, height, rotation)
            for capture, height, rotation in zip(captures, heights, placed.rotation, strict=True)
        ]

    def to_ground(self, cameras: Placement, rays: Points, chosen: NDArray[np.bool_]) -> Points:
        """The others get NaN."""
        return cameras.to_ground(np.where(chosen[:, None, None], rays, np.nan), self.terrain)

    def describe(self, captures: Sequence[Capture]) -> list[PlacedPicture]:
        rays = np.array([x.shot.camera.rays(x.shot.camera.border(1)) for x in captures])
        is_used = self.is_used
        corners = self.to_ground(self.alignment.placed, rays, is_used)[..., :2]
        moves = np.linalg.norm(
            corners - self.to_ground(self.tagged, rays, is_used)[..., :2], axis=2
        )
        degrees = self.frame.degrees(corners).tolist()
        described = []
        for index, capture in enumerate(captures):
            status: Status = "adjusted" if self.alignment.is_matched[index] else "tags"
            picture = PlacedPicture(path=capture.path, time=capture.time, status=status)
            if is_used[index]:
                picture = replace(
                    picture,
                    footprint=tuple(Position(*corner) for corner in degrees[index]),
                    tiles=len(capture.cut),
                    moved=float(moves[index].mean()),
                    reason=capture.cut.reason,
                )
            else:
                picture = replace(picture, status="left out", reason=self._why_left_out(index))
            described.append(picture)
        return described

    def _why_left_out(self, index: int) -> str:
        if not self.is_alike[index]:
            return _THERMAL
        return _CONTRADICTS if self.is_near[index] else _STRAYS


def lifted(heights: Points | float, lift: float) -> Points:
    return np.asarray(np.maximum(heights + lift, _LEAST_HEIGHT * heights))


def _shot(tagged: Shot, height: float, rotation: Points) -> Shot:
    yaw, pitch, roll = camera_angles(rotation)
    height = float(height) if height > 0 else tagged.pose.height
    return Shot(tagged.camera, replace(tagged.pose, height=height, yaw=yaw, pitch=pitch, roll=roll))


def _middle(positions: Sequence[Position]) -> Position:
    """The one nearest to their median, which also holds across 180 degrees."""
    longitudes, latitudes = np.radians([(x.longitude, x.latitude) for x in positions]).T
    rings = np.cos(latitudes)
    points = np.c_[rings * np.cos(longitudes), rings * np.sin(longitudes), np.sin(latitudes)]
    return positions[int(np.linalg.norm(points - np.median(points, axis=0), axis=1).argmin())]
