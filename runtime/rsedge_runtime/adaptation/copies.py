"""Copies and near copies among scenes, such as the frames of a drone that hovers."""

import zlib

import numpy as np

from ..imagery.preprocessing import Pixels
from ..tasks.base import Array

_SIDE = 8
_LEAST_CORRELATION = 0.8
_MOST_DISTANCE = 0.12  # squared, for each block of scaled features
_FLAT = 1e-3  # of the mean, the deviation below which a picture has no pattern


def checksum(pixels: Pixels) -> np.uint32:
    """Of a network's input, so it doesn't depend on a file's name, format or tags."""
    return np.uint32(zlib.crc32(pixels.tobytes()))


def thumbnail(pixels: Pixels) -> Array:
    """Its coarse pattern of light and dark, as a unit vector. All flat pictures have the same."""
    grey = pixels.mean(axis=2, dtype=np.float32)
    for axis, length in enumerate(grey.shape):
        starts = np.arange(_SIDE) * length // _SIDE
        counts = np.maximum(np.diff(starts, append=length), 1)
        grey = np.add.reduceat(grey, starts, axis) / np.expand_dims(counts, 1 - axis)
    pattern = grey.ravel() - grey.mean()
    if pattern.std() <= _FLAT * abs(grey.mean()):
        pattern = np.ones_like(pattern)
    return np.asarray(pattern / np.linalg.norm(pattern), np.float32)


def are_copies(
    features: Array, thumbnails: Array, of_features: Array, of_thumbnail: Array, blocks: int
) -> Array:
    """For each row, whether it is a near copy of the one scene. The features are scaled.

    Features alone would join all plain fields, and thumbnails alone all scenes with one coast.
    """
    is_near = np.square(features - of_features).sum(axis=-1) <= _MOST_DISTANCE * blocks
    return np.asarray(is_near & (thumbnails @ of_thumbnail >= _LEAST_CORRELATION))
