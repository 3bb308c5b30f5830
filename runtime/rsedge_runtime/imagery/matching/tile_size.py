"""How many of a raster's pixels make one of a model's scenes."""

import numpy as np
from numpy.typing import NDArray

from ...errors import ImageError
from ..preprocessing import Preprocessing
from ..readers.base import Reader, Window
from ..spec import ImagerySpec
from .ground import pixel_meters, require_detail

MOST_STRETCH = 1.1  # of a tile on the ground, either way
_SAMPLES = np.array([0.5, 0.05, 0.95])  # along each side of a window, the centre first


def scene_in_pixels(
    raster: Reader, model: Preprocessing, tile_meters: float | None, window: Window | None = None
) -> tuple[int, int] | None:
    """By `tile_meters`, or else as large on the ground as the model's scenes, or in pixels."""
    spec = model.imagery or ImagerySpec()
    meters = tile_meters
    if meters is None and raster.georeference.on_earth:
        meters = spec.tile_meters
    if meters is None:
        return (model.tile, model.tile) if model.tile else None
    if (pixel := pixel_meters(raster, window)) is not None:
        require_detail(
            model, pixel, f"; or give `tile={max(round(meters / pixel), 1)}` to accept that"
        )
        # Chips of one size in pixels, from rasters of several resolutions.
        if model.tile and spec.tile_meters_range and not tile_meters:
            low, high = spec.tile_meters_range
            meters = min(max(model.tile * pixel, low), high)
    aspect = None if tile_meters else spec.tile_aspect
    return tile_in_pixels(raster, meters, window, aspect or 1.0)


def tile_in_pixels(
    raster: Reader, meters: float, window: Window | None = None, aspect: float = 1.0
) -> tuple[int, int]:
    """The height and width of a tile of that size on the ground, all over the raster or `window`.

    It goes by the raster's centre pixel where that serves, so that a part has the whole's tiles.
    """
    if not raster.georeference.on_earth:
        raise ImageError("it has no georeferencing, so its pixels have no size. Use `tile`.")
    whole = (0, raster.height), (0, raster.width)
    sizes = _sampled_sizes(raster, window or whole)
    if not (sizes[0] > 0).all():
        raise ImageError("its centre is not on the Earth, so that pixel has no size. Use `tile`.")
    centres = _sampled_sizes(raster, whole)[0], sizes[0]
    size = next((each for each in centres if _is_typical(each, sizes)), None)
    if size is None:
        tiles = meters * sizes / sizes[0]
        raise ImageError(
            f"its pixels differ in size on the ground, so `tile_meters={meters:g}` would give "
            f"tiles of {np.nanmin(tiles):,.0f} to {np.nanmax(tiles):,.0f} m. Reproject it or take "
            f"a smaller part; or give `tile={max(round(meters / sizes[0, 0]), 1)}` to accept that."
        )
    down, across = size.tolist()
    tile = round(meters / aspect**0.5 / down), round(meters * aspect**0.5 / across)
    if min(tile) < 2:
        raise ImageError(f"its pixels are {across:.3g} m wide. Raise `tile_meters`.")
    return tile


def _sampled_sizes(raster: Reader, window: Window) -> NDArray[np.float64]:
    """The metres down and across of nine pixels, the centre's first. In space, they are NaN."""
    (top, bottom), (left, right) = window
    rows = top + _SAMPLES * (bottom - top - 1)
    columns = left + _SAMPLES * (right - left)
    return raster.georeference.pixel_sizes(columns, rows[:, None]).reshape(2, -1)[::-1].T


def _is_typical(size: NDArray[np.float64], sizes: NDArray[np.float64]) -> bool:
    differs = (sizes > size * MOST_STRETCH) | (size > sizes * MOST_STRETCH)
    return bool((size > 0).all() and not differs.any())
