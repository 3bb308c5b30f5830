"""Making an 8-bit colour picture of other imagery, for a model that was trained on pictures."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import ImageError
from ...options import comma_separated


@dataclass(frozen=True)
class Rendering:
    """`bands` are red, green and blue, counted from 1. `value_range` becomes 0 to 255."""

    bands: Sequence[int] | None = None
    value_range: Sequence[float] | None = None

    @property
    def is_given(self) -> bool:
        return self.bands is not None or self.value_range is not None

    def describe(self, found: Sequence[int] = (), why: str = "") -> str:
        """For the log. `found` are the bands that one file gave, and `why`."""
        own = f"bands {comma_separated(found)}, {why}" if found else "each image's own colour bands"
        bands = f"bands {comma_separated(self.bands)}, as asked" if self.bands else own
        ends = (
            f"{comma_separated(self.value_range)}, as asked"
            if self.value_range
            else "0,255, as 8-bit"
        )
        return f"{bands}; range {ends}"

    def choose(self, total: int, colours: tuple[int, ...] | None = None) -> tuple[int, ...]:
        """The bands to show of `total`, of which the file may call some its `colours`."""
        chosen = self.bands or colours or {1: (1,), 3: (1, 2, 3)}.get(total)
        if chosen is None:
            raise ImageError(
                f"nothing says which of its {total} bands are red, green and blue. Add their "
                "numbers, such as `bands=(1, 2, 3)`, or `bands=(4, 3, 2)` for Sentinel-2."
            )
        if max(chosen) > total:
            raise ImageError(
                f"it has {total} bands, so there is no band {max(chosen)}. Check `bands`."
            )
        return tuple(chosen)

    def scale(self, values: NDArray[Any]) -> NDArray[np.uint8]:
        """Height x width x the chosen bands, to RGB. NaN comes out black."""
        if self.value_range is not None:
            low, high = self.value_range
            with np.errstate(over="ignore", invalid="ignore"):  # as at the least float
                levels = (values.astype(np.float32) - low) * (255 / (high - low))
            values = np.rint(np.nan_to_num(levels).clip(0, 255)).astype(np.uint8)
        elif values.dtype != np.uint8:
            raise ImageError(
                f"it is {values.dtype}, and the model takes no more than 8 bits a band. Add "
                f"`value_range=(LOW, HIGH)` with the values that are black and "
                f"white{_suggestion(values)}."
            )
        return np.asarray(values if values.shape[2] == 3 else values.repeat(3, axis=2))


def for_display(values: NDArray[Any]) -> NDArray[np.uint8]:
    """Some of any bands, stretched, for a person to look at."""
    # Of many bands, the 4th, 3rd and 2nd are red, green and blue on Sentinel-2 and Landsat.
    count = values.shape[2]
    shown = values[:, :, [3, 2, 1] if count > 4 else [0, 1, 2] if count > 2 else [0]]
    return Rendering(None, _usual_range(shown) or (0, 1)).scale(shown)


def _usual_range(values: NDArray[Any]) -> tuple[float, float] | None:
    """From the 2nd to the 98th percentile of what is not masked."""
    known = np.ma.masked_invalid(values).compressed()
    low, high = np.percentile(known, (2, 98)).tolist() if known.size else (0, 0)
    return (low, high) if low < high else None


def _suggestion(values: NDArray[Any]) -> str:
    ends = _usual_range(values)
    return f"; most of this one lies in `value_range=({comma_separated(ends)})`" if ends else ""
