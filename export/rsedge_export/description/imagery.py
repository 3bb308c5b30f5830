"""What the user says of a model's imagery: its bands' names and scale, and its ground size."""

from dataclasses import replace

from rsedge_export.errors import ExportError
from rsedge_export.options import ExportOptions
from rsedge_runtime import Band, ImagerySpec, Preprocessing
from rsedge_runtime.imagery.matching.bands import renamed
from rsedge_runtime.imagery.matching.names import COLOURS, identified
from rsedge_runtime.imagery.preprocessing import with_values
from rsedge_runtime.options import ValueOptions


def with_imagery(model: Preprocessing, options: ExportOptions) -> Preprocessing:
    """The options have the last word, over what a checkpoint has learnt."""
    reading = options.reading
    model = with_values(model, reading)
    spec = model.imagery or ImagerySpec()
    if not reading.renders:  # or they describe the scenes, and not the model
        spec = replace(spec, bands=_bands(model, reading))
    if (meters := options.bundle.tile_meters) is not None:
        spec = replace(spec, tile_meters=meters, tile_meters_range=None, pixel_meters=None)
        if model.imagery and model.imagery.pixel_meters and model.imagery.tile_meters:
            pixels = model.imagery.tile_meters / model.imagery.pixel_meters
            spec = replace(spec, pixel_meters=meters / pixels)
    # With no record at all, it would be read as an older model is: stated scales would be ignored.
    is_new = model.bands is not None and options.input.preprocessing is None
    return replace(model, imagery=spec) if is_new or spec != ImagerySpec() else model


def _bands(model: Preprocessing, values: ValueOptions) -> tuple[Band, ...] | None:
    own = model.imagery.bands if model.imagery else None
    if values.band_names is None and values.band_scale is None:
        return own
    bands = list(own or [Band()] * len(model.mean))
    if values.band_names is not None:
        named = _taken(model, identified([Band(name=name) for name in values.band_names]))
        for index, told in enumerate(named):
            band = renamed(bands[index], told.name or "")
            bands[index] = replace(
                band,
                common_name=told.common_name or band.common_name,
                wavelength=told.wavelength or band.wavelength,
            )
    if values.band_scale is not None:
        if model.bands is None:
            raise ExportError(
                "This model takes 8-bit pictures, which have no scale. Leave out `band_scale`, or "
                "add the `value_range` that makes pictures of your scenes."
            )
        bands = [replace(x, scale=values.band_scale, offset=values.band_offset or 0) for x in bands]
    is_rgb = model.bands is None and tuple(band.common_name for band in bands) == COLOURS
    return None if is_rgb or model.grey else tuple(bands)


def _taken(model: Preprocessing, named: tuple[Band, ...]) -> tuple[Band, ...]:
    """The names are those of its images' bands, or else of those that it takes of them."""
    if model.bands and len(named) == model.bands.total:
        return tuple(named[number - 1] for number in model.bands.numbers)
    if len(named) != len(model.mean):
        total = model.bands.total if model.bands else len(model.mean)
        raise ExportError(
            f"`band_names` has {len(named)} names, and the model's images have {total} bands. Name "
            "each, in the order of its training data."
        )
    return named
