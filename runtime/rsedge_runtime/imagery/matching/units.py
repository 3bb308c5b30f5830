"""From a source's stored values to the units that a model was trained on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import ImageError
from ...options import ReadOptions, comma_separated
from ..preprocessing import Preprocessing
from ..readers.base import Reader
from ..spec import DECIBELS, REFLECTANCE, SURFACE_REFLECTANCE, TOA_REFLECTANCE, Band

# A source's spelling of a unit is free text, so only these can contradict each other.
_UNITS = {
    DECIBELS: ("db", "decibel", "decibels", "intensity_db"),
    "linear power": ("linear", "power", "intensity", "linear power", "m2/m2"),
    "amplitude": ("amplitude",),
    REFLECTANCE: (REFLECTANCE,),
    SURFACE_REFLECTANCE: (SURFACE_REFLECTANCE, "boa reflectance"),
    TOA_REFLECTANCE: (TOA_REFLECTANCE, "toa reflectance"),
    "radiance": ("radiance", "w/(m2 sr um)", "w/m2/sr/um", "w m-2 sr-1 um-1"),
    "relative reflectance": ("relative reflectance",),
    "relative radiance": ("relative radiance",),
    "kelvin": ("k", "kelvin"),
    "degrees Celsius": ("degc", "celsius", "°c", "degrees celsius", "degree_celsius"),
    "metres": ("m", "metre", "meter", "metres", "meters"),
    "feet": ("ft", "foot", "feet"),
}
_UNIT_NAMES = {spelling: unit for unit, spellings in _UNITS.items() for spelling in spellings}
_BELOW_BLACK = 0.1  # of a range's width. Landsat's counts are often shown from 7000, for 7273.


@dataclass(frozen=True)
class Conversion:
    """A gain and a shift for each band."""

    gains: tuple[float, ...]
    shifts: tuple[float, ...]

    @classmethod
    def between(cls, source: Sequence[Band], target: Sequence[Band] = ()) -> "Conversion | None":
        """To the target's stored values, or with none to physical ones. None changes nothing."""
        gains = []
        shifts = []
        for ours, theirs in zip(source, target or [Band()] * len(source), strict=True):
            gains.append((ours.scale or 1) / (theirs.scale or 1))
            shifts.append((ours.offset - theirs.offset) / (theirs.scale or 1))
        if np.allclose(gains, 1, rtol=1e-6, atol=0) and np.allclose(shifts, 0, atol=1e-12):
            return None
        return cls(tuple(gains), tuple(shifts))

    def __call__(self, values: NDArray[Any]) -> NDArray[np.float32]:
        with np.errstate(over="ignore", invalid="ignore"):
            converted = values.astype(np.float32)
            converted *= np.array(self.gains, np.float32)
            converted += np.array(self.shifts, np.float32)
        return converted


def for_model(
    reader: Reader, source: Sequence[Band], model: Preprocessing, scaled: bool | None
) -> Conversion | None:
    """`source` are the bands that a model of any bands gets."""
    assert model.bands is not None
    wanted = model.imagery.bands if model.imagery else None
    if wanted and scaled is not False:
        _require_same_units(source, wanted)
    is_same_type = dtype_name(reader) == model.bands.dtype
    if states_scale(source) and scaled is not False:
        if wanted and states_scale(wanted):
            return Conversion.between(source, wanted)
        # Floats with no scale are physical values. What integers stand for, nothing says.
        is_older = model.imagery is None
        if model.bands.dtype == "float32" and (scaled or not (is_older and is_same_type)):
            return Conversion.between(source)
        if (scaled or not is_older) and Conversion.between(source):
            raise ImageError(
                f"its values are {describe_units(source)}, and the model was trained on "
                f"{model.bands.dtype} values of no stated scale. Export it with the `band_scale` "
                "of those; or, if this image is stored just as they were, add `scaled=False`."
            )
    if not is_same_type:
        remedy = "Give imagery of the kind that it was trained on"
        takes = f"{model.bands.total}-band {model.bands.dtype}"
        if wanted and states_scale(wanted):
            takes += f", as {describe_units(wanted)}"
            remedy += ", or say what this one's values stand for with `band_scale`"
        raise ImageError(
            f"the image is {len(reader.data_bands)}-band {dtype_name(reader)}, and the model takes "
            f"{takes}. {remedy}."
        )
    may_have_offset = reader.product and any(band.unit == REFLECTANCE for band in source)
    if wanted and states_scale(wanted) and may_have_offset and scaled is None:
        raise ImageError(
            f"it is of {reader.product}, and only its metadata says whether it has an offset. Give "
            "the whole product; or add `band_scale=0.0001`, with `band_offset=-0.1` if its "
            "processing baseline is N0400 or later."
        )
    # Exports of a product often have its offset taken off already, and don't say so.
    has_offset = any(band.offset and REFLECTANCE in (band.unit or "") for band in wanted or ())
    if wanted and has_offset and scaled is None and reader.may_be_placed:
        raise ImageError(
            f"it states no scale, and the model takes {describe_units(wanted)}. State its own with "
            "`band_scale`; or, if it has that offset too, add `scaled=False`."
        )
    return None


def for_picture(reader: Reader, source: Sequence[Band], options: ReadOptions) -> Conversion | None:
    """To the units of `value_range`: physical ones, unless it can only mean the stored counts."""
    conversion = Conversion.between(source)
    if conversion is None or options.scaled is not None:
        return conversion if options.scaled else None
    if options.value_range is None:
        return None if reader.dtype == np.uint8 else conversion
    if reader.dtype.kind == "f":
        return conversion
    limits = np.iinfo(reader.dtype)
    reach = conversion(np.array([[limits.min], [limits.max]]).repeat(len(source), axis=1))
    low, high = options.value_range
    if reach.min() <= high <= reach.max():
        return conversion
    band = source[0]
    black = low * (band.scale or 1)
    white = high * (band.scale or 1)
    is_light = band.unit is None or REFLECTANCE in band.unit
    if is_light and band.offset < 0 and black + band.offset < -_BELOW_BLACK * (white - black):
        raise ImageError(
            f"its values are {describe_units(source)}, and `value_range="
            f"({comma_separated(options.value_range)})` is of counts, with or without that offset. "
            f"Give it in physical units, as in `value_range=({comma_separated((black, white))})`; "
            "or add `scaled=False` for the counts as they are stored."
        )
    return None


def states_scale(bands: Sequence[Band]) -> bool:
    return any(band.scale is not None for band in bands)


def describe_units(bands: Sequence[Band]) -> str:
    """Such as "surface reflectance (stored value x 0.0001 - 0.1)"."""
    kinds = list(dict.fromkeys(map(_units_of, bands)))
    return " and ".join(kinds) if len(kinds) <= 2 else f"{kinds[0]} and others, by the band"


def _units_of(band: Band) -> str:
    if band.scale is None:
        return band.unit or "as stored, in no stated units"
    if (band.scale, band.offset) == (1, 0):
        return band.unit or "physical values"
    offset = f", with the offset {band.offset:g}" if band.offset else ""
    return f"{band.unit or 'physical values'} in steps of {band.scale:g}{offset}"


def dtype_name(reader: Reader, scaled: bool = False) -> str:
    """As `Bands.dtype` has it."""
    is_float = reader.dtype.kind == "f" or (scaled and reader.scales)
    return "float32" if is_float else reader.dtype.name


def _require_same_units(source: Sequence[Band], wanted: Sequence[Band]) -> None:
    for ours, theirs in zip(source, wanted, strict=True):
        units = {_UNIT_NAMES.get((band.unit or "").casefold()) for band in (ours, theirs)}
        is_general = REFLECTANCE in units and units & {SURFACE_REFLECTANCE, TOA_REFLECTANCE}
        if len(units) > 1 and None not in units and not is_general:
            raise ImageError(
                f"its band {ours} holds {ours.unit}, and the model was trained on {theirs.unit}. "
                "Give imagery that was processed as its training data was."
            )
