"""The corruptions that `evaluate` tries: what optics, air, a sensor and a link do to a scene.

Each works on floats of height x width x bands, in the grey levels of an 8-bit picture.
"""

import io
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from PIL import Image

from ..transforms.resizing import resize

Levels = NDArray[np.float32]

_AIRLIGHT = 200
_CAST = (1.08, 1, 0.88)  # the gains of red, green and blue
_GAUSSIAN_REACH = 3  # standard deviations


@dataclass(frozen=True, kw_only=True)
class Corruption:
    name: str
    description: str
    apply: Callable[[Levels, Generator], Levels]
    moves: bool = False  # the ground comes to lie elsewhere, and any gaps with it
    crops: bool = False  # a part of the ground is lost


def blurred(levels: Levels, deviation: float) -> Levels:
    reach = math.ceil(_GAUSSIAN_REACH * deviation)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / deviation) ** 2)
    return _convolved(_convolved(levels, kernel, axis=0), kernel, axis=1)


def smeared(levels: Levels, length: int, random: Generator) -> Levels:
    """Along the rows or the columns."""
    return _convolved(levels, np.ones(length, np.float32), axis=int(random.integers(2)))


def hazy(levels: Levels, share: float) -> Levels:
    return np.asarray((1 - share) * levels + share * _AIRLIGHT, np.float32)


def noisy(levels: Levels, deviation: float, random: Generator) -> Levels:
    return np.asarray(levels + deviation * random.standard_normal(levels.shape, np.float32))


def tinted(levels: Levels) -> Levels:
    """Any number of bands get gains that fall from red's at the first to blue's at the last."""
    gains = np.interp(np.linspace(0, 2, levels.shape[2]), range(3), _CAST)
    return np.asarray(levels * gains.astype(np.float32))


def compressed(levels: Levels, quality: int) -> Levels:
    """Three bands are one colour picture. What lies beyond black or white stays beyond it."""
    stored = np.rint(levels).clip(0, 255).astype(np.uint8)
    pictures = [stored] if stored.shape[2] == 3 else list(stored.transpose(2, 0, 1))
    decoded = np.dstack([_through_jpeg(picture, quality) for picture in pictures])
    return np.asarray(levels - stored + decoded)


def coarser(levels: Levels, factor: int) -> Levels:
    height, width = levels.shape[:2]
    coarse = resized(levels, math.ceil(height / factor), math.ceil(width / factor), "box")
    return resized(coarse, height, width)


def zoomed_in(levels: Levels) -> Levels:
    """The middle, of half the width and height."""
    height, width = levels.shape[:2]
    middle = levels[height // 4 : height - height // 4, width // 4 : width - width // 4]
    return resized(middle, height, width)


def zoomed_out(levels: Levels) -> Levels:
    """At half its size. Its mirror images stand in for the ground around it."""
    height, width = levels.shape[:2]
    small = resized(levels, math.ceil(height / 2), math.ceil(width / 2))
    return np.pad(small, ((0, height // 2), (0, width // 2), (0, 0)), "symmetric")


def through_sensor(levels: Levels, random: Generator) -> Levels:
    return noisy(tinted(hazy(blurred(levels, 1.5), 0.25)), 5, random)


def resized(levels: Levels, height: int, width: int, filter_: str = "bilinear") -> Levels:
    return np.dstack([resize(band, width, height, filter_) for band in levels.transpose(2, 0, 1)])


def _convolved(levels: Levels, kernel: NDArray[np.float32], axis: int) -> Levels:
    lines = levels.swapaxes(0, axis)
    reach = len(kernel) // 2
    padded = np.pad(lines, ((reach, reach), (0, 0), (0, 0)), "edge")
    total = np.zeros(lines.shape, np.float32)
    for start, weight in enumerate((kernel / kernel.sum()).tolist()):
        total += weight * padded[start : start + len(lines)]
    return total.swapaxes(0, axis)


def _through_jpeg(picture: NDArray[np.uint8], quality: int) -> NDArray[np.uint8]:
    file = io.BytesIO()
    Image.fromarray(picture).save(file, "JPEG", quality=quality)
    return np.asarray(Image.open(file))


_ALL = (
    Corruption(
        name="blur",
        description="a Gaussian blur of radius 2 px",
        apply=lambda levels, _: blurred(levels, 2),
    ),
    Corruption(
        name="motion_blur",
        description="a motion blur of 7 px",
        apply=lambda levels, random: smeared(levels, 7, random),
    ),
    Corruption(
        name="haze",
        description="haze of 40%",
        apply=lambda levels, _: hazy(levels, 0.4),
    ),
    Corruption(
        name="noise",
        description="Gaussian noise of 12 levels",
        apply=lambda levels, random: noisy(levels, 12, random),
    ),
    Corruption(
        name="jpeg",
        description="JPEG at quality 15",
        apply=lambda levels, _: compressed(levels, 15),
    ),
    Corruption(
        name="colour_cast",
        description="band gains from 1.08 to 0.88",
        apply=lambda levels, _: tinted(levels),
    ),
    Corruption(
        name="coarse",
        description="pixels four times as coarse",
        apply=lambda levels, _: coarser(levels, 4),
    ),
    Corruption(
        name="zoom_in",
        description="a scene half as wide on the ground",
        apply=lambda levels, _: zoomed_in(levels),
        moves=True,
        crops=True,
    ),
    Corruption(
        name="zoom_out",
        description="a scene twice as wide on the ground",
        apply=lambda levels, _: zoomed_out(levels),
        moves=True,
    ),
    Corruption(
        name="sensor",
        description="mild blur, haze, cast and noise together",
        apply=through_sensor,
    ),
)
CORRUPTIONS = {corruption.name: corruption for corruption in _ALL}
