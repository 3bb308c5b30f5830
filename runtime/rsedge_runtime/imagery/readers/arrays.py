"""NumPy's arrays, masked ones too."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import ImageError
from ..sources import is_pixels
from .base import Block, Need, OpenRequest, Reader, Window, nearest, shape_of


class ArrayReader(Reader):
    may_be_placed = False
    has_tags = False

    def __init__(self, array: NDArray[Any], is_colour: bool) -> None:
        self._array = array[:, :, None] if array.ndim == 2 else array
        self.height, self.width, self.count = self._array.shape
        self.dtype = array.dtype
        # A fourth band is not alpha: cameras pad with it, and sensors put the infrared there.
        self.colours = (1, 2, 3) if is_colour and self.count > 2 else None

    @classmethod
    def open(cls, request: OpenRequest) -> Reader | None:
        array = request.source
        is_colour = request.need is Need.COLOURS
        if not isinstance(array, np.ndarray) or not is_pixels(array):
            return None
        if is_colour and array.dtype != np.uint8:
            raise ImageError(
                f"The array is {array.dtype}, and this model takes uint8. "
                "Scale it to 0..255, or open the Classifier with `value_range`."
            )
        fits = array.ndim == 2 or (
            array.ndim == 3 and (not is_colour or array.shape[2] in (1, 3, 4))
        )
        if array.size == 0 or not fits:
            raise ImageError(
                f"The array has shape {array.shape}. Pass one image as height x width x "
                f"{'3 (RGB)' if is_colour else 'bands'}; if the bands come first, use "
                "array.transpose(1, 2, 0)."
            )
        return cls(array, is_colour)

    def read(self, bands: Sequence[int], window: Window, shape: tuple[int, int]) -> Block:
        return part_of(self._array, bands, window, shape)


def part_of(
    array: NDArray[Any], bands: Sequence[int], window: Window, shape: tuple[int, int]
) -> Block:
    rows, columns = window
    if shape == shape_of(window):
        part = array[slice(*rows), slice(*columns)]
    else:
        part = array[np.ix_(nearest(*rows, shape[0]), nearest(*columns, shape[1]))]
    if tuple(bands) != tuple(range(1, array.shape[2] + 1)):
        part = part[:, :, np.subtract(bands, 1)]
    return np.asarray(part), np.ma.getmaskarray(part) if np.ma.is_masked(part) else None
