"""The tiles of a photo, a frame or a georeferenced raster, at the model's size on the ground."""

from collections.abc import Iterator
from dataclasses import dataclass

from ...errors import ImageError
from ...flight.geotag import Geotag
from ...flight.options import CameraOptions
from ...flight.pictures import Picture, read_photo
from ...flight.tiles import TileSize, Tiling, cut_tiles, lay_tiles, read_picture, unknown_size
from ...imagery.failures import image_errors, no_data
from ...imagery.geo.peeking import as_raster, peek_origin
from ...imagery.geo.positions import Place
from ...imagery.matching.ground import MOST_NARROWING, pixel_meters, require_detail
from ...imagery.matching.tile_size import scene_in_pixels
from ...imagery.preprocessing import Preprocessing
from ...imagery.preprocessor import WINDOW_BYTES, Preprocessor
from ...imagery.readers.base import Reader, Window, read_bytes, shape_of
from ...imagery.sources import Tile, can_be_reread, is_pixels
from ...imagery.transforms.strips import StripResizer
from ...imagery.view import View
from .parts import Part


@dataclass(frozen=True)
class Layout:
    tiling: Tiling
    places: list[Place | None]


def image_tiles(
    source: object, preprocessor: Preprocessor, options: CameraOptions, tile_meters: float | None
) -> Iterator[Part]:
    """A raster's georeferencing goes before any tags that it has kept."""
    if not (can_be_reread(source) or is_pixels(source)):
        with image_errors(source):
            source = read_bytes(source)  # as a pipe can be read only once
    if peek_origin(source).position:
        with preprocessor.open(*as_raster(source)) as view:
            yield from _raster_tiles(view, preprocessor, tile_meters)
        return
    size = TileSize.of(preprocessor.preprocessing, tile_meters)
    photo = read_photo(source)
    with image_errors(source):
        layout = lay_on_picture(photo, options, size)
    yield from picture_tiles(photo, layout, preprocessor)


def lay_on_picture(picture: Picture, options: CameraOptions, size: TileSize) -> Layout:
    """Without a yaw, the tiles have their size but only the camera's position."""
    geotag = picture.geotag.overridden(options)
    shot, is_placed = geotag.view(picture.size)
    tiling = lay_tiles(shot, size)
    if not is_placed:
        return Layout(tiling, [Geotag(position=geotag.position).place()] * len(tiling))
    positions = map(shot.pose.frame.position, shot.to_ground(tiling.centres))
    return Layout(tiling, [Place(position, "ground") for position in positions])


def picture_tiles(picture: Picture, layout: Layout, preprocessor: Preprocessor) -> Iterator[Part]:
    pixels = read_picture(preprocessor, picture.source, layout.tiling)
    tiles = cut_tiles(pixels, layout.tiling, preprocessor.preprocessing)
    windows = layout.tiling.windows.tolist()
    for tile, place, window in zip(tiles, layout.places, windows, strict=True):
        if _has_data(tile):
            yield Part(image=tile, place=place, time=picture.time, window=tuple(window))


def _has_data(tile: Tile) -> bool:
    return tile.valid is None or bool(tile.valid.any())


def _raster_tiles(
    view: View, preprocessor: Preprocessor, tile_meters: float | None
) -> Iterator[Part]:
    """The tiles of its map: the last of each row and column moves back into the raster."""
    raster = view.reader
    height, width = _tile_shape(raster, preprocessor.preprocessing, tile_meters)
    view.survey(view.window)
    is_empty = True
    for top in (min(y, raster.height - height) for y in range(0, raster.height, height)):
        for left in (min(x, raster.width - width) for x in range(0, raster.width, width)):
            position = raster.position_at(left + width / 2, top + height / 2)
            window = (top, top + height), (left, left + width)
            if position and (tile := _read(view, window, preprocessor)):
                is_empty = False
                place = Place(position, "ground")
                yield Part(image=tile, place=place, window=(left, top, width, height))
    if is_empty:
        raise no_data()


def _tile_shape(raster: Reader, model: Preprocessing, tile_meters: float | None) -> tuple[int, int]:
    if (pixel := pixel_meters(raster)) is not None:
        require_detail(model, pixel)  # without the remedy that only a map has
    if (shape := scene_in_pixels(raster, model, tile_meters)) is None:
        raise unknown_size()
    height, width = shape
    if height > MOST_NARROWING * raster.height or width > MOST_NARROWING * raster.width:
        raise ImageError(
            f"it has {raster.width} x {raster.height} px, and a tile {width} x {height}. "
            "Give a larger part of its raster, or a lower `tile_meters` to accept that."
        )
    zoom = min(raster.height / height, raster.width / width, 1)
    return max(round(zoom * height), 1), max(round(zoom * width), 1)


def _read(view: View, window: Window, preprocessor: Preprocessor) -> Tile | None:
    """None if it has no data. A large one is shrunk as it is read, since dozens may be waiting."""
    height, width = shape_of(window)
    if height * width * view.bytes_per_pixel <= WINDOW_BYTES // 8:
        tile = view.read(window)
        return tile if _has_data(tile) else None
    resizer = StripResizer(preprocessor.preprocessing, height, width)
    for strip in view.strips(window, WINDOW_BYTES):
        resizer.add(view.read(strip))
    return resizer.result() if resizer.valid_pixels else None
