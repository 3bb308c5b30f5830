"""Images that are drawn from random numbers, so that a bundle can check itself without a scene."""

import math

import numpy as np
from numpy.typing import NDArray

from rsedge_runtime import Preprocessing
from rsedge_runtime.imagery.preprocessing import Pixels

Plane = NDArray[np.float64]

_MEASURED_SCENES = 64
_LEAST_SPREAD = 0.01  # of the model's own standard deviation
_MOST_PATCHES = 400


def generated_images(model: Preprocessing, count: int, scenes: Pixels | None = None) -> Pixels:
    """Patches, stripes and grain, as the network takes them.

    All that they have of the `scenes` is each band's mean and standard deviation over the whole
    set, which keeps them inside the ranges that INT8 was calibrated for.
    """
    mean = model.unit * np.array(model.mean)
    spread = model.unit * np.array(model.std)
    if scenes is not None:
        measured = scenes[:_MEASURED_SCENES]
        mean = measured.mean(axis=(0, 1, 2), dtype=np.float64)
        spread = np.maximum(measured.std(axis=(0, 1, 2), dtype=np.float64), _LEAST_SPREAD * spread)
    random = np.random.default_rng(0)
    images = np.empty((count, *model.shape), model.dtype)
    for index in range(count):
        values = mean + spread * _pattern(random, model.shape)
        images[index] = values.round().clip(0, 255) if model.dtype == np.uint8 else values
    return images


def _pattern(random: np.random.Generator, shape: tuple[int, int, int]) -> Plane:
    """In standard deviations of the scenes. Bands vary mostly together, as those of scenes do."""
    height, width, bands = shape
    patches = _patches(random, shape)
    stripes = _stripes(random, height, width)
    grain = random.normal(size=(height, width, 1))
    weights = random.dirichlet((2, 0.5, 0.7))
    detail = weights[0] * patches + weights[1] * stripes + weights[2] * grain
    contrast = 2 ** random.uniform(-2, 0.3)
    colour = random.normal(0, 0.5) + random.normal(0, 0.2, bands)
    return np.asarray(colour + contrast * detail / np.linalg.norm(weights))


def _patches(random: np.random.Generator, shape: tuple[int, int, int]) -> Plane:
    """Rectangles that cover each other, as fields and roofs do."""
    size = 2 ** random.uniform(-4.5, -1)  # as a share of the side
    count = min(round(2 / size**2), _MOST_PATCHES)
    height, width, bands = shape
    # An export draws thousands. So the corners are plain numbers, and each patch is painted with
    # its index, which is looked up once at the end.
    uppermost = np.zeros((height, width), np.int16)
    noise = np.zeros((1 + count, 1 + bands))  # of the brightness, and of each band
    for index in range(1, 1 + count):
        row = random.random() * height
        column = random.random() * width
        down = random.standard_exponential() * (size / 2) * height
        across = random.standard_exponential() * (size / 2) * width
        top = max(int(row - down), 0)
        left = max(int(column - across), 0)
        uppermost[top : math.ceil(row + down), left : math.ceil(column + across)] = index
        random.standard_normal(out=noise[index])
    colours = noise[:, :1] + 0.25 * noise[:, 1:]
    return colours.take(uppermost, axis=0)


def _stripes(random: np.random.Generator, height: int, width: int) -> Plane:
    angle = random.uniform(0, np.pi)
    period = 2 ** random.uniform(2, 6)  # in pixels
    rows, columns, _ = np.indices((height, width, 1), sparse=True)
    return np.asarray(np.sin(2 * np.pi * (rows * np.sin(angle) + columns * np.cos(angle)) / period))
