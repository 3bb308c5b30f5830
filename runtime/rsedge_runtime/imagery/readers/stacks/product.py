"""A maker's product, or some of its bands, as its metadata describes them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....errors import ImageError
from ....extras import require
from ...failures import image_errors
from ...products.product import KELVIN, CloudOutlines, CloudRaster, Layer, Product
from ...products.search import Selection
from ...spec import Band
from ..base import Block, Mask, OpenRequest, Reader, Window, shape_of
from ..gdal import GdalReader
from .registration import MOST_SIDE, edge_spectrum, shift_between
from .stack import Indices, StackReader, finest

_MASK_ROWS = 1024  # that are read at once


class ProductReader(StackReader):
    def __init__(self, product: Product, parts: dict[Path, Reader], is_whole: bool) -> None:
        layers = product.layers
        # A panchromatic band would give four times the pixels, and nothing new in the others.
        spectral = [x for x in layers if x.band.common_name != "pan" or not is_whole] or layers
        grid = finest([parts[layer.file] for layer in spectral])
        super().__init__([(parts[layer.file], layer.index) for layer in layers], grid)
        self._clouds = product.clouds
        self._mask = parts[self._clouds.file] if isinstance(self._clouds, CloudRaster) else None
        self._fill = product.nodata
        self._shifts: dict[Reader, tuple[int, int]] | None = None if product.is_registered else {}
        self._reference: NDArray[Any] | None = None
        self.bands = [_band(layer, parts[layer.file]) for layer in layers]
        self.product = product.name
        self.date = product.date or self.date
        self.nodata = product.nodata if self.nodata is None else self.nodata
        if is_whole and len(self._parts) > 1:
            self.is_ordered = False
        if is_whole:
            places = reversed(list(enumerate(layers, 1)))
            self.numbers = {x.number: place for place, x in places if x.number} or None

    def read(self, bands: Sequence[int], window: Window, shape: tuple[int, int]) -> Block:
        values, gaps = super().read(bands, window, shape)
        if self._fill is not None and (is_fill := values == self._fill).any():
            gaps = is_fill if gaps is None else gaps | is_fill
        return values, gaps

    def clouds(self, window: Window, shape: tuple[int, int]) -> Mask | None:
        if isinstance(self._clouds, CloudOutlines):
            return self._drawn(self._clouds, window, shape)
        if self._clouds is None or self._mask is None:
            return None
        rows, columns = self.pixels_of(self._mask, window, shape)
        strips = []
        # In full, as the overviews of a JPEG 2000 file would mix the mask's classes.
        for strip in np.split(rows, np.flatnonzero(np.diff(rows // _MASK_ROWS)) + 1):
            own = (int(strip[0]), int(strip[-1]) + 1), (int(columns[0]), int(columns[-1]) + 1)
            marks, _ = self._mask.read(self._clouds.bands, own, shape_of(own))
            is_cloud = self._clouds.is_cloud(marks.astype(np.uint16, copy=False)).any(axis=2)
            strips.append(is_cloud.take(strip - strip[0], 0).take(columns - columns[0], 1))
        return np.concatenate(strips)

    @property
    def block_row_bytes(self) -> int:
        return super().block_row_bytes + (self._mask.block_row_bytes if self._mask else 0)

    def pixels_of(
        self, part: Reader, window: Window, shape: tuple[int, int]
    ) -> tuple[Indices, Indices]:
        """Where a shifted band ends, its last pixels are repeated."""
        rows, columns = super().pixels_of(part, window, shape)
        if self._shifts is None:
            return rows, columns
        if part not in self._shifts:
            self._shifts[part] = self._shift_of(part)
        down, right = self._shifts[part]
        return (rows + down).clip(0, part.height - 1), (columns + right).clip(0, part.width - 1)

    def _shift_of(self, part: Reader) -> tuple[int, int]:
        """From the green band, whose edges both the visible and the infrared ones share."""
        names = [(band.name or "").casefold() for band in self.bands or ()]
        green = self._layers[names.index("green")][0] if "green" in names else self._grid
        if part is green or (part.height, part.width) != (green.height, green.width):
            return 0, 0
        if self._reference is None:
            self._reference = _middle_spectrum(green)
        return shift_between(self._reference, _middle_spectrum(part))

    def _drawn(self, clouds: CloudOutlines, window: Window, shape: tuple[int, int]) -> Mask:
        from rasterio.features import geometry_mask

        if not clouds.polygons:
            return np.zeros(shape, bool)
        (top, bottom), (left, right) = window
        steps = (right - left) / shape[1], (bottom - top) / shape[0]
        transform = self.georeference.coarsened(left, top, *steps)["transform"]
        return np.asarray(geometry_mask(clouds.polygons, shape, transform, invert=True))


def open_product(selection: Selection, request: OpenRequest) -> Reader:
    product = selection.delivery.describe(selection.files)
    require(f"A {product.name} product", "geo", also=("pyproj",))
    masks = [product.clouds.file] if isinstance(product.clouds, CloudRaster) else []
    parts = {}
    for file in dict.fromkeys((*selection.files, *masks)):
        with image_errors(file):
            parts[file] = GdalReader.open(request.of_part(file))
    for layer in product.layers:
        if layer.index == 1 and parts[layer.file].count != _count(product, layer.file):
            raise ImageError(
                f"it has {parts[layer.file].count} bands, unlike such a file of a "
                f"{product.name} product. Download it again.",
                str(layer.file),
            )
    reader = ProductReader(product, parts, selection.is_whole)
    # A drone's thermal camera has another shape of sensor, and is stretched over the others.
    thermal = [
        x.file for x in product.layers if x.band.unit == KELVIN and not product.is_registered
    ]
    names = {part: str(file) for file, part in parts.items() if file not in thermal}
    reader.require_same_ground(names)
    return reader


def _count(product: Product, file: Path) -> int:
    return max(layer.index for layer in product.layers if layer.file == file)


def _band(layer: Layer, part: Reader) -> Band:
    """Makers ship integers. Floats under the same name were converted by somebody."""
    if part.dtype.kind != "f":
        return layer.band
    own = part.bands[layer.index - 1] if part.bands else Band()
    return replace(layer.band, unit=own.unit, scale=own.scale, offset=own.offset)


def _middle_spectrum(part: Reader) -> NDArray[Any]:
    height, width = min(part.height, MOST_SIDE), min(part.width, MOST_SIDE)
    top, left = (part.height - height) // 2, (part.width - width) // 2
    values, _ = part.read([1], ((top, top + height), (left, left + width)), (height, width))
    return edge_spectrum(values[:, :, 0])
