"""A camera's interior orientation: from pixels to rays and back, through its lens.

A pixel is (x, y) from the picture's top left corner, so the first one's centre is (0.5, 0.5). A ray
has x to the right, y down and z forward. Coordinates lie along an array's last axis.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

Points = NDArray[np.float64]

_NEWTON_STEPS = 12
_TOLERANCE = 1e-6  # of a focal length
_WIDEST_SENSOR = 1.55
_SAFELY = 0.98
_WIDEST = 6.0  # the tangent of 80 degrees, off the axis


@dataclass(frozen=True, kw_only=True)
class Camera:
    """A pinhole with Brown's distortion, as in OpenCV. All lengths are in pixels.

    Attributes:
        focal: The focal length across, and down.
        principal: Where the optical axis meets the picture.
        distortion: k1, k2, p1, p2 and k3.
    """

    width: int
    height: int
    focal: tuple[float, float]
    principal: tuple[float, float]
    skew: float = 0.0
    distortion: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0, 0.0)

    @classmethod
    def pinhole(cls, width: int, height: int, focal: float) -> "Camera":
        principal = width / 2, height / 2
        return cls(width=width, height=height, focal=(focal, focal), principal=principal)

    @classmethod
    def of_fov(cls, width: int, height: int, degrees: float) -> "Camera":
        """From the field of view across the picture."""
        return cls.pinhole(width, height, width / 2 / math.tan(math.radians(degrees) / 2))

    @classmethod
    def of_35mm(cls, width: int, height: int, millimetres: float) -> "Camera":
        """From the equivalent focal length, which makers state by the sensor's diagonal.

        A picture wider than 3:2, such as a video's, is taken for the whole width of a 4:3 sensor.
        """
        longer = max(width, height)
        diagonal = math.hypot(width, height)
        if longer / min(width, height) > _WIDEST_SENSOR:
            diagonal = math.hypot(longer, 0.75 * longer)
        return cls.pinhole(width, height, millimetres * diagonal / math.hypot(36, 24))

    @property
    def centre(self) -> Points:
        return np.array([self.width / 2, self.height / 2])

    @property
    def corners(self) -> Points:
        """Top left, bottom left, bottom right and top right."""
        return np.array(
            [[0, 0], [0, self.height], [self.width, self.height], [self.width, 0]], float
        )

    def border(self, steps: int) -> Points:
        """Pixels around the picture, so many on each side, in the order of `corners`.

        A lens's polynomial may not reach the corners. Those pixels are drawn in to where it does.
        """
        starts = self.corners[:, None]
        shares = np.arange(steps)[:, None] / steps
        pixels = np.reshape(starts + shares * (np.roll(starts, -1, axis=0) - starts), (-1, 2))
        if not any(self.distortion):
            return pixels
        offsets = pixels - self.principal
        radii = np.linalg.norm(offsets / self.focal, axis=1, keepdims=True)
        reached = np.minimum(_SAFELY * self._radial_curve[1][-1] / radii, 1)
        return np.asarray(self.principal + offsets * reached)

    def resized(self, width: int, height: int) -> "Camera":
        across = width / self.width
        down = height / self.height
        return replace(
            self,
            width=width,
            height=height,
            focal=(self.focal[0] * across, self.focal[1] * down),
            principal=(self.principal[0] * across, self.principal[1] * down),
            skew=self.skew * across,
        )

    def turned(self) -> "Camera":
        """For the picture after a quarter turn clockwise. It must have no skew."""
        k1, k2, p1, p2, k3 = self.distortion
        return Camera(
            width=self.height,
            height=self.width,
            focal=(self.focal[1], self.focal[0]),
            principal=(self.height - self.principal[1], self.principal[0]),
            distortion=(k1, k2, p2, -p1, k3),
        )

    def rays(self, pixels: ArrayLike) -> Points:
        """Each with z = 1. NaN where the lens's polynomial reaches no such pixel."""
        offsets = np.asarray(pixels, float) - self.principal
        y = offsets[..., 1] / self.focal[1]
        x = (offsets[..., 0] - self.skew * y) / self.focal[0]
        if any(self.distortion):
            x, y = self._undistorted(x, y)
        return np.stack([x, y, np.ones_like(x)], axis=-1)

    def pixels(self, rays: ArrayLike) -> Points:
        """They may lie outside the picture. NaN for a ray that the lens doesn't take in."""
        rays = np.asarray(rays, float)
        depth = np.where(rays[..., 2] > 0, rays[..., 2], np.nan)
        x = rays[..., 0] / depth
        y = rays[..., 1] / depth
        if any(self.distortion):
            x = np.where(np.hypot(x, y) <= self._radial_curve[0][-1], x, np.nan)
            x, y = self._distorted(x, y)
        columns = self.focal[0] * x + self.skew * y
        return np.asarray(np.stack([columns, self.focal[1] * y], axis=-1) + self.principal)

    def contains(self, pixels: Points, margin: float = 0.0) -> NDArray[np.bool_]:
        """Whether each lies in the picture, or at most `margin` outside it."""
        return np.asarray((np.abs(pixels - self.centre) <= self.centre + margin).all(axis=-1))

    def _gain(self, squared: Points) -> Points:
        k1, k2, _, _, k3 = self.distortion
        return 1 + squared * (k1 + squared * (k2 + squared * k3))

    def _distorted(self, x: Points, y: Points) -> tuple[Points, Points]:
        _, _, p1, p2, _ = self.distortion
        squared = x * x + y * y
        gain = self._gain(squared)
        return (
            x * gain + 2 * p1 * x * y + p2 * (squared + 2 * x * x),
            y * gain + 2 * p2 * x * y + p1 * (squared + 2 * y * y),
        )

    @cached_property
    def _radial_curve(self) -> tuple[Points, Points]:
        """True and distorted radii, up to where the polynomial folds back into the picture."""
        radii = np.linspace(0, _WIDEST, 1024)
        distorted = radii * self._gain(radii**2)
        folds = np.flatnonzero(np.diff(distorted) <= 0)
        end = max(folds[0], 1) + 1 if len(folds) else len(radii)
        return radii[:end], distorted[:end]

    def _undistorted(self, seen_x: Points, seen_y: Points) -> tuple[Points, Points]:
        """OpenCV's fixed-point iteration diverges in a wide lens's corners; Newton's doesn't."""
        k1, k2, p1, p2, k3 = self.distortion
        radii, distorted = self._radial_curve
        seen = np.maximum(np.hypot(seen_x, seen_y), _TOLERANCE)
        start = np.interp(seen, distorted, radii) / seen
        x = seen_x * start
        y = seen_y * start
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                got_x, got_y = self._distorted(x, y)
                off_x = got_x - seen_x
                off_y = got_y - seen_y
                is_off = np.hypot(off_x, off_y) > _TOLERANCE
                squared = x * x + y * y
                gain = self._gain(squared)
                slope = 2 * (k1 + squared * (2 * k2 + 3 * k3 * squared))
                xx = gain + slope * x * x + 2 * p1 * y + 6 * p2 * x
                yy = gain + slope * y * y + 2 * p2 * x + 6 * p1 * y
                xy = slope * x * y + 2 * p1 * x + 2 * p2 * y
                determinant = xx * yy - xy * xy
                x = x - (yy * off_x - xy * off_y) / determinant
                y = y - (xx * off_y - xy * off_x) / determinant
                if not is_off.any():
                    break
            is_lost = is_off | (np.hypot(x, y) > radii[-1])
        return np.where(is_lost, np.nan, x), np.where(is_lost, np.nan, y)


def homography(sources: Points, targets: Points) -> Points:
    """The 3 x 3 matrix that takes four points to four others. Raises LinAlgError if none does."""
    rows = []
    for (x, y), (u, v) in zip(sources, targets, strict=True):
        rows.append([x, y, 1, 0, 0, 0, -u * x, -u * y])
        rows.append([0, 0, 0, x, y, 1, -v * x, -v * y])
    return np.append(np.linalg.solve(rows, targets.ravel()), 1).reshape(3, 3)
