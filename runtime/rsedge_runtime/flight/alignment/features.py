"""A picture's SIFT features, small enough to keep for every photo of a flight."""

from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from ..camera import Camera, Points

_MOST = 1500
_LEAST_CONTRAST = 0.008  # a fifth of OpenCV's default, or bare fields would have too few
_LEVELS = 15  # of a descriptor's four bits
_LARGEST_VALUE = 0.3  # of a RootSIFT descriptor, but for one value in thousands


@dataclass(frozen=True)
class Features:
    points: NDArray[np.float32]  # their rays' x and y times `focal`, so without the lens's errors
    packed: NDArray[np.uint8]  # RootSIFT descriptors, with two values in each byte
    focal: float

    @classmethod
    def none(cls) -> "Features":
        return cls(np.empty((0, 2), np.float32), np.empty((0, 64), np.uint8), focal=1.0)

    def __len__(self) -> int:
        return len(self.points)

    def descriptors(self) -> NDArray[np.float32]:
        """Each of length 1."""
        values = np.hstack([self.packed >> 4, self.packed & _LEVELS]).astype(np.float32)
        return np.asarray(values / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1))

    def rays(self, chosen: NDArray[np.intp]) -> Points:
        """Each of length 1."""
        rays = np.c_[self.points[chosen].astype(float), np.full(len(chosen), self.focal)]
        return np.asarray(rays / np.linalg.norm(rays, axis=1, keepdims=True))


def find_features(grey: NDArray[np.uint8], camera: Camera) -> Features:
    """`grey` shows the whole picture, reduced."""
    camera = camera.resized(grey.shape[1], grey.shape[0])
    sift = cv2.SIFT.create(contrastThreshold=_LEAST_CONTRAST)
    # The largest are kept. The strongest would all be leaves, which look different from each side.
    largest = sorted(sift.detect(grey, None), key=lambda keypoint: -keypoint.size)[:_MOST]
    focal = camera.focal[0]
    if not largest:
        return Features.none()
    keypoints, descriptors = sift.compute(grey, largest)
    # OpenCV's first pixel is centred on 0, and its SIFT reports points a quarter pixel too far.
    pixels = np.array([keypoint.pt for keypoint in keypoints]) + 0.25
    points = camera.rays(pixels)[:, :2] * focal
    roots = np.sqrt(descriptors / np.maximum(descriptors.sum(axis=1, keepdims=True), 1))
    levels = np.rint(np.minimum(roots / _LARGEST_VALUE, 1) * _LEVELS).astype(np.uint8)
    packed = levels[:, :64] << 4 | levels[:, 64:]
    kept = np.isfinite(points[:, 0])
    return Features(points[kept].astype(np.float32), packed[kept], focal)
