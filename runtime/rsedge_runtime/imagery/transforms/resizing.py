"""Resizing with Pillow's filters, which antialias when they reduce."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ...extras import load
from ..preprocessing import ALIASED
from ..preprocessing import FILTERS as FILTERS  # OLD

Picture = Image.Image | NDArray[Any]  # RGB or one band
Box = tuple[float, float, float, float]

# Only this one is sure to stay within a level: the others overshoot, or tie, between two passes.
_SIMD_FILTER = "bilinear"


def size_of(image: Picture) -> tuple[int, int]:
    """Width and height."""
    return image.size if isinstance(image, Image.Image) else (image.shape[1], image.shape[0])


def resize(
    image: Picture,
    width: int,
    height: int,
    filter_: str = "bilinear",
    box: Box | None = None,
    *,
    draft: bool = False,
    across_first: bool = False,
) -> NDArray[Any]:
    """Of the whole image, or of a `box` in it. The result shares no memory with the source.

    A `draft` is faster, and may be a level off Pillow's. `across_first` is as in `Preprocessing`.
    """
    size = size_of(image)
    if box is None and size == (width, height):
        return np.array(image)
    if across_first and box is None and filter_ != ALIASED:
        return resize(resize(image, width, size[1], filter_), width, height, filter_)
    is_rgb = image.mode == "RGB" if isinstance(image, Image.Image) else image.ndim == 3
    if box or not (draft and is_rgb and filter_ == _SIMD_FILTER) or (simd := _simd()) is None:
        picture = image if isinstance(image, Image.Image) else Image.fromarray(image)
        return np.asarray(_by_pillow(picture, (width, height), filter_, box or (0, 0, *size)))
    if isinstance(image, Image.Image) and _reads_pictures():
        return _simd_picture(simd, image, width, height)
    source = simd.ImageData(*size, simd.PixelType.U8x3, image.tobytes())
    target = simd.ImageData(width, height, simd.PixelType.U8x3)
    simd.Resizer().resize(source, target, _options(simd))
    return np.frombuffer(target.get_buffer(), np.uint8).reshape(height, width, 3)


def _simd_picture(simd: Any, image: Image.Image, width: int, height: int) -> NDArray[Any]:
    """From Pillow's own memory. A copy of that takes longer than the resize."""
    target = Image.new("RGB", (width, height))
    simd.Resizer().resize_pil(image, target, _options(simd))
    return np.frombuffer(target.tobytes(), np.uint8).reshape(height, width, 3)


def _options(simd: Any) -> Any:
    return simd.ResizeOptions(simd.ResizeAlg.convolution(simd.FilterType.bilinear))


@cache
def _reads_pictures() -> bool:
    """Whether it knows how this release of Pillow keeps its pixels."""
    pixels = np.arange(4 * 6 * 3, dtype=np.uint8).reshape(4, 6, 3)
    try:
        found = _simd_picture(_simd(), Image.fromarray(pixels), 3, 2)
    except Exception:  # of whatever kind its Rust or Pillow's capsule gives
        return False
    return np.array_equal(found, resize(pixels, 3, 2, draft=True))


def _by_pillow(image: Image.Image, size: tuple[int, int], filter_: str, box: Box) -> Image.Image:
    if filter_ == ALIASED:
        return image.transform(size, Image.Transform.EXTENT, box, Image.Resampling.BILINEAR)
    return image.resize(size, Image.Resampling[filter_.upper()], box)


@cache
def _simd() -> Any:
    """The same filter, four times as fast and within one level. Not every platform has a wheel."""
    try:
        return load("cykooz_resizer")
    except ImportError:
        return None
