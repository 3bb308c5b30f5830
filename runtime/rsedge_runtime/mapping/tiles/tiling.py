"""Laying tiles over a raster."""

import numpy as np
from numpy.typing import NDArray

from ...errors import ImageError
from ...imagery.matching.ground import pixel_meters, require_detail
from ...imagery.preprocessing import Preprocessing
from ...imagery.readers.base import Reader, Window
from ...imagery.spec import ImagerySpec
from ..config import MapConfig
from ..options import MapOptions
from .grid import Axis, Grid
from .ground import reaches_space

_MOST_STRETCH = 1.1  # of a tile on the ground, either way
_SAMPLES = np.array([0.5, 0.05, 0.95])  # along each side of a window, the centre first


def lay_grid(raster: Reader, config: MapConfig, model: Preprocessing) -> Grid:
    options = config.options
    place = raster.georeference
    has_space = reaches_space(place, ((0, raster.height), (0, raster.width)))
    region = None
    if config.area is not None:
        region = config.area.in_pixels(place, raster.height, raster.width)
    stated = _stated_tile(raster, options, model, region.window if region else None)
    tile = stated or (model.height, model.width)
    _require_whole_tile(raster, tile, is_stated=stated is not None)
    if options.stride is not None and options.stride > min(tile):
        raise ImageError(
            f"`stride={options.stride}` would leave gaps between tiles of {min(tile)} px. Lower it."
        )
    rows, columns = (
        Axis(length, min(size, length), min(options.stride or size, length))
        for length, size in zip((raster.height, raster.width), tile, strict=True)
    )
    if region is not None:
        down, across = region.window
        rows = rows.around(*down)
        columns = columns.around(*across)
    return Grid(rows=rows, columns=columns, region=region, reaches_space=has_space)


def _stated_tile(
    raster: Reader, options: MapOptions, model: Preprocessing, window: Window | None
) -> tuple[int, int] | None:
    """By the options, or else as large on the ground as the model's scenes, or in pixels."""
    if options.tile:
        return options.tile, options.tile
    spec = model.imagery or ImagerySpec()
    meters = options.tile_meters
    if meters is None and raster.georeference.on_earth:
        meters = spec.tile_meters
    if meters is None:
        return (model.tile, model.tile) if model.tile else None
    if (pixel := pixel_meters(raster, window)) is not None:
        require_detail(
            model, pixel, f"; or give `tile={max(round(meters / pixel), 1)}` to accept that"
        )
        # Chips of one size in pixels, from rasters of several resolutions.
        if model.tile and spec.tile_meters_range and not options.tile_meters:
            low, high = spec.tile_meters_range
            meters = min(max(model.tile * pixel, low), high)
    aspect = None if options.tile_meters else spec.tile_aspect
    return tile_in_pixels(raster, meters, window, aspect or 1.0)


def _require_whole_tile(raster: Reader, tile: tuple[int, int], is_stated: bool) -> None:
    """A tile that is cut short would be enlarged for the model, which changes its scale.

    Where nothing states a tile, a raster within the model's input is one scene, as for `predict`.
    """
    height, width = tile
    if not is_stated and raster.height <= height and raster.width <= width:
        return
    if height > raster.height * _MOST_STRETCH or width > raster.width * _MOST_STRETCH:
        raise ImageError(
            f"it has {raster.width} x {raster.height} px, less than a tile of {width} x {height}, "
            "so the model would see it enlarged. Map it together with its neighbours, as in a VRT; "
            f"or give `tile={min(raster.height, raster.width)}` to accept that."
        )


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
    differs = (sizes > size * _MOST_STRETCH) | (size > sizes * _MOST_STRETCH)
    return bool((size > 0).all() and not differs.any())
