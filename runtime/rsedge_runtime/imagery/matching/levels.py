"""Whether an image's values can be in the units that a model takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import ImageError
from ...options import comma_separated
from ..preprocessing import Preprocessing
from ..transforms.rendering import suggested_range, to_rgb
from .units import describe_units

_MOST_CLIPPED = 0.98
_DARKEST = 3
_SPREAD = 4  # standard deviations, for a model that doesn't record its data's range
_MOST_DIMMING = 10  # below the darkest training scene
_DARKEST_SCENE = 0.1  # of the brightest band's mean, for a model that doesn't record it
_LEAST_FOR_SIGN = 16  # values


@dataclass(frozen=True)
class TrainingLevels:
    """Those of a model's training data."""

    low: float
    high: float
    typical: float  # the size of its brightest band's mean
    least_peak: float
    is_negative: bool  # every band is mostly below 0, as radar in decibels is
    units: str | None

    @classmethod
    def of(cls, model: Preprocessing) -> "TrainingLevels | None":
        if model.bands is None or (model.data_range is None and set(model.std) == {1}):
            return None
        mean = model.unit * np.array(model.mean)
        std = model.unit * np.array(model.std)
        guessed = (mean - _SPREAD * std).min(), (mean + _SPREAD * std).max()
        low, high = model.data_range or guessed
        typical = np.abs(mean).max()
        typical = min(typical, high) if high > 0 else typical
        least_peak = _DARKEST_SCENE * typical
        units = None
        if imagery := model.imagery:
            if imagery.least_peak is not None:
                least_peak = imagery.least_peak
            if imagery.bands and any(band.unit or band.scale for band in imagery.bands):
                units = describe_units(imagery.bands)
        return cls(
            low=low,
            high=high,
            typical=typical,
            least_peak=least_peak,
            is_negative=bool((mean + std < 0).all()),
            units=units,
        )

    def admits(self, value: float) -> bool:
        return self.low <= value <= self.high

    def require(self, values: NDArray[Any]) -> None:
        """`values` are a sample of one image's, with no gaps."""
        if not values.any() or (cause := self._misfit(values.astype(float))) is None:
            return
        units = f" ({self.units})" if self.units else ""
        raise ImageError(
            f"its values, {values.min():.5g} to {values.max():.5g}, are on another scale than the "
            f"training data's {self.low:.5g} to {self.high:.5g}{units}{cause}. Convert it to those "
            "units, or state its own with `band_scale`."
        )

    def _misfit(self, values: NDArray[np.float64]) -> str | None:
        """What to add to the error, if there is to be one."""
        median = np.median(values)
        if values.size >= _LEAST_FOR_SIGN:
            if self.is_negative and values.min() >= 0:
                return ": none is negative, so they can't be decibels"
            if self.low >= 0 and median < -self.typical:
                return ": most are negative, as decibels are"
        span = self.high - self.low
        if not self.low - span <= median <= self.high + span:
            return ""
        # As reflectances are far smaller than their counts.
        is_centred = self.typical < span / 50
        is_dim = np.abs(values).max() < self.least_peak / _MOST_DIMMING
        return "" if is_dim and not is_centred else None


def require_picture(values: NDArray[Any], ends: Sequence[float] | None, units: str | None) -> None:
    """Refuse a sample of an image's values if `ends` leave nearly nothing of it, or are needed."""
    levels = to_rgb(values.reshape(-1, 1, 1), ends)
    if not ends or not values.any():
        return
    is_black = levels.max() < _DARKEST
    if is_black or (levels == 255).mean() > _MOST_CLIPPED:
        raise ImageError(
            f"its values, {values.min():.5g} to {values.max():.5g}{f' ({units})' if units else ''}"
            f", are on another scale than `value_range=({comma_separated(ends)})`, which makes it "
            f"all {'black' if is_black else 'white'}. Correct the range{suggested_range(values)}."
        )
