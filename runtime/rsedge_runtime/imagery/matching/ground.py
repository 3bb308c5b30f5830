"""The size on the ground of a source's pixels and of a model's scenes."""

import math
from contextlib import suppress
from dataclasses import replace

from ...errors import ImageError
from ..preprocessing import Preprocessing
from ..readers.base import Reader, Window
from ..spec import ImagerySpec

# Of a scene's side, against the training scenes'. A model with 96% on its own has 86% on 0.7 times
# that side, and 40% on twice.
MOST_WIDENING = 1.5
MOST_NARROWING = 2.0
# Of a pixel's side. At 4 times, the default model loses 4 points on UC Merced. The rest is slack
# for a projection's scale.
MOST_COARSENING = 4.2


def pixel_sides(reader: Reader, window: Window | None = None) -> tuple[float, float] | None:
    """The metres down and across of the pixel at the centre. None if nothing says."""
    if not reader.may_be_placed:
        return None
    with suppress(ImageError):  # a map says what is wrong with its georeferencing
        place = reader.georeference
        if place.on_earth:
            rows, columns = window or ((0, reader.height), (0, reader.width))
            across, down = place.pixel_sizes(sum(columns) / 2, sum(rows) / 2).tolist()
            return (down, across) if down * across > 0 else None
    return None


def pixel_meters(reader: Reader, window: Window | None = None) -> float | None:
    """As the side of a square of that pixel's area."""
    sides = pixel_sides(reader, window)
    return None if sides is None else math.sqrt(math.prod(sides))


def on_any_ground(model: Preprocessing) -> Preprocessing:
    """For reading its own data, which defines its ground size and can't contradict that."""
    if model.imagery is None:
        return model
    return replace(model, imagery=replace(model.imagery, tile_meters=None, tile_meters_range=None))


def coarsest_pixel(model: Preprocessing) -> float | None:
    """In metres. A model that shrinks its scenes doesn't need all of their detail."""
    spec = model.imagery
    if spec is None or spec.tile_meters is None:
        return None
    seen = spec.tile_meters / math.sqrt(model.height * model.width)
    return MOST_COARSENING * max(spec.pixel_meters or 0, seen)


def scene_limits(model: Preprocessing) -> tuple[float, float] | None:
    """The least and the most metres that one scene's side may have."""
    spec = model.imagery
    if spec is None or spec.tile_meters is None:
        return None
    low, high = spec.tile_meters_range or (spec.tile_meters, spec.tile_meters)
    variety = high / low  # a model that has seen many sizes copes with more
    return low / (MOST_NARROWING * variety), high * MOST_WIDENING * variety


def require_detail(model: Preprocessing, pixel: float, remedy: str = "") -> None:
    most = coarsest_pixel(model)
    if most is not None and pixel > most:
        raise ImageError(
            f"its pixels are {metres(pixel)} wide, and the model was trained on pixels of "
            f"{metres(most / MOST_COARSENING)}. It takes none over {metres(most)}. Give finer "
            f"imagery, or train a model on this kind{remedy}."
        )


def require_one_scene(model: Preprocessing, reader: Reader, takes_slivers: bool) -> None:
    """Refuse an image that is to get one class, if it is known to cover other ground.

    A sliver is small because a raster's edge has cut it short, and not because its pixels are fine.
    """
    limits = scene_limits(model)
    if limits is None or model.imagery is None or (pixel := pixel_meters(reader)) is None:
        return
    require_detail(model, pixel)
    side = pixel * math.sqrt(reader.height * reader.width)
    spec = model.imagery
    uncut = side
    if takes_slivers and spec.tile_meters and spec.pixel_meters:
        uncut = max(side, spec.tile_meters * pixel / spec.pixel_meters)
    if limits[0] <= uncut and side <= limits[1]:
        return
    remedy = "Give a larger part of its raster."
    if side > limits[1]:
        remedy = "Classify it tile by tile, with `rsedge map`, or predict with `tiles`."
    raise other_ground(spec, side, remedy)


def other_ground(spec: ImagerySpec, side: float, remedy: str) -> ImageError:
    return ImageError(
        f"it covers {metres(side)} a side, and the model's scenes cover "
        f"{metres(spec.tile_meters or 0)}. {remedy}"
    )


def metres(length: float) -> str:
    return f"{length:,.0f} m" if length >= 100 else f"{length:.3g} m"
