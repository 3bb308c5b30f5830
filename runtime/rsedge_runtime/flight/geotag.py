"""What is stated of one picture's camera and pose, and the shot that follows from it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeGuard

import numpy as np

from ..errors import ImageError
from ..imagery.geo.positions import Place, Position, distance, rounded
from .camera import Camera, Points, homography
from .options import CameraOptions
from .pose import LEAST_DEPRESSION, HeightAbove, LocalFrame, Pose, Shot, camera_angles

Size = tuple[int, int]  # width and height
Terrain = Callable[[Position], float | None]  # the ground's altitude there

_NOWHERE = Position(0.0, 0.0)
_NADIR_SLACK = 1.0  # degrees; the centre is then within 2% of the height from below the camera
_FARTHEST = 500_000  # metres from a camera to its frame centre; no horizon is farther
_BAROMETER_DRIFT = 3.0  # metres
_MOST_OFF_CENTRE = 0.25  # of a footprint's diagonal


class UnstatedError(ImageError):
    """The tags lack a part of the camera or its pose, and not just while it lands or hovers."""


@dataclass(frozen=True, kw_only=True)
class Geotag:
    """Any part may be missing. Heights and angles are as in `Pose`, of the upright picture.

    Attributes:
        position: The camera's.
        course: The direction of the flight over the ground.
        camera: For the picture, at whichever size.
        fov: Across and down, if that is all that is known of the camera.
        focal_35mm: Likewise, the equivalent focal length.
        doubt: Why the tags give no camera, if they seem to.
        yaw_doubt: Likewise, why this picture has no yaw, though others of its flight may.
        is_cropped: The picture's centre may not be the camera's.
        is_thermal: It is from a thermal camera.
        centre: The ground in the middle of the picture.
        corners: The ground in its corners, in the order of `Camera.corners`.
    """

    position: Position | None = None
    height: float | None = None
    above: HeightAbove = "ground"
    altitude: float | None = None
    yaw: float | None = None
    pitch: float | None = None
    roll: float = 0.0
    stabilised: bool = True
    course: float | None = None
    camera: Camera | None = None
    fov: tuple[float, float | None] | None = None
    focal_35mm: float | None = None
    doubt: str | None = None
    yaw_doubt: str | None = None
    is_cropped: bool = False
    is_thermal: bool = False
    centre: Position | None = None
    corners: tuple[Position, ...] | None = None

    @property
    def has_landed(self) -> bool:
        """Or has not taken off yet. Lower than that, it flies in a valley."""
        return self.height is not None and -_BAROMETER_DRIFT < self.height <= 0

    def overridden(self, options: CameraOptions, terrain: Terrain | None = None) -> "Geotag":
        """With what the options say. `terrain` gives a height where only an altitude is stated."""
        tag = self._with_height(options, terrain)
        if options.fov is not None:
            tag = replace(tag, camera=None, fov=(options.fov, None), corners=None, is_cropped=False)
        if options.camera_pitch is not None:
            yaw = None if tag.yaw is None else tag._heading
            tag = replace(tag, yaw=yaw, pitch=options.camera_pitch, roll=0.0)
        heading = self.course if options.yaw_from_course else options.camera_yaw
        if heading is not None:
            tag = replace(tag, yaw=(tag.yaw or 0) + heading - tag._heading)
        elif options.yaw_from_course:
            tag = replace(tag, yaw=None, yaw_doubt="it hovers, or its tags have no course")
        if options.camera_pitch is not None or heading is not None:
            tag = replace(tag, centre=None, corners=None)
        return tag

    def place(self) -> Place | None:
        """The ground in the middle of the picture; failing that, the camera."""
        if self.centre is not None:
            return Place(rounded(self.centre.longitude, self.centre.latitude), "ground")
        if self.position is None:
            return None
        below = rounded(self.position.longitude, self.position.latitude)
        if self.pitch is None or self.is_cropped:
            return Place(below, "camera")
        off_nadir = self.pitch + 90
        if abs(off_nadir) > 90 - LEAST_DEPRESSION:
            return Place(below, "camera")
        if self.yaw is None or not _is_aloft(self.height):
            return Place(below, "ground" if abs(off_nadir) <= _NADIR_SLACK else "camera")
        ahead = self.height * math.tan(math.radians(off_nadir))
        yaw = math.radians(self.yaw)
        offset = ahead * math.sin(yaw), ahead * math.cos(yaw)
        return Place(LocalFrame(self.position).position(offset), "ground")

    def shot(self, size: Size) -> Shot:
        """Raises ImageError, with the option that gives each missing part."""
        shot, is_placed = self.view(size, needs_place=True)
        if not is_placed:
            raise self._missing(size, needs_place=True)
        return shot

    def view(self, size: Size, needs_place: bool = False) -> tuple[Shot, bool]:
        """Enough to know the ground's scale; and whether its position and yaw are true too.

        With `needs_place`, an error also names those two if they are missing.
        """
        if (fitted := self._fitted_to_corners(size)) is not None:
            return fitted, True
        tag = self._aimed_at_centre()
        camera = tag._camera(size)
        if camera is None or tag.pitch is None or not _is_aloft(tag.height):
            raise self._missing(size, needs_place)
        pose = Pose(
            position=tag.position or _NOWHERE,
            height=tag.height,
            yaw=tag.yaw or 0.0,
            pitch=tag.pitch,
            roll=tag.roll,
            above=tag.above,
            altitude=tag.altitude,
            stabilised=tag.stabilised,
        )
        shot = Shot(camera, pose)
        if tag.centre is not None and tag.yaw is not None and tag._offset_of_centre is None:
            below = -shot.to_ground(camera.centre)
            if np.isfinite(below).all():
                position = LocalFrame(tag.centre).position(below)
                return Shot(camera, replace(pose, position=position)), True
        return shot, tag.position is not None and tag.yaw is not None

    def ground_side(self, size: Size) -> float | None:
        """Of a square with the area of the ground in view. None if the tags don't say."""
        # No view covers less than the one straight down.
        tag = replace(self, pitch=-90.0, yaw=None) if self.pitch is None else self
        try:
            x, y = tag.view(size)[0].footprint(4).T
        except ImageError:
            return None
        return math.sqrt(abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2)

    def _missing(self, size: Size, needs_place: bool) -> ImageError:
        tag = self._aimed_at_centre()
        lacks = {}
        if tag._camera(size) is None:
            lacks[f"field of view ({tag.doubt})" if tag.doubt else "field of view"] = "`fov`"
        if not _is_aloft(tag.height):
            lack = "height above the ground"
            if tag.height is not None:
                lack += f" (it comes to {tag.height:.4g} m)"
            other = "" if tag.altitude is None else " (or `ground_altitude`)"
            lacks[lack] = f"`flight_height`{other}"
        if tag.pitch is None:
            lacks["pitch"] = "`camera_pitch`"
        if needs_place and tag.yaw is None:
            other = "" if tag.course is None else " (or `yaw_from_course`)"
            lacks[f"yaw ({tag.yaw_doubt})" if tag.yaw_doubt else "yaw"] = f"`camera_yaw`{other}"
        if needs_place and tag.position is None and not (tag.centre and lacks):
            return ImageError("it has no GPS position. Geotag it, or leave it out.")
        is_grounded = tag.height is not None and not _is_aloft(tag.height)
        is_hovering = needs_place and tag.yaw is None and tag.yaw_doubt is not None
        will_pass = len(lacks) == [is_grounded, is_hovering].count(True)
        return (ImageError if will_pass else UnstatedError)(
            f"nothing states the camera's {_listed(list(lacks), 'or')}. "
            f"Give {_listed(list(lacks.values()), 'and')}."
        )

    def _with_height(self, options: CameraOptions, terrain: Terrain | None) -> "Geotag":
        if options.flight_height is not None:
            return replace(self, height=options.flight_height, above="ground")
        ground = options.ground_altitude
        if self.altitude is None:
            return self
        if ground is None and self.height is None and terrain and self.position:
            ground = terrain(self.centre or self.position)
        if ground is None:
            return self
        return replace(self, height=self.altitude - ground, above="ground")

    def _camera(self, size: Size) -> Camera | None:
        if self.camera is not None:
            return self.camera.resized(*size)
        if self.fov is not None:
            across, down = self.fov
            camera = Camera.of_fov(*size, across)
            if down is None:
                return camera
            focal = size[1] / 2 / math.tan(math.radians(down) / 2)
            return replace(camera, focal=(camera.focal[0], focal))
        return None if self.focal_35mm is None else Camera.of_35mm(*size, self.focal_35mm)

    @property
    def _heading(self) -> float:
        """Where the camera points; or looking down, where the top of its picture does."""
        pitch = -90.0 if self.pitch is None else self.pitch
        pose = Pose(position=_NOWHERE, height=1, yaw=self.yaw or 0, pitch=pitch, roll=self.roll)
        east, north, _ = pose.rotation @ (0, -1, 1)
        return math.degrees(math.atan2(east, north))

    @property
    def _offset_of_centre(self) -> Points | None:
        """From below the camera. None unless the two can belong together."""
        if self.position is None or self.centre is None:
            return None
        if distance(self.position, self.centre) > _FARTHEST:
            return None
        return LocalFrame(self.position).offset(self.centre)

    def _aimed_at_centre(self) -> "Geotag":
        """A sensor works out its frame centre with more than the angles that it reports."""
        offset = self._offset_of_centre
        if offset is None or not _is_aloft(self.height):
            return self
        aim = np.append(offset, -self.height)
        aim /= np.linalg.norm(aim)
        if self.yaw is None or self.pitch is None:
            pitch = math.degrees(math.asin(aim[2]))
            is_steep = pitch < LEAST_DEPRESSION - 90  # where its direction says little of the yaw
            yaw = self.yaw if is_steep else math.degrees(math.atan2(aim[0], aim[1]))
            return replace(self, yaw=yaw, pitch=pitch)
        stated = Pose(position=_NOWHERE, height=1, yaw=self.yaw, pitch=self.pitch, roll=self.roll)
        right = stated.rotation[:, 0] - aim * (aim @ stated.rotation[:, 0])
        right /= max(float(np.linalg.norm(right)), 1e-12)
        yaw, pitch, roll = camera_angles(np.column_stack([right, np.cross(aim, right), aim]))
        return replace(self, yaw=yaw, pitch=pitch, roll=roll)

    def _fitted_to_corners(self, size: Size) -> Shot | None:
        """From any point above the ground, exactly one pinhole camera sees four given corners."""
        if self.corners is None:
            return None
        position = self.centre or self.corners[0]
        height = distance(self.corners[0], self.corners[2])
        if self.position and _is_aloft(self.height) and self._offset_of_centre is not None:
            position = self.position
            height = self.height
        frame = LocalFrame(position)
        ground = np.array([frame.offset(corner) for corner in self.corners])
        if not _is_anticlockwise(ground):
            return None
        to_ground = homography(Camera.pinhole(*size, 1).corners, ground)
        rotation, inverse = np.linalg.qr(np.diag([1, 1, -height]) @ to_ground)
        signs = np.sign(np.diag(inverse))
        matrix = np.linalg.inv(signs[:, None] * inverse)
        (across, skew, x), (_, down, y), _ = (matrix / matrix[2, 2]).tolist()
        yaw, pitch, roll = camera_angles(rotation * signs)
        shot = Shot(
            Camera(
                width=size[0], height=size[1], focal=(across, down), principal=(x, y), skew=skew
            ),
            Pose(position=position, height=height, yaw=yaw, pitch=pitch, roll=roll),
        )
        if self.centre is not None:
            miss = math.dist(shot.to_ground(shot.camera.centre), frame.offset(self.centre))
            if not miss <= _MOST_OFF_CENTRE * math.dist(ground[0], ground[2]):
                return None
        return shot


def _is_aloft(height: float | None) -> TypeGuard[float]:
    return height is not None and 0 < height < _FARTHEST


def _is_anticlockwise(corners: Points) -> bool:
    """And convex, as every true footprint is."""
    sides = np.roll(corners, -1, axis=0) - corners
    following = np.roll(sides, -1, axis=0)
    return bool((sides[:, 0] * following[:, 1] > sides[:, 1] * following[:, 0]).all())


def _listed(words: list[str], last: str) -> str:
    return f" {last} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
