"""What may make an answer wrong without making it fail, and is therefore said aloud."""

import logging
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...progress import log
from ..preprocessing import Preprocessing
from ..readers.base import Mask

PATCHES = 7  # along each side of a survey
HUGE = 1e19  # whose square no float32 holds
_LEAST_SURVEYED = 32  # pixels
_MOST_PATCH = 8  # pixels
_COLLARS = (0, 255, 32767, 65535)
_FILLS = (-999, -9999, -32767, -32768, -99999, -999999, -(2**31), 1 - 2**31)
_MOST_CLIPPED = 0.98
_DARKEST = 3
_SPREAD = 4  # standard deviations, for a model that doesn't record its data's range
_MOST_DIMMING = 10


class InputChecks:
    """Warnings, of which only the first few of a kind are shown without `-v`."""

    def __init__(self, most: int = 3) -> None:
        self._most = most
        self._counts = Counter[str]()

    def warn(self, kind: str, path: str | None, message: str) -> None:
        self._counts[kind] += 1
        left = self._most - self._counts[kind]
        last = " Further such images are not named." if left == 0 else ""
        level = logging.WARNING if left >= 0 else logging.DEBUG
        log.log(level, "%s: %s%s", path or "An image", message, last)


@dataclass(frozen=True)
class Scale:
    """Of a model's training data."""

    low: float
    high: float
    typical: float  # the size of its brightest band's mean

    @classmethod
    def of(cls, model: Preprocessing) -> "Scale | None":
        if model.bands is None or (model.data_range is None and set(model.std) == {1}):
            return None
        mean = model.unit * np.array(model.mean)
        reach = _SPREAD * model.unit * np.array(model.std)
        low, high = model.data_range or ((mean - reach).min(), (mean + reach).max())
        typical = np.abs(mean).max()
        return cls(low=low, high=high, typical=min(typical, high) if high > 0 else typical)

    def excludes(self, values: NDArray[Any]) -> bool:
        """Whether they are far beyond it, or far smaller, as reflectances are than their counts."""
        span = self.high - self.low
        if not self.low - span <= np.median(values.astype(float)) <= self.high + span:
            return True
        is_centred = self.typical < span / 50
        return not is_centred and bool(np.abs(values).max() < self.typical / _MOST_DIMMING)


def patch_starts(start: int, stop: int) -> tuple[NDArray[np.intp], int]:
    """Where a survey's patches start along one side, from end to end; and their size."""
    size = min(max((stop - start) // 16, 1), _MOST_PATCH)
    return start + np.arange(PATCHES) * (stop - start - size) // (PATCHES - 1), size


def survey_of(array: NDArray[Any]) -> NDArray[Any]:
    """Its patches, side by side."""
    axes = (patch_starts(0, length) for length in array.shape[:2])
    rows, columns = ((starts[:, None] + np.arange(size)).ravel() for starts, size in axes)
    return np.asarray(array[rows][:, columns])


def may_be_collar(pixel: Any) -> bool:
    return len(values := set(pixel)) == 1 and values.pop() in _COLLARS


def collar_of(survey: NDArray[Any], gaps: Mask | None) -> float | None:
    """The black or white that fills a corner's patch and another, in every band."""
    if min(survey.shape[:2]) < PATCHES * (_LEAST_SURVEYED // 16):
        return None
    for corner in survey[:: survey.shape[0] - 1, :: survey.shape[1] - 1].reshape(4, -1).tolist():
        if may_be_collar(corner):
            filled = (survey == corner[0]) & (True if gaps is None else ~gaps)
            patches = filled.reshape(PATCHES, len(filled) // PATCHES, PATCHES, -1).all(axis=(1, 3))
            if patches.sum() > 1 and patches[:: PATCHES - 1, :: PATCHES - 1].any():
                return float(corner[0])
    return None


def fill_of(values: NDArray[Any], gaps: Mask | None) -> float | None:
    """A value that stands for no data by custom, where the mask has data."""
    if values.dtype.kind not in "if":
        return None
    known = values if gaps is None else np.where(gaps, 0, values)
    ends = map(float, (known.min(), known.max()))
    return next((end for end in ends if end in _FILLS or abs(end) > HUGE), None)


def is_out_of_range(levels: NDArray[np.uint8]) -> bool:
    """Whether a `value_range` has left nearly nothing of a picture."""
    return bool(levels.max() < _DARKEST or (levels == 255).mean() > _MOST_CLIPPED)
