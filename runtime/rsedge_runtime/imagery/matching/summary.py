"""What a model takes, in words that tell a colleague what to feed it."""

from ..preprocessing import Preprocessing
from ..spec import ImagerySpec
from .ground import coarsest_pixel, metres
from .units import describe_units, states_scale


def imagery_lines(model: Preprocessing) -> list[str]:
    spec = model.imagery or ImagerySpec()
    bands = spec.bands or ()
    lines = []
    if any(band.name or band.wavelength for band in bands):
        lines.append(f"Bands: {', '.join(map(str, bands))}")
    elif model.bands:
        lines.append("Bands: unnamed, so they are taken by position")
    if model.bands:
        units = "physical values" if model.scaled else "as stored, in no stated units"
        if bands:
            units = describe_units(bands)
        if model.data_range:
            units += f"; mostly {model.data_range[0]:.5g} to {model.data_range[1]:.5g}"
        lines.append(f"Values: {units}")
    nodata = spec.nodata if model.nodata is None else model.nodata
    if nodata is not None:
        lines.append(f"Nodata: {nodata:.8g}")
    lines.append(f"Ground: {_ground(model, spec)}")
    if model.keep_clouds:
        lines.append("Clouds: it is given them")
    return lines


def input_summary(model: Preprocessing) -> str:
    """Its bands and units in a few words, for a message that sets two models side by side."""
    text = str(model.bands or "8-bit pictures")
    bands = (model.imagery and model.imagery.bands) or ()
    if names := ", ".join(band.name for band in bands if band.name):
        text += f" ({names})"
    if model.scaled:
        return f"{text}, scaled"
    return f"{text}, as {describe_units(bands)}" if states_scale(bands) else text


def _ground(model: Preprocessing, spec: ImagerySpec) -> str:
    if spec.tile_meters is None:
        return "not known"
    text = f"a scene covers {metres(spec.tile_meters)} a side"
    if spec.tile_meters_range:
        text += f" ({' to '.join(map(metres, spec.tile_meters_range))})"
    if spec.pixel_meters:
        text += f", in pixels of {metres(spec.pixel_meters)}"
    return f"{text}; it takes pixels of up to {metres(coarsest_pixel(model) or 0)}"
