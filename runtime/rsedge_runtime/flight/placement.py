"""Cameras in one frame of metres east, north and up, and where their rays meet the ground."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..imagery.geo.positions import Position
from .camera import Points
from .pose import LEAST_DEPRESSION, LocalFrame, Pose

# The ground's elevation at points east and north, or NaN where that is not known.
Terrain = Callable[[Points], Points]

_LEAST_FALL = math.tan(math.radians(LEAST_DEPRESSION))
_MARCHING_SLOPE = 0.6  # steps don't overshoot on ground up to this steep, and settle up to twice it
_MARCHING_STEPS = 80
_CLOSE_ENOUGH = 0.02  # metres


@dataclass(frozen=True)
class Placement:
    """One camera, or several along the first axis.

    Attributes:
        centre: East, north and up.
        height: Of the centre, above the ground below it.
        rotation: From the camera's rays to east, north and up.
        slope: How the ground in view rises to the east and north, beyond what the terrain says.
    """

    centre: Points
    height: Points
    rotation: Points
    slope: Points

    @classmethod
    def of(cls, pose: Pose, frame: LocalFrame, ground: float = 0.0) -> "Placement":
        """Where the tags put it, over ground of that elevation."""
        origin, ahead = frame.meters(pose.frame.degrees([[0, 0], [0, 1]]))
        east, north = ahead - origin  # meridians converge
        return cls(
            centre=np.append(origin, ground + pose.height),
            height=np.array(float(pose.height)),
            rotation=about_vertical(np.array(math.atan2(-east, north))) @ pose.rotation,
            slope=np.zeros(2),
        )

    @classmethod
    def stack(cls, cameras: Sequence["Placement"]) -> "Placement":
        return cls(
            centre=np.array([each.centre for each in cameras]),
            height=np.array([each.height for each in cameras]),
            rotation=np.array([each.rotation for each in cameras]),
            slope=np.array([each.slope for each in cameras]),
        )

    def __len__(self) -> int:
        return len(self.centre)

    def __getitem__(self, index: object) -> "Placement":
        chosen = np.asarray(index)
        return Placement(
            self.centre[chosen], self.height[chosen], self.rotation[chosen], self.slope[chosen]
        )

    def lifted(self, meters: Points) -> "Placement":
        centre = self.centre + meters[..., None] * (0, 0, 1)
        return replace(self, centre=centre, height=self.height + meters)

    @cached_property
    def matrix(self) -> Points:
        """The rotation, and then the shear that makes the sloping ground level."""
        matrix = self.rotation.copy()
        matrix[..., 2:, :] -= self.slope[..., None, :] @ self.rotation[..., :2, :]
        return matrix

    def directions(self, rays: Points) -> Points:
        """Of rays x 3 for each camera. Those to the sky or to far ground are turned down."""
        directions = rays @ np.swapaxes(self.matrix, -1, -2)
        level = np.hypot(directions[..., 0], directions[..., 1])
        fall = np.maximum(-directions[..., 2], np.maximum(_LEAST_FALL * level, 1e-12))
        return np.asarray(directions[..., :2] / fall[..., None])

    def to_ground(self, rays: Points, terrain: Terrain | None) -> Points:
        """East, north and up, for rays x 3 of each camera."""
        spread = self.directions(rays)
        centres = np.broadcast_to(self.centre[..., None, :], (*spread.shape[:-1], 3))
        drops = np.broadcast_to(self.height[..., None], spread.shape[:-1])
        if terrain is not None:
            flat = centres.reshape(-1, 3), spread.reshape(-1, 2), drops.ravel()
            drops = _march(*flat, terrain).reshape(drops.shape)
        steps = np.concatenate([spread, np.full((*drops.shape, 1), -1.0)], axis=-1)
        return np.asarray(centres + steps * drops[..., None])


@dataclass(frozen=True)
class Alignment:
    """Where a flight's pictures lie.

    Attributes:
        placed: Every picture. One that matched nothing, or is wrong, is where its tags put it.
        is_matched: Whether each was adjusted.
        is_wrong: Whether each contradicts its tags and can't be mended.
        error: The median metres between the two places of a tie point, if there is any.
    """

    placed: Placement
    is_matched: NDArray[np.bool_]
    is_wrong: NDArray[np.bool_]
    error: float | None = None

    @classmethod
    def of_tags(cls, tagged: Placement) -> "Alignment":
        return cls(tagged, np.zeros(len(tagged), bool), np.zeros(len(tagged), bool))


def frame_near(position: Position) -> LocalFrame:
    """The same one for all positions within a few kilometres."""
    longitude, latitude = np.round(np.array([position.longitude, position.latitude]) * 20) / 20
    return LocalFrame(Position(float(longitude), float(latitude)))


def about_vertical(angles: Points) -> Points:
    """Anticlockwise rotations, by radians."""
    return rotations(angles[..., None] * (0, 0, 1))


def rotations(vectors: Points) -> Points:
    """Each about its vector, by the vector's length in radians. This is Rodrigues' formula."""
    cross = np.cross(np.eye(3), vectors[..., None, :])
    turns = np.linalg.norm(vectors, axis=-1)[..., None, None] / np.pi
    return np.asarray(
        np.eye(3) + np.sinc(turns) * cross + np.sinc(turns / 2) ** 2 / 2 * cross @ cross
    )


def _march(centres: Points, spread: Points, heights: Points, terrain: Terrain) -> Points:
    """How far each ray drops before it first meets the terrain. Gaps in that are bridged level."""
    drops = np.zeros(len(centres))
    elevations = centres[:, 2] - heights
    closing = 1 + _MARCHING_SLOPE * np.linalg.norm(spread, axis=1)
    active = np.flatnonzero(np.isfinite(closing))
    for _ in range(_MARCHING_STEPS):
        clearance = centres[active, 2] - drops[active] - elevations[active]
        drops[active] += clearance / closing[active]
        found = terrain(centres[active, :2] + spread[active] * drops[active, None])
        elevations[active] = np.where(np.isnan(found), elevations[active], found)
        clearance = centres[active, 2] - drops[active] - elevations[active]
        active = active[np.abs(clearance) > _CLOSE_ENOUGH]
        if not len(active):
            break
    return drops
