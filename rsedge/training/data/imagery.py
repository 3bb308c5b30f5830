"""What the training images are: their bands, units, nodata and size on the ground."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rsedge.datasets.chipping.naming import origin_in
from rsedge.training.config import ALL_BANDS
from rsedge_runtime import Band, Bands, ImageError, ImagerySpec, Preprocessing, RsedgeError
from rsedge_runtime.datasets import Scene, Scenes
from rsedge_runtime.device.cores import usable_cores
from rsedge_runtime.imagery.failures import image_errors
from rsedge_runtime.imagery.matching.bands import Known, asked_bands, described
from rsedge_runtime.imagery.matching.ground import metres, pixel_sides
from rsedge_runtime.imagery.matching.names import COLOURS, key_of
from rsedge_runtime.imagery.matching.units import dtype_name
from rsedge_runtime.imagery.open import is_picture, open_image
from rsedge_runtime.imagery.preprocessing import nodata_value, with_values
from rsedge_runtime.imagery.readers.base import Need, Reader
from rsedge_runtime.options import ValueOptions, band_list
from rsedge_runtime.parallel import ordered_map

_GLANCED_IMAGES = 9
_ALIKE = 1.1  # sizes on the ground within this ratio count as one


Shape = tuple[int, int]  # height and width, in pixels


@dataclass(frozen=True, kw_only=True)
class _Header:
    """What one image says of itself."""

    path: Path
    reader: Reader  # it is closed, and only describes
    is_picture: bool
    names: frozenset[str]
    scales: frozenset[tuple[float, float]]  # with their offsets


class _Extent(NamedTuple):
    shape: Shape
    pixel: tuple[float, float] | None  # its metres down and across


def with_bands(
    defaults: Preprocessing, sample: Scenes, choice: str | None, values: ValueOptions
) -> Preprocessing:
    """For the bands of these images, with their values as they are. `choice` is `bands`.

    It goes by the majority, so that a stray file is the one that gets the error.
    """
    sample = sample[:_GLANCED_IMAGES]
    values = _with_chips_options(values, sample)
    model = with_values(defaults, values)
    headers = _of_usual_kind(sample, model.scaled)
    if not headers:  # each is reported when the images are loaded
        return _taking(model, None, [], None)
    if _differ_in_scale(headers):
        model = replace(model, scaled=True)
    names = Counter(header.names for header in headers)
    example = max(headers, key=lambda header: (names[header.names], bool(header.scales)))
    bands, taken = _taken_of(example, values, choice, model.scaled)
    if 2 * names[example.names] <= len(headers) and not values.band_names:
        taken = [Band(unit=x.unit, scale=x.scale, offset=x.offset) for x in taken]
    return _taking(model, bands, taken, nodata_value(example.reader.nodata))


def with_ground(model: Preprocessing, sample: Scenes, tile_meters: float | None) -> Preprocessing:
    """With the ground that these scenes cover, if most of them say so, or `tile_meters` does."""
    extents = list(map(_extent, sample[:_GLANCED_IMAGES]))
    are_placed = 2 * sum(extent.pixel is not None for extent in extents) > len(extents)
    if not are_placed and tile_meters is None:
        return model
    extents += ordered_map(_extent, sample[_GLANCED_IMAGES:], usable_cores())
    sides = [math.sqrt(math.prod(extent.shape)) for extent in extents]
    spec = replace(model.imagery or ImagerySpec(), scene_pixels=round(max(sides)))
    if tile_meters is not None and not are_placed:
        pixel = _rounded(tile_meters / float(np.median(sides)))
        return replace(model, imagery=replace(spec, tile_meters=tile_meters, pixel_meters=pixel))
    return replace(model, imagery=_with_measured_ground(spec, extents, tile_meters))


def _with_measured_ground(
    spec: ImagerySpec, extents: Sequence[_Extent], tile_meters: float | None
) -> ImagerySpec:
    placed = [extent for extent in extents if extent.pixel is not None]
    slivers = _slivers([extent.shape for extent in placed])
    scenes = [extent for extent in placed if extent.shape not in slivers]
    pixels = np.array([extent.pixel for extent in scenes])
    grounds = pixels * [extent.shape for extent in scenes]
    sides = np.sqrt(grounds.prod(axis=1))
    typical = float(np.quantile(sides, 0.5, method="lower"))
    if tile_meters is not None and not _are_alike(tile_meters, typical):
        raise RsedgeError(
            f"`tile_meters` is {tile_meters:g}, and by their georeferencing the images cover "
            f"{metres(typical)} a side. Leave it out, or correct the georeferencing."
        )
    aspect = float(np.median(grounds[:, 1] / grounds[:, 0]))
    ends = _rounded(sides.min()), _rounded(sides.max())
    return replace(
        spec,
        pixel_meters=_rounded(np.sqrt(pixels.prod(axis=1)).max()),
        tile_meters=_rounded(typical),
        tile_meters_range=None if _are_alike(*ends) else ends,
        tile_aspect=None if _are_alike(aspect, 1) else _rounded(aspect),
    )


def _slivers(shapes: Sequence[Shape]) -> set[Shape]:
    """Of the tiles that a raster's edge has cut short. They say nothing of a scene's size."""
    ((usual, count),) = Counter(shapes).most_common(1)
    if 2 * count <= len(shapes):
        return set()
    heights = {height for height, width in shapes if height <= usual[0] and width == usual[1]}
    widths = {width for height, width in shapes if height == usual[0] and width <= usual[1]}
    return set(product(heights, widths)) - {usual}


def _of_usual_kind(sample: Scenes, scaled: bool) -> list[_Header]:
    """The pictures, unless most of the images are other imagery."""
    headers = list(_headers(sample, scaled))
    are_pictures = 2 * sum(not header.is_picture for header in headers) <= len(sample)
    return [header for header in headers if header.is_picture == are_pictures]


def _differ_in_scale(headers: Sequence[_Header]) -> bool:
    """As with a camera's exposures, there is then no one meaning of a stored value to record."""
    scales = {header.scales for header in headers if not header.is_picture}
    return len(scales) > 1 and all(scales)


def _taken_of(
    example: _Header, values: ValueOptions, choice: str | None, scaled: bool
) -> tuple[Bands | None, list[Band]]:
    """Its bands that the model takes, with None for a picture; and what is known of each."""
    reader = example.reader
    with image_errors(example.path):
        known = described(reader, values)
        if example.is_picture and choice is None:
            colours = [known[number] for number in reader.colours or reader.data_bands]
            return None, _false_colours(colours, values)
        try:
            bands, numbers = _chosen(reader, known, choice, scaled)
        except ValueError as error:
            raise RsedgeError(f"{error}. Change `bands`, or convert the images.") from error
    taken = [known[number] for number in numbers]
    if scaled and reader.scales:
        taken = [replace(band, scale=1.0, offset=0.0) for band in taken]
    return bands, taken


def _taking(
    model: Preprocessing, bands: Bands | None, taken: Sequence[Band], declared: float | None
) -> Preprocessing:
    """With no normalisation yet. `declared` is the files' nodata value."""
    spec = replace(
        model.imagery or ImagerySpec(),
        bands=tuple(taken) if any(band != Band() for band in taken) else None,
        nodata=declared if model.nodata is None else None,
    )
    count = len(bands.numbers) if bands else 3
    return replace(
        model,
        mean=(0.0,) * count,
        std=(1.0,) * count,
        bands=bands,
        imagery=spec if bands or spec != ImagerySpec() else None,
    )


def _with_chips_options(values: ValueOptions, sample: Scenes) -> ValueOptions:
    """What `chips` was told holds for their model, unless `train` is told otherwise."""
    chip = next((scene.path for scene in sample if origin_in(scene.path.name)), None)
    if chip is None:
        return values
    from rsedge.datasets.chip_tags import options_in

    told = {name: x for name, x in options_in(chip).items() if getattr(values, name) is None}
    return replace(values, **told)


def _headers(sample: Scenes, scaled: bool) -> Iterator[_Header]:
    for scene in sample:
        # It is reported with all the others when the images are loaded.
        with suppress(ImageError), open_image(scene.path) as view:
            reader = view.reader
            yield _Header(
                path=scene.path,
                reader=reader,
                is_picture=is_picture(reader) and not (scaled and reader.scales),
                names=frozenset(key_of(band.name) for band in view.bands if band.name),
                scales=frozenset((band.scale, band.offset) for band in view.bands if band.scale),
            )


def _false_colours(bands: Sequence[Band], values: ValueOptions) -> list[Band]:
    """A picture's bands, unless it is grey or is read as red, green and blue."""
    common = tuple(band.common_name for band in bands)
    if values.band_names:
        are_others = common != COLOURS
    else:
        are_others = any(common) and set(common) != set(COLOURS)
    return list(bands) if are_others and len(bands) == 3 else []


def _chosen(
    reader: Reader, known: Known, choice: str | None, scaled: bool
) -> tuple[Bands, tuple[int, ...]]:
    """And their numbers among all the reader's bands."""
    named: tuple[int, ...] = ()
    if choice not in (None, ALL_BANDS):
        named = asked_bands(reader, known, band_list("bands", choice))
    takes_alpha = choice == ALL_BANDS or reader.alpha in named
    own = tuple(range(1, reader.count + 1)) if takes_alpha else reader.data_bands
    colours = reader.colours and tuple(own.index(band) + 1 for band in reader.colours)
    numbers = named or own
    places = tuple(own.index(number) + 1 for number in numbers)
    return Bands(places, len(own), dtype_name(reader, scaled), colours), numbers


def _extent(scene: Scene) -> _Extent:
    with suppress(ImageError), open_image(scene.path, need=Need.BANDS) as view:
        return _Extent((view.reader.height, view.reader.width), pixel_sides(view.reader))
    return _Extent((1, 1), None)


def _are_alike(one: float, other: float) -> bool:
    return max(one, other) <= _ALIKE * min(one, other)


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")
