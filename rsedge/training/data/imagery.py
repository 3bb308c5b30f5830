"""What the training images are: their bands, units, nodata and size on the ground."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rsedge.datasets.chipping.naming import origin_in
from rsedge.training.config import ALL_BANDS
from rsedge_runtime import Band, Bands, ImageError, ImagerySpec, Preprocessing, RsedgeError
from rsedge_runtime.datasets import Scene, Scenes
from rsedge_runtime.device.cores import usable_cores
from rsedge_runtime.imagery.matching.bands import asked_bands, described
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


@dataclass(frozen=True, kw_only=True)
class _Header:
    """What one image says of itself."""

    path: Path
    is_picture: bool
    names: frozenset[str]
    scales: frozenset[tuple[float, float]]  # with their offsets


def with_bands(
    defaults: Preprocessing, sample: Scenes, choice: str | None, values: ValueOptions
) -> Preprocessing:
    """For the bands of these images, with their values as they are. `choice` is `bands`.

    It goes by the majority, so that a stray file is the one that gets the error.
    """
    sample = sample[:_GLANCED_IMAGES]
    values = _with_chips_options(values, sample)
    model = with_values(defaults, values)
    headers = list(_headers(sample, model.scaled))
    others = [header for header in headers if not header.is_picture]
    are_pictures = len(others) <= len(sample) / 2
    if are_pictures:
        others = [header for header in headers if header.is_picture]
    if not others:  # each is reported when the images are loaded
        return replace(model, mean=(0.0,) * 3, std=(1.0,) * 3)
    scales = {header.scales for header in others}
    if not are_pictures and len(scales) > 1 and all(scales):
        # As with a camera's exposures, there is no one meaning of a stored value to record.
        model = replace(model, scaled=True)
    names = [header.names for header in others]
    example = max(others, key=lambda header: (names.count(header.names), bool(header.scales)))
    with open_image(example.path) as view:
        reader = view.reader
        known = described(reader, values)
        if are_pictures and choice is None:
            bands = None
            taken = _false_colours([known[n] for n in reader.colours or reader.data_bands], values)
        else:
            try:
                bands, numbers = _chosen(reader, values, choice, model.scaled)
            except ValueError as error:
                raise RsedgeError(
                    f"{example.path}: {error}. Change `bands`, or convert the images."
                ) from error
            taken = [known[number] for number in numbers]
            if model.scaled and reader.scales:
                taken = [replace(band, scale=1.0, offset=0.0) for band in taken]
        declared = nodata_value(reader.nodata)
    if 2 * names.count(example.names) <= len(names) and not values.band_names:
        taken = [Band(unit=x.unit, scale=x.scale, offset=x.offset) for x in taken]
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


def with_ground(model: Preprocessing, sample: Scenes, tile_meters: float | None) -> Preprocessing:
    """With the ground that these scenes cover, if most of them say so, or `tile_meters` does."""
    glanced = list(map(_extent, sample[:_GLANCED_IMAGES]))
    spec = model.imagery or ImagerySpec()
    if 2 * sum(pixel is not None for _, pixel in glanced) <= len(glanced):
        if tile_meters is None:
            return model
        side = float(np.median([math.sqrt(math.prod(size)) for size, _ in glanced]))
        spec = replace(spec, tile_meters=tile_meters, pixel_meters=_rounded(tile_meters / side))
        return replace(model, imagery=spec)
    extents = list(ordered_map(_extent, sample, usable_cores()))
    pixels = np.array([pixel for _, pixel in extents if pixel is not None])
    grounds = pixels * [size for size, pixel in extents if pixel is not None]
    sides = np.sqrt(grounds.prod(axis=1))
    typical = float(np.quantile(sides, 0.5, method="lower"))
    if tile_meters is not None and not _are_alike(tile_meters, typical):
        raise RsedgeError(
            f"`tile_meters` is {tile_meters:g}, and by their georeferencing the images cover "
            f"{metres(typical)} a side. Leave it out, or correct the georeferencing."
        )
    aspect = float(np.median(grounds[:, 1] / grounds[:, 0]))
    ends = _rounded(sides.min()), _rounded(sides.max())
    spec = replace(
        spec,
        pixel_meters=_rounded(np.sqrt(pixels.prod(axis=1)).max()),
        tile_meters=_rounded(typical),
        tile_meters_range=None if _are_alike(*ends) else ends,
        tile_aspect=None if _are_alike(aspect, 1) else _rounded(aspect),
    )
    return replace(model, imagery=spec)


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
    reader: Reader, values: ValueOptions, choice: str | None, scaled: bool
) -> tuple[Bands, tuple[int, ...]]:
    """And their numbers among all the reader's bands."""
    named: tuple[int, ...] = ()
    if choice not in (None, ALL_BANDS):
        named = asked_bands(reader, described(reader, values), band_list("bands", choice))
    takes_alpha = choice == ALL_BANDS or reader.alpha in named
    own = tuple(range(1, reader.count + 1)) if takes_alpha else reader.data_bands
    colours = reader.colours and tuple(own.index(band) + 1 for band in reader.colours)
    numbers = named or own
    places = tuple(own.index(number) + 1 for number in numbers)
    return Bands(places, len(own), dtype_name(reader, scaled), colours), numbers


def _extent(scene: Scene) -> tuple[tuple[int, int], tuple[float, float] | None]:
    """Its height and width, and those of a pixel in metres."""
    with suppress(ImageError), open_image(scene.path, need=Need.BANDS) as view:
        return (view.reader.height, view.reader.width), pixel_sides(view.reader)
    return (1, 1), None


def _are_alike(one: float, other: float) -> bool:
    return max(one, other) <= _ALIKE * min(one, other)


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")
