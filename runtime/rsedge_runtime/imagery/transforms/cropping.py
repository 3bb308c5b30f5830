"""Resizing and then cropping the centre, to the pixel as timm, torchvision and transformers do."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .resizing import Picture, resize, size_of

MODES = ("center", "squash", "border")
ROUNDINGS = ("even", "down")

_SLACK = 1e-6  # so that the ratio 224/232 gives 232 again
_MOST_WASTE = 16  # resized pixels for each that is kept; a thin strip would take gigabytes

Size = tuple[int, int]  # width and height


@dataclass(frozen=True)
class CentreCrop:
    size: Size
    ratio: float
    mode: str
    rounding: str
    across_first: bool = False

    @property
    def before(self) -> Size:
        """The size that an image must cover before it is cropped."""
        width, height = (math.floor(side / self.ratio + _SLACK) for side in self.size)
        return width, height

    def apply(self, image: Picture, filter_: str, fill: ArrayLike) -> NDArray[Any]:
        """`fill` is the colour of the borders, if there are any."""
        source = size_of(image)
        scaled = self.scaled(source)
        (left, width), (top, height) = map(self.kept, scaled, self.size)
        if math.prod(scaled) <= _MOST_WASTE * math.prod(self.size):
            whole = resize(image, *scaled, filter_, across_first=self.across_first)
            part = whole[top : top + height, left : left + width]
        else:
            x0, x1 = (x * source[0] / scaled[0] for x in (left, left + width))
            y0, y1 = (y * source[1] / scaled[1] for y in (top, top + height))
            part = resize(image, width, height, filter_, (x0, y0, x1, y1))
        if (width, height) == self.size:
            return np.ascontiguousarray(part)
        framed = np.full((*self.size[::-1], *part.shape[2:]), fill, part.dtype)
        left, top = (self.size[0] - width) // 2, (self.size[1] - height) // 2
        framed[top : top + height, left : left + width] = part
        return framed

    def scaled(self, source: Size) -> Size:
        """The size to which an image is brought before it is cropped."""
        (width, height), (across, down) = source, self.before
        if self.mode == "squash":
            return across, down
        if self.mode == "center" and across == down:
            return across * width // min(source), down * height // min(source)
        ratio = (max if self.mode == "border" else min)(width / across, height / down)
        return max(round(width / ratio), 1), max(round(height / ratio), 1)

    def kept(self, length: int, wanted: int) -> tuple[int, int]:
        """Where the kept part of one side starts, and its length."""
        spare = max(length - wanted, 0)
        return round(spare / 2) if self.rounding == "even" else spare // 2, length - spare
