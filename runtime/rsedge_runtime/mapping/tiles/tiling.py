"""Laying tiles over a raster."""

from ...errors import ImageError
from ...imagery.matching.tile_size import MOST_STRETCH, scene_in_pixels
from ...imagery.preprocessing import Preprocessing
from ...imagery.readers.base import Reader
from ...imagery.view import View
from ..config import MapConfig
from .grid import Axis, Grid
from .ground import reaches_space


def lay_grid(raster: Reader, config: MapConfig, model: Preprocessing) -> Grid:
    options = config.options
    place = raster.georeference
    has_space = reaches_space(place, ((0, raster.height), (0, raster.width)))
    region = None
    if config.area is not None:
        region = config.area.in_pixels(place, raster.height, raster.width)
    window = region.window if region else None
    stated: tuple[int, int] | None
    if options.tile:
        stated = options.tile, options.tile
    else:
        stated = scene_in_pixels(raster, model, options.tile_meters, window)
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


def survey(view: View, grid: Grid) -> None:
    """Of the ground that is to be mapped."""
    view.survey(grid.window, grid.region.touches if grid.region else bool)


def _require_whole_tile(raster: Reader, tile: tuple[int, int], is_stated: bool) -> None:
    """A tile that is cut short would be enlarged for the model, which changes its scale.

    Where nothing states a tile, a raster within the model's input is one scene, as for `predict`.
    """
    height, width = tile
    if not is_stated and raster.height <= height and raster.width <= width:
        return
    if height > raster.height * MOST_STRETCH or width > raster.width * MOST_STRETCH:
        raise ImageError(
            f"it has {raster.width} x {raster.height} px, less than a tile of {width} x {height}, "
            "so the model would see it enlarged. Map it together with its neighbours, as in a VRT; "
            f"or give `tile={min(raster.height, raster.width)}` to accept that."
        )
