"""Making an 8-bit colour picture of other imagery, for a model that was trained on pictures."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import ImageError
from ...options import ReadOptions, comma_separated
from ..matching.bands import colours_among
from ..spec import Band


def describe_rendering(options: ReadOptions, found: Sequence[int] = (), why: str = "") -> str:
    """For the log. `found` are the bands that one file gave, and `why`."""
    if options.bands:
        bands = f"bands {comma_separated(options.bands)}, as asked"
    elif found:
        bands = f"bands {comma_separated(found)}, {why}"
    else:
        bands = "each image's own colour bands"
    if options.value_range:
        return f"{bands}; range {comma_separated(options.value_range)}, as asked"
    return f"{bands}; range 0,255, as 8-bit"


def to_rgb(values: NDArray[Any], ends: Sequence[float] | None) -> NDArray[np.uint8]:
    """Of height x width x the chosen bands. `ends` become 0 and 255, and NaN comes out black."""
    if ends is not None:
        low, high = ends
        with np.errstate(over="ignore", invalid="ignore"):  # as at the least float
            levels = (values.astype(np.float32) - low) * (255 / (high - low))
        values = np.rint(np.nan_to_num(levels).clip(0, 255)).astype(np.uint8)
    elif values.dtype != np.uint8:
        raise ImageError(
            f"it is {values.dtype}, and the model takes no more than 8 bits a band. Add "
            f"`value_range=(LOW, HIGH)` with the values that are black and "
            f"white{suggested_range(values)}."
        )
    return np.asarray(values if values.shape[2] == 3 else values.repeat(3, axis=2))


def for_display(values: NDArray[Any], bands: Sequence[Band] | None = None) -> NDArray[np.uint8]:
    """Some of any bands, stretched, for a person to look at. `bands` are what is known of them."""
    count = values.shape[2]
    if colours := colours_among(dict(enumerate(bands or (), 1))):
        shown = values[:, :, np.subtract(colours, 1)]
    elif count > 4:  # these are red, green and blue on Sentinel-2 and Landsat
        shown = values[:, :, [3, 2, 1]]
    elif count > 2:
        shown = values[:, :, :3]
    else:
        shown = values[:, :, :1]
    return to_rgb(shown, _usual_range(shown) or (0, 1))


def _usual_range(values: NDArray[Any]) -> tuple[float, float] | None:
    """From the 2nd to the 98th percentile of what is not masked."""
    known = np.ma.masked_invalid(values).compressed()
    low, high = np.percentile(known, (2, 98)).tolist() if known.size else (0, 0)
    return (low, high) if low < high else None


def suggested_range(values: NDArray[Any]) -> str:
    ends = _usual_range(values)
    return f"; most of this one lies in `value_range=({comma_separated(ends)})`" if ends else ""
