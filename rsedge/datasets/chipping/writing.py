"""One window of a raster as a GeoTIFF, with all its bands as they are stored."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp

from rsedge.datasets.chip_tags import write_tags
from rsedge_runtime import Bands, ImageError
from rsedge_runtime.imagery.matching.units import dtype_name, states_scale
from rsedge_runtime.imagery.open import open_image
from rsedge_runtime.imagery.readers.base import Mask, Need, Reader, Window
from rsedge_runtime.imagery.view import View
from rsedge_runtime.options import ReadOptions, ValueOptions
from rsedge_runtime.storage.locations import Location


@contextmanager
def open_all_bands(raster: Location, values: ValueOptions) -> Iterator[View]:
    """Refuses a raster whose bands no model could take."""
    with open_image(raster, ReadOptions.among(values.keywords()), Need.WINDOWS) as view:
        count = view.reader.count
        try:
            Bands(tuple(range(1, count + 1)), count, dtype_name(view.reader, bool(values.scaled)))
        except ValueError as error:
            raise ImageError(f"{error}. Convert it, as with gdal_translate -ot Float32.") from error
        yield view


def chip_content(
    view: View, window: Window, least_valid: float, has_tags: bool = True
) -> bytes | None:
    """None if it has less than that share of data."""
    raster = view.reader
    values, gaps = view.stored(window)
    gaps = np.broadcast_to(False if gaps is None else gaps, values.shape)
    if raster.alpha:
        gaps = gaps | (values[:, :, raster.alpha - 1, None] == 0)
    empty = np.asarray(gaps[:, :, np.subtract(raster.data_bands, 1)].all(axis=2))
    if 1 - empty.mean() < least_valid:
        return None
    nodata = raster.nodata if view.nodata is None else view.nodata
    bands = view.bands
    if view.options.scaled and any((x.scale or 1, x.offset) != (1, 0) for x in bands):
        values = view.converted(values)
        nodata = np.nan
        bands = tuple(replace(band, scale=None, offset=0.0) for band in bands)
    values, nodata, mask = _with_gaps(values, gaps, empty, nodata, raster)
    (top, _), (left, _) = window
    profile = {"driver": "GTiff", "compress": "deflate", "dtype": values.dtype, "nodata": nodata}
    profile |= dict(zip(("height", "width", "count"), values.shape, strict=True))
    profile |= raster.georeference.coarsened(left, top, 1, 1) | {"photometric": _kind(raster)}
    # In memory, as GDAL only logs a full disk.
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), rasterio.MemoryFile() as memory:
        with memory.open(**profile) as file:
            if raster.palette is not None:
                file.write_colormap(1, dict(enumerate(map(tuple, raster.palette.tolist()))))
            else:
                file.colorinterp = _roles(raster)
            if states_scale(bands):
                file.scales = [band.scale or 1 for band in bands]
                file.offsets = [band.offset for band in bands]
            if has_tags:
                write_tags(file, bands, view.options, raster.date)
            file.write(values.transpose(2, 0, 1))
            if mask is not None:
                file.write_mask(~mask)
        return bytes(memory.read())


def _with_gaps(
    values: Any, gaps: Mask, empty: Mask, nodata: float | None, raster: Reader
) -> tuple[Any, float | None, Mask | None]:
    """The values, and the nodata value or else the mask by which a GeoTIFF has the same gaps."""
    is_float = values.dtype.kind == "f"
    if nodata is not None and not is_float:
        limits = np.iinfo(values.dtype)
        nodata = (
            nodata if float(nodata).is_integer() and limits.min <= nodata <= limits.max else None
        )
    if nodata is None and is_float and gaps.any():
        nodata = np.nan
    if nodata is not None:
        is_data = np.isin(np.arange(1, raster.count + 1), raster.data_bands)
        return np.where(gaps & is_data, values.dtype.type(nodata), values), nodata, None
    is_told = not empty.any() or (raster.alpha and not values[empty, raster.alpha - 1].any())
    return values, None, None if is_told else empty


def _kind(raster: Reader) -> str:
    if raster.palette is not None:
        return "palette"
    return "rgb" if raster.colours == (1, 2, 3) else "minisblack"


def _roles(raster: Reader) -> list[Any]:
    """Left to itself, GDAL would call a fourth band alpha."""
    named: dict[int | None, str] = {1: "gray", raster.alpha: "alpha"}
    named |= dict(zip(raster.colours or (), ("red", "green", "blue"), strict=False))
    return [ColorInterp[named.get(band, "undefined")] for band in range(1, raster.count + 1)]
