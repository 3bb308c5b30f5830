"""Resizing what is too large to hold, a strip at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..preprocessing import Preprocessing
from ..sources import Tile
from .resizing import centre_crop, filled_bands, resize


@dataclass(frozen=True)
class _Strip:
    """Resized across. Its own mean colour fills its gaps until the whole's is known."""

    values: NDArray[Any]
    gaps: NDArray[Any] | None = None  # their share of each pixel
    fill: NDArray[np.uint8] | None = None

    def filled_with(self, colour: NDArray[Any]) -> NDArray[Any]:
        if self.gaps is None or self.fill is None:
            return self.values
        values = self.values + self.gaps * (colour - self.fill)
        return np.asarray(np.rint(values).clip(0, 255).astype(np.uint8))


class StripResizer:
    """Resizes each strip across, and at the end all of them down.

    Pillow takes the same two steps, so `fit` gives nearly the same of the result as of the whole.
    """

    def __init__(self, model: Preprocessing, height: int, width: int) -> None:
        size = model.width, model.height
        if crop := centre_crop(model):
            size = crop.scaled((width, height))
            if size[0] > width:
                size = width, height
        self._width, self._height = size
        self._model = model
        self._strips: list[_Strip] = []
        self._sums = np.zeros(3)
        self.valid_pixels = 0

    def add(self, strip: Tile) -> None:
        height, width = strip.values.shape[:2]
        count = height * width if strip.valid is None else int(strip.valid.sum())
        self.valid_pixels += count
        if self._model.bands:
            narrow = _Strip(self._resized(filled_bands(strip, self._model), height))
        elif strip.valid is None:
            narrow = _Strip(self._resized(strip.values, height))
            self._sums += _colour_sums(narrow.values) * width / self._width
        else:
            gaps = ~strip.valid
            values = strip.values * strip.valid[:, :, None]
            sums = _colour_sums(values)
            self._sums += sums
            fill = (sums // max(count, 1)).astype(np.uint8)
            narrow = _Strip(
                values=self._resized(values + gaps[:, :, None] * fill, height),
                gaps=self._resized(gaps.astype(np.float32), height)[:, :, None],
                fill=fill,
            )
        self._strips.append(narrow)

    def result(self) -> Tile:
        mean = np.floor(self._sums / max(self.valid_pixels, 1))
        strips = [strip.filled_with(mean) for strip in self._strips]
        return Tile(self._resized(np.concatenate(strips), self._height))

    def _resized(self, values: NDArray[Any], height: int) -> NDArray[Any]:
        filter_ = self._model.resize
        if values.ndim == 2 or values.dtype == np.uint8:
            return resize(values, self._width, height, filter_, draft=self._model.draft)
        planes = values.transpose(2, 0, 1)
        return np.stack([resize(x, self._width, height, filter_) for x in planes], axis=2)


def _colour_sums(picture: NDArray[np.uint8]) -> NDArray[Any]:
    return np.asarray(picture.sum(axis=0, dtype=np.uint32).sum(axis=0))
