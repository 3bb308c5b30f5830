"""From a tile of any size to a network's input, with Pillow's filters, which antialias."""

import math
import threading
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from PIL import Image

from ...extras import load
from ..failures import no_data
from ..preprocessing import ALIASED, Pixels, Preprocessing
from ..sources import Tile

Picture = Image.Image | NDArray[Any]  # RGB or one band
Box = tuple[float, float, float, float]
Size = tuple[int, int]  # width and height

# Only this one is sure to stay within a level: the others overshoot, or tie, between two passes.
_SIMD_FILTER = "bilinear"
_DRAFT_MARGIN = 2  # a JPEG is decoded at this many times the input size or more
_SLACK = 1e-6  # so that the ratio 224/232 gives 232 again
_MOST_WASTE = 16  # resized pixels for each that is kept; a thin strip would take gigabytes
# It averages a pixel's own ground, as a sensor does. Pillow's box does so only at whole ratios.
_SENSOR_FILTER = "hamming"
_SAME_DETAIL = 1.1  # a ratio of sides
_OF_THREAD = threading.local()


def fit(tile: Tile, model: Preprocessing) -> Pixels:
    """With its gaps filled, resized and cropped."""
    if tile.valid is not None and not tile.valid.any():
        raise no_data()
    if model.bands:
        return _fit_bands(tile, model)
    picture = tile.values
    levels = [min(max(round(255 * mean), 0), 255) for mean in model.mean]
    if tile.valid is not None:  # black would look like water or shadow
        picture = picture.copy()
        picture[~tile.valid] = picture[tile.valid].mean(axis=0)
    if model.grey:
        picture = picture if isinstance(picture, Image.Image) else Image.fromarray(picture)
        return _sized(picture.convert("L"), model, levels[0])[:, :, None]
    if model.bgr:
        return _sized(picture, model, levels[::-1])[:, :, ::-1].copy()
    return _sized(picture, model, levels)


def trained_size(tile: Tile, model: Preprocessing) -> Size | None:
    """That of its training scenes, if both the tile and the network's input have more pixels."""
    side = model.imagery.scene_pixels if model.imagery else None
    if side is None:
        return None
    width, height = size_of(tile.values)
    if min(width * height, model.width * model.height) <= (_SAME_DETAIL * side) ** 2:
        return None
    zoom = side / math.sqrt(width * height)
    return max(round(zoom * width), 1), max(round(zoom * height), 1)


def reduced(tile: Tile, model: Preprocessing, size: Size) -> Tile:
    """A network that was trained on enlarged scenes has never seen a sharp one."""
    return Tile(fit(tile, _as_sensor(model, size)))


@lru_cache(maxsize=8)
def _as_sensor(model: Preprocessing, size: Size) -> Preprocessing:
    return replace(model, width=size[0], height=size[1], resize=_SENSOR_FILTER, crop=None)


def _fit_bands(tile: Tile, model: Preprocessing) -> Pixels:
    planes = filled_bands(tile, model).transpose(2, 0, 1)
    fitted = [_sized(x, model, fill) for x, fill in zip(planes, _means(model), strict=True)]
    pixels = np.stack(fitted, axis=2)
    return np.rint(pixels).clip(0, 255).astype(np.uint8) if model.unit == 255 else pixels


def filled_bands(tile: Tile, model: Preprocessing) -> NDArray[np.float32]:
    """The mean becomes zero in the network, as the padding around an image is."""
    means = _means(model)
    values = np.where(np.isfinite(tile.values), tile.values, means)
    if tile.valid is None:
        return values
    return np.where(tile.valid[:, :, None], values, means)


def _means(model: Preprocessing) -> NDArray[np.float32]:
    return model.unit * np.array(model.mean, np.float32)


def _sized(image: Picture, model: Preprocessing, fill: Any) -> Pixels:
    if (crop := centre_crop(model)) is not None:
        return crop.apply(image, model.resize, fill)
    return resize(
        image,
        model.width,
        model.height,
        model.resize,
        draft=model.draft,
        across_first=model.across_first,
    )


def least_decoded(model: Preprocessing) -> int | None:
    """The side down to which a JPEG may be decoded."""
    if not model.draft:
        return None
    crop = centre_crop(model)
    return _DRAFT_MARGIN * max(crop.before if crop else (model.width, model.height))


def centre_crop(model: Preprocessing) -> "CentreCrop | None":
    if model.crop is None:
        return None
    return CentreCrop(
        size=(model.width, model.height),
        ratio=model.crop,
        mode=model.crop_mode,
        rounding=model.crop_rounding,
        across_first=model.across_first,
    )


@dataclass(frozen=True)
class CentreCrop:
    """Resizes and crops, to the pixel as timm, torchvision and transformers do."""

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
        left, width = self.kept(scaled[0], self.size[0])
        top, height = self.kept(scaled[1], self.size[1])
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
        left = (self.size[0] - width) // 2
        top = (self.size[1] - height) // 2
        framed[top : top + height, left : left + width] = part
        return framed

    def scaled(self, source: Size) -> Size:
        """The size to which an image is brought before it is cropped."""
        width, height = source
        across, down = self.before
        if self.mode == "squash":
            return across, down
        if self.mode == "center" and across == down:
            return across * width // min(source), down * height // min(source)
        ratio = (max if self.mode == "border" else min)(width / across, height / down)
        return max(round(width / ratio), 1), max(round(height / ratio), 1)

    def kept(self, length: int, wanted: int) -> tuple[int, int]:
        """Where the kept part of one side starts, and its length."""
        spare = max(length - wanted, 0)
        start = round(spare / 2) if self.rounding == "even" else spare // 2
        return start, length - spare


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
    _resizer(simd).resize(source, target, _options(simd))
    return np.frombuffer(target.get_buffer(), np.uint8).reshape(height, width, 3)


def _simd_picture(simd: Any, image: Image.Image, width: int, height: int) -> NDArray[Any]:
    """From Pillow's own memory. A copy of that takes longer than the resize."""
    target = Image.new("RGB", (width, height))
    _resizer(simd).resize_pil(image, target, _options(simd))
    return np.frombuffer(target.tobytes(), np.uint8).reshape(height, width, 3)


def _resizer(simd: Any) -> Any:
    """It keeps its buffer, and clearing a new one takes a quarter of a resize."""
    if not hasattr(_OF_THREAD, "resizer"):
        _OF_THREAD.resizer = simd.Resizer()
    return _OF_THREAD.resizer


@cache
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
