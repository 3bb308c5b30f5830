"""From a cutout of any size to a network's input: its gaps filled, resized and cropped."""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ...errors import ImageError
from ..view import Tile
from .cropping import CentreCrop
from .resizing import Picture, resize

if TYPE_CHECKING:
    from ..preprocessing import Preprocessing

Pixels: TypeAlias = NDArray[Any]  # of `Preprocessing.dtype`
_Filling: TypeAlias = tuple[NDArray[Any], NDArray[np.uint8]]  # its share of each pixel, and colour

_DRAFT_MARGIN = 2  # a JPEG is decoded at this many times the input size or more


def fit(cutout: Tile, model: "Preprocessing") -> Pixels:
    if cutout.valid is not None and not cutout.valid.any():
        raise no_data()
    if model.bands:
        planes = _filled_bands(cutout, model).transpose(2, 0, 1)
        fitted = [_sized(x, model, fill) for x, fill in zip(planes, _means(model), strict=True)]
        pixels = np.stack(fitted, axis=2)
        return np.rint(pixels).clip(0, 255).astype(np.uint8) if model.unit == 255 else pixels
    picture, levels = cutout.values, [min(max(round(255 * x), 0), 255) for x in model.mean]
    if cutout.valid is not None:  # black would look like water or shadow
        picture = picture.copy()
        picture[~cutout.valid] = picture[cutout.valid].mean(axis=0)
    if model.grey:
        picture = picture if isinstance(picture, Image.Image) else Image.fromarray(picture)
        return _sized(picture.convert("L"), model, levels[0])[:, :, None]
    if model.bgr:
        return _sized(picture, model, levels[::-1])[:, :, ::-1].copy()
    return _sized(picture, model, levels)


def no_data() -> ImageError:
    return ImageError("the image holds no data at all, so it has no class. Leave it out.")


def least_decoded(model: "Preprocessing") -> int | None:
    """The side down to which a JPEG may be decoded."""
    sides = crop.before if (crop := centre_crop(model)) else (model.width, model.height)
    return _DRAFT_MARGIN * max(sides) if model.draft else None


def centre_crop(of: "Preprocessing") -> CentreCrop | None:
    if of.crop is None:
        return None
    return CentreCrop(
        (of.width, of.height), of.crop, of.crop_mode, of.crop_rounding, of.across_first
    )


class StripResizer:
    """Resizes what is too large to hold, a strip at a time: across, and at the end down.

    Pillow takes the same two steps, so `fit` gives nearly the same of the result as of the whole.
    """

    def __init__(self, model: "Preprocessing", height: int, width: int) -> None:
        crop = centre_crop(model)
        scaled = crop.scaled((width, height)) if crop else (model.width, model.height)
        self._width, self._height = scaled if scaled[0] <= width or not crop else (width, height)
        self._model, self._strips = model, list[tuple[NDArray[Any], _Filling | None]]()
        self._sums, self.valid_pixels = np.zeros(3), 0

    def add(self, strip: Tile) -> None:
        values, valid, filling = strip.values, strip.valid, None
        count = len(values) * values.shape[1] if valid is None else int(valid.sum())
        self.valid_pixels += count
        if self._model.bands:
            narrow = self._resized(_filled_bands(strip, self._model), len(values))
        elif valid is None:
            narrow = self._resized(values, len(values))
            self._sums += _colour_sums(narrow) * values.shape[1] / self._width
        else:  # the strip's mean colour stands in for the whole's, which is known only at the end
            values = values * valid[:, :, None]
            self._sums += (sums := _colour_sums(values))
            fill = (sums // max(count, 1)).astype(np.uint8)
            narrow = self._resized(values + ~valid[:, :, None] * fill, len(values))
            filling = self._resized((~valid).astype(np.float32), len(values))[:, :, None], fill
        self._strips.append((narrow, filling))

    def result(self) -> Tile:
        mean = np.floor(self._sums / max(self.valid_pixels, 1))
        strips = [
            np.rint(x + filling[0] * (mean - filling[1])).clip(0, 255).astype(np.uint8)
            if filling
            else x
            for x, filling in self._strips
        ]
        return Tile(self._resized(np.concatenate(strips), self._height))

    def _resized(self, values: NDArray[Any], height: int) -> NDArray[Any]:
        size = self._width, height, self._model.resize
        if values.ndim == 2 or values.dtype == np.uint8:
            return resize(values, *size, draft=self._model.draft)
        return np.stack([resize(plane, *size) for plane in values.transpose(2, 0, 1)], axis=2)


def _colour_sums(picture: NDArray[np.uint8]) -> NDArray[Any]:
    return np.asarray(picture.sum(axis=0, dtype=np.uint32).sum(axis=0))


def _means(model: "Preprocessing") -> NDArray[np.float32]:
    return model.unit * np.array(model.mean, np.float32)


def _filled_bands(cutout: Tile, model: "Preprocessing") -> NDArray[np.float32]:
    """The mean becomes zero in the network, as the padding around an image is."""
    values = np.where(np.isfinite(cutout.values), cutout.values, _means(model))
    return (
        values
        if cutout.valid is None
        else np.where(cutout.valid[:, :, None], values, _means(model))
    )


def _sized(image: Picture, model: "Preprocessing", fill: Any) -> Pixels:
    if (crop := centre_crop(model)) is None:
        ways = {"draft": model.draft, "across_first": model.across_first}
        return resize(image, model.width, model.height, model.resize, None, **ways)
    return crop.apply(image, model.resize, fill)
