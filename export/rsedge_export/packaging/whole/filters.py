"""Pillow's resampling filters as nodes. Each gives the weight of a pixel at a distance."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rsedge_export.packaging.whole.writer import Tensor
from rsedge_runtime.imagery.preprocessing import ALIASED

_NEARLY_ZERO = 1e-9


class Filter(NamedTuple):
    radius: float
    weight: Callable[[Tensor], Tensor]


def _triangle(distance: Tensor) -> Tensor:
    return (1 - abs(distance)).apply("Max", 0)


def _box(distance: Tensor) -> Tensor:
    return ((distance > -0.5) & (distance <= 0.5)).cast(np.float64)


def _cubic(distance: Tensor) -> Tensor:
    """Catmull-Rom's."""
    x = abs(distance).apply("Min", 2)
    near = (x * 1.5 - 2.5) * x * x + 1
    far = (((x - 5) * x + 8) * x - 4) * -0.5
    return (x < 1).choose(near, far)


def _hamming(distance: Tensor) -> Tensor:
    # Older releases of ONNX Runtime have no Cos for doubles. Pillow's two factors are floats.
    cosine = ((distance + 0.5) * math.pi).apply("Sin")
    return _sinc(distance) * (cosine * float(np.float32(0.46)) + float(np.float32(0.54)))


def _lanczos(distance: Tensor) -> Tensor:
    return _sinc(distance) * _sinc(distance / 3)


def _sinc(distance: Tensor) -> Tensor:
    angle = abs(distance).apply("Max", _NEARLY_ZERO) * math.pi
    return angle.apply("Sin") / angle


FILTERS = {
    "bilinear": Filter(1, _triangle),
    "bicubic": Filter(2, _cubic),
    "lanczos": Filter(3, _lanczos),
    "box": Filter(0.5, _box),
    "hamming": Filter(1, _hamming),
    ALIASED: Filter(1, _triangle),
}
