"""Gaps that a file doesn't declare. They count as such only where they can be nothing else."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import ImageError
from ..readers.base import Mask
from .levels import TrainingLevels
from .survey import PATCHES

HUGE = 1e19  # whose square no float32 holds
FLOAT_SLACK = 1e-6  # files and people round a nodata value
LARGEST_FLOAT = 3.39e38
_LEAST_PATCH = 2  # pixels
COLLARS = (0, 255, 32767, 65535)
FILLS = (-999, -9999, -10000, -32767, -32768, -99999, -999999, -(2**31), 1 - 2**31)
_MOST_BY_CHANCE = 0.05  # of the values, that are one and the same
_NEAR = 0.05  # of the way from a collar's value to the farthest one
_MOST_FRINGE = 0.1  # as many pixels near a collar's value as have it


def equals(values: NDArray[Any], nodata: float) -> Mask:
    if values.dtype.kind != "f":
        return np.asarray(values == nodata)
    if abs(nodata) >= LARGEST_FLOAT:
        return np.asarray(values <= -LARGEST_FLOAT if nodata < 0 else values >= LARGEST_FLOAT)
    slack = FLOAT_SLACK * abs(nodata)
    return np.asarray((values >= nodata - slack) & (values <= nodata + slack))


def fills_in(values: NDArray[Any], gaps: Mask | None, levels: TrainingLevels | None) -> Mask | None:
    """Where it has a value that stands for no data by custom, far from all its others."""
    if values.dtype.kind not in "if":
        return None
    known = values if gaps is None else np.where(gaps, 0, values)
    ends = map(float, (known.min(), known.max()))
    fill = next((end for end in ends if end in FILLS or abs(end) > HUGE), None)
    if fill is None or (levels and levels.admits(fill)):
        return None
    filled = np.asarray(known == fill)
    taken = filled if gaps is None else filled | gaps
    others = fills_in(values, taken, levels)
    if others is not None:
        filled |= others
    # -999 is also a depth in metres, and a tenth of the power in hundredths of a decibel.
    if abs(fill) > HUGE or not ((known < fill / 2) & ~filled).any():
        return filled
    if filled.mean() > _MOST_BY_CHANCE and filled.sum() > 1:
        raise _question(f"it holds much of the value {fill:.8g}", fill)
    return others


def may_be_collar(pixel: Any) -> bool:
    return len(values := set(pixel)) == 1 and values.pop() in COLLARS


def collar_of(
    survey: NDArray[Any],
    gaps: Mask | None,
    *,
    levels: TrainingLevels | None,
    is_raster: bool,
    may_ask: bool,
) -> float | None:
    """The black or white that fills a corner's patch and another, if that is no part of the scene.

    Shadows and clouds can be as black or white, but fade into their surroundings. `is_raster`
    tells what was warped or mosaicked from a camera's picture, which may well be blank. With
    `may_ask`, what could be either is an error.
    """
    if min(survey.shape[:2]) < PATCHES * _LEAST_PATCH:
        return None
    for corner in survey[:: survey.shape[0] - 1, :: survey.shape[1] - 1].reshape(4, -1).tolist():
        if not may_be_collar(corner):
            continue
        value = float(corner[0])
        filled = (survey == value) & (True if gaps is None else ~gaps)
        patches = filled.reshape(PATCHES, len(filled) // PATCHES, PATCHES, -1).all(axis=(1, 3))
        corners = patches[:: PATCHES - 1, :: PATCHES - 1].sum()
        if patches.sum() < 2 or not corners or (patches.all() and not is_raster):
            continue
        bands = survey.shape[2]
        is_sharp = _is_sharp(survey, value)
        is_deep = survey.dtype != np.uint8
        if value != 255 and bands > 1 and (is_deep or is_sharp):
            return value
        if levels and bands == 1 and is_sharp and not levels.admits(value):
            return value
        if may_ask and (is_sharp or (is_raster and corners > 1)):
            raise _question(f"it has a collar of the value {value:g}", value)
    return None


def _is_sharp(survey: NDArray[Any], value: float) -> bool:
    distances = np.abs(np.nan_to_num(survey.astype(np.float64), nan=value) - value).max(axis=2)
    near = (distances > 0) & (distances <= _NEAR * distances.max())
    return bool(near.sum() <= _MOST_FRINGE * (distances == 0).sum())


def _question(finding: str, value: float) -> ImageError:
    return ImageError(
        f"{finding}, which it doesn't declare as nodata. Add `nodata={value:.8g}` to leave that "
        "out, or `nodata=nan` if it is part of the scene."
    )
