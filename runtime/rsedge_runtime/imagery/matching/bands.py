"""Which bands of a source a model gets: by name where both have names, and else by position."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from ...errors import ImageError
from ...options import ValueOptions
from ..bands import Bands
from ..readers.base import Reader
from ..spec import SAME_WAVELENGTH, Band
from .names import COLOURS, identified, key_of

_SAME_COLOUR = 0.1  # as a share. A drone's blue is at 450 nm, and Sentinel-2's at 492.
_FAMILIES = {"nir08": "nir", "lwir11": "lwir", "lwir12": "lwir"}
_MOST_LISTED = 16
_FROM_BLUE = re.compile(r"\S*B1(_\w+)? \S*B2(_\w+)? \S*B3\S*|\S*B2(_\w+)? \S*B3(_\w+)? \S*B4\S*")
_RGB = tuple(Band(name=name, common_name=name) for name in COLOURS)
_RGB_BY_WAVELENGTH = tuple(
    replace(band, wavelength=nm) for band, nm in zip(_RGB, (655, 555, 480), strict=True)
)

Known = Mapping[int, Band]  # a source's bands, by their numbers


@dataclass(frozen=True)
class BandChoice:
    numbers: tuple[int, ...]
    reason: str  # for the log


def described(reader: Reader, options: ValueOptions) -> Known:
    """What the source and the options say of each band."""
    bands = list(reader.bands or [Band()] * reader.count)
    if names := options.band_names:
        if reader.numbers:
            raise ImageError("it is a product, which names its own bands. Leave out `band_names`.")
        named = range(1, reader.count + 1) if len(names) == reader.count else reader.data_bands
        if len(names) != len(named):
            raise ImageError(
                f"it has {len(named)} bands, and `band_names` has {len(names)} names. Name each "
                "band, in the order in which it has them."
            )
        for number, name in zip(named, names, strict=True):
            bands[number - 1] = renamed(bands[number - 1], name)
    states_scales = any(band.scale is not None for band in bands)
    for index, band in enumerate(bands):
        if band.scale is not None:
            continue
        if options.band_scale is not None:
            bands[index] = replace(band, scale=options.band_scale, offset=options.band_offset or 0)
        elif states_scales or (band.unit and reader.dtype.kind == "f"):
            bands[index] = replace(band, scale=1.0)
    return dict(enumerate(identified(bands), 1))


def renamed(band: Band, name: str) -> Band:
    if band.name and key_of(band.name) == key_of(name):
        return replace(band, name=name)
    alias = band.alias or band.name
    return Band(name=name, alias=alias, unit=band.unit, scale=band.scale, offset=band.offset)


def asked_bands(reader: Reader, known: Known, asked: Sequence[int | str]) -> tuple[int, ...]:
    """Those that `bands` gives by name or number. A product's have their maker's numbers."""
    numbers = []
    for each in asked:
        if isinstance(each, str):
            number = _find(identified([Band(name=each)])[0], known)
        elif reader.numbers:
            number = reader.numbers.get(each)
        else:
            number = each if each <= reader.count else None
        if number is None:
            has = _listed(reader, known) if _has_names(known) else f"{reader.count} unnamed bands"
            raise ImageError(f"it has {has}, so there is no band {each}. Check `bands`.")
        numbers.append(number)
    return tuple(numbers)


def colour_bands(reader: Reader, known: Known, wanted: Sequence[Band] | None) -> BandChoice:
    """For a model of pictures. `wanted` are its bands, if those are not red, green and blue."""
    own = reader.data_bands
    if len(own) == 1:
        return BandChoice(own, "as grey")
    found = _by_name(wanted or _RGB, known)
    if None not in found:
        return BandChoice(tuple(filter(None, found)), "by their names")
    if not wanted and (colours := colours_among(known)):
        return BandChoice(colours, "by their wavelengths")
    is_spectral = any(known[number].common_name for number in own)
    if is_spectral or (wanted and _has_names(known)):
        raise ImageError(
            f"it has {_listed(reader, known)}, and the model takes {_names(wanted or _RGB)}. Give "
            "imagery with those, or choose three of its own with `bands`."
        )
    # A satellite's colours in the order of their numbers start with blue.
    names = " ".join(known[number].name or "" for number in own)
    is_spectrum_order = _FROM_BLUE.fullmatch(names) and not reader.colours
    if reader.is_ordered and not is_spectrum_order:
        if reader.colours:
            return BandChoice(reader.colours, "by its colour tags")
        if len(own) == 3:
            return BandChoice(own, "in the order in which it has them")
    if _has_names(known):
        raise ImageError(
            f"nothing says which of {_listed(reader, known)} are red, green and blue. Add `bands` "
            "with their names or numbers, in that order."
        )
    if not reader.is_ordered:
        raise ImageError(
            f"nothing says which of its {reader.count} layers are red, green and blue. Add "
            "`bands` with their numbers. Files count in the order of their names, unless listed."
        )
    raise ImageError(
        f"nothing says which of its {reader.count} bands are red, green and blue. Add their "
        "numbers, such as `bands=(1, 2, 3)`, or `bands=(4, 3, 2)` for Sentinel-2."
    )


def model_bands(
    reader: Reader, known: Known, model: Bands, wanted: Sequence[Band] | None
) -> BandChoice:
    """For a model of any bands. `wanted` are what is known of those that it takes."""
    if wanted and all(map(_is_named, wanted)) and _has_names(known):
        found = _by_name(wanted, known)
        if None not in found:
            return BandChoice(tuple(filter(None, found)), "by their names")
        if model.total in (reader.count, len(reader.data_bands)) and all(
            _key(band) == _key(known[number]) and not _contradicts(band, known[number])
            for band, number in zip(wanted, model.numbers, strict=True)
        ):
            return BandChoice(model.numbers, "by their names")  # which need not all differ
        # Digits in the files' names may only count them.
        if any(found) or not (_are_digits(wanted) or _are_digits(list(known.values()))):
            missing = [band for band, number in zip(wanted, found, strict=True) if number is None]
            keys = [_key(band) for band in known.values() if band.name]
            several = ", or more than one" if len(set(keys)) < len(keys) else ""
            remedy = "export the model" if reader.numbers else "rename its own"
            raise ImageError(
                f"it has no {_names(missing)}{several}. The model takes {_names(wanted)}, and it "
                f"has {_listed(reader, known)}. Give imagery with those bands; or, if it only "
                f"calls them otherwise, {remedy} with `band_names`."
            )
    return BandChoice(_by_position(reader, known, model, wanted or ()), "by their positions")


def _by_position(
    reader: Reader, known: Known, model: Bands, wanted: Sequence[Band]
) -> tuple[int, ...]:
    if reader.numbers and not reader.is_ordered:
        raise ImageError(
            f"it has {_listed(reader, known)}, and the model takes {model} with no names, in an "
            "order that nothing records. Export the model with `band_names`, or list the bands' "
            "files in its order with `stack=True`."
        )
    own = list(range(1, reader.count + 1) if reader.count == model.total else reader.data_bands)
    if len(own) != model.total:
        names = f" ({_names(wanted)})" if any(map(_is_named, wanted)) else ""
        raise ImageError(
            f"the image is {len(own)}-band {reader.dtype.name}, and the model takes {model.total}-"
            f"band {model.dtype}{names}. Give imagery of the kind that it was trained on"
            + (", or name its bands with `band_names`." if names else "; an array is ")
            + ("" if names else "height x width x bands.")
        )
    theirs = model.colours or colours_among(dict(zip(model.numbers, wanted, strict=False)))
    ours = reader.colours or colours_among(known)
    if theirs and ours:
        others = iter([band for band in own if band not in ours])
        by_colour = dict(zip(theirs, ours, strict=True))
        own = [by_colour.get(place) or next(others) for place in range(1, model.total + 1)]
    numbers = tuple(own[number - 1] for number in model.numbers)
    if any(
        _contradicts(band, known[number]) or _find(band, known) not in (None, number)
        for band, number in zip(wanted, numbers, strict=False)
    ):
        raise ImageError(
            f"it has {_listed(reader, known)}, and the model takes {_names(wanted)}. Put its bands "
            "in that order."
        )
    return numbers


def _by_name(wanted: Sequence[Band], known: Known) -> list[int | None]:
    """One band never stands for two. It goes to the one of its name, if only one has that."""
    found = [_find(band, known) for band in wanted]
    keys = list(map(_key, wanted))
    return [
        number
        if found.count(number) == 1
        or (key == _key(known.get(number or 0)) and keys.count(key) == 1)
        else None
        for key, number in zip(keys, found, strict=True)
    ]


def _find(wanted: Band, known: Known) -> int | None:
    """By its name, then by its wavelength, and then by its part of the spectrum."""
    possible = {n: band for n, band in known.items() if not _contradicts(wanted, band)}
    keys = {key_of(name) for name in (wanted.name, wanted.alias) if name}
    searches = [
        [n for n, band in possible.items() if band.name and band.name == wanted.name],
        [n for n, band in possible.items() if band.name and _key(band) == _key(wanted)],
        [n for n, band in possible.items() if band.name and _key(band) in keys],
    ]
    distances = {n: wanted.distance_from(band) for n, band in possible.items() if band.wavelength}
    if wanted.wavelength and distances and min(distances.values()) <= SAME_WAVELENGTH:
        nearest = _key(known[min(distances, key=distances.__getitem__)])
        searches.append([n for n in distances if _key(known[n]) == nearest])  # of each date
    if common := wanted.common_name:
        searches.append([n for n, band in possible.items() if band.common_name == common])
        searches.append([n for n, band in possible.items() if _family(band) == _family(wanted)])
    return next((numbers[0] for numbers in searches if len(numbers) == 1), None)


def _contradicts(one: Band, other: Band) -> bool:
    """Landsat 7's B4 is near infrared, and Landsat 8's is red."""
    if one.common_name and other.common_name and _family(one) != _family(other):
        return True
    is_narrow = "rededge" in (one.common_name, other.common_name)
    return one.distance_from(other) > (SAME_WAVELENGTH if is_narrow else _SAME_COLOUR)


def _family(band: Band) -> str | None:
    return _FAMILIES.get(band.common_name or "", band.common_name)


def _key(band: Band | None) -> str:
    return key_of(band.name or str(band.wavelength)) if band else ""


def colours_among(known: Known) -> tuple[int, ...] | None:
    for colours in (_RGB, _RGB_BY_WAVELENGTH):
        if None not in (found := [_find(colour, known) for colour in colours]):
            return tuple(filter(None, found))
    return None


def _is_named(band: Band) -> bool:
    return bool(band.name or band.wavelength)


def _has_names(known: Known) -> bool:
    return any(map(_is_named, known.values()))


def _are_digits(bands: Sequence[Band]) -> bool:
    return all(_key(band).isdecimal() and not band.wavelength for band in bands)


def _names(bands: Sequence[object]) -> str:
    more = f" and {len(bands) - _MOST_LISTED} more" if len(bands) > _MOST_LISTED else ""
    return ", ".join(map(str, bands[:_MOST_LISTED])) + more


def _listed(reader: Reader, known: Known) -> str:
    """With the numbers that `bands` takes, unless the names have those."""
    own = [known[number] if reader.numbers else f"{number}: {known[number]}" for number in known]
    return f"the bands {_names(own)}"
