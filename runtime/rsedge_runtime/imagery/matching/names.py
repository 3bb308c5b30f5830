"""What a band's name says, however it is spelt."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

from ..spec import Band

# In the order of ESA's band ids. The wavelengths are Sentinel-2A's.
SENTINEL_2 = tuple(
    Band(name=name, common_name=common_name, wavelength=wavelength)
    for name, common_name, wavelength in (
        ("B01", "coastal", 443),
        ("B02", "blue", 492),
        ("B03", "green", 560),
        ("B04", "red", 665),
        ("B05", "rededge", 704),
        ("B06", "rededge", 741),
        ("B07", "rededge", 783),
        ("B08", "nir", 833),
        ("B8A", "nir08", 865),
        ("B09", "nir09", 945),
        ("B10", "cirrus", 1374),
        ("B11", "swir16", 1614),
        ("B12", "swir22", 2202),
    )
)
# Landsat's, by their numbers: those of 8 and 9, and those of 4, 5 and 7.
OLI_TIRS = {
    1: ("coastal", 443),
    2: ("blue", 482),
    3: ("green", 561),
    4: ("red", 655),
    5: ("nir08", 865),
    6: ("swir16", 1609),
    7: ("swir22", 2201),
    8: ("pan", 590),
    9: ("cirrus", 1373),
    10: ("lwir11", 10895),
    11: ("lwir12", 12005),
}
TM_ETM = {
    1: ("blue", 485),
    2: ("green", 560),
    3: ("red", 660),
    4: ("nir", 835),
    5: ("swir16", 1650),
    6: ("lwir", 11450),
    7: ("swir22", 2215),
    8: ("pan", 710),
}
COLOURS = ("red", "green", "blue")
POLARISATIONS = ("vv", "vh", "hh", "hv")

_SPELLINGS = {
    "coastal": "coastal coastalblue coastalaerosol aerosol aerosols deepblue ultrablue",
    "blue": "blue b",
    "green": "green g gre",
    "yellow": "yellow",
    "red": "red r",
    "rededge": "rededge re reg rededge1 rededge2 rededge3 re1 re2 re3",
    "nir": "nir n nearinfrared nearir nir1 nirbroad",
    "nir08": "nir08 nirnarrow narrownir",
    "nir09": "nir09 watervapour watervapor",
    "cirrus": "cirrus",
    "swir16": "swir16 swir1 shortwaveinfrared1",
    "swir22": "swir22 swir2 shortwaveinfrared2",
    "lwir": "lwir thermal",
    "lwir11": "lwir11 tir1 tirs1",
    "lwir12": "lwir12 tir2 tirs2",
    "pan": "pan panchro panchromatic",
}
_COMMON_NAMES = {word: name for name, words in _SPELLINGS.items() for word in words.split()}
_NUMBERED = re.compile(r"(?:sr|st|toa)?b(?:and)?0*(\d{1,3}a?)(?:\d0m)?")
_SUFFIX = re.compile(r"[_ -](?:\d+m|mean|median|p50)$")  # a resolution, or a composite's reducer
_RED_EDGES = {f"{word}{n}": SENTINEL_2[3 + n] for word in ("rededge", "re") for n in (1, 2, 3)}
_ENVI_STEP = re.compile(r"(?:ROI )?(?:Resize|Layer|Mask|Warp|Mosaic|Rotated) \((.{,999}):[^:]*\)")
# What GDAL, ENVI and R call a band that has no name.
_PLACEHOLDER = re.compile(r"(?:band|layer|lyr|channel)0*\d+|gr[ae]y|undefined|")
_LEVEL_2 = re.compile(r"(s[rt])_b(\d\d?)", re.IGNORECASE)  # as Earth Engine keeps Landsat's names
# As in ENVI's "B2 (490 nm)", Metashape's "Blue-444" and ACOLITE's "rhos_492".
_WAVELENGTH = re.compile(
    r"(?<![\d.])([3-9]\d\d|[12]\d{3})(?:\.\d+)? ?nm\b"
    r"|^(?:rho[stw]|rrs|blue|green|red|red ?edge|nir)[_ -]([3-9]\d\d|1[0-6]\d\d|2[1-4]\d\d)$",
    re.IGNORECASE,
)
_WORDS = re.compile(r"[^\W_]+")


@lru_cache(maxsize=1024)
def key_of(name: str) -> str:
    """The same for "B04", "b4", "SR_B4" and "B4_median", and for "VV" and "Sigma0_VV_db"."""
    words = _WORDS.findall(_SUFFIX.sub("", name.casefold()))
    joined = "".join(words)
    if found := _NUMBERED.fullmatch(joined):
        return f"b{found[1]}"
    # Earth Engine puts a scene's id or index in front.
    numbered = [word for word in words if _NUMBERED.fullmatch(word)]
    if words and numbered == words[-1:] and any(map(str.isdecimal, "".join(words[:-1]))):
        return key_of(words[-1])
    polarisations = [word for word in words if word in POLARISATIONS]
    if len(polarisations) == 1:
        return str(polarisations[0])
    return joined


def is_placeholder(name: str) -> bool:
    """Whether a band's description in a file only repeats its position."""
    return _PLACEHOLDER.fullmatch("".join(_WORDS.findall(name.casefold()))) is not None


def names_in(descriptions: Sequence[str]) -> list[str | None]:
    """Of all a file's bands. ENVI, terra and rioxarray describe a band by its file or its array."""
    names = []
    for name in descriptions:
        while step := _ENVI_STEP.fullmatch(name):
            name = step[1]
        names.append(name)
    stems = {re.sub(rf"[_.]{number}$", "", name) for number, name in enumerate(names, 1)}
    key = key_of(names[0])
    if len(names) > len(stems) == 1 and not (_NUMBERED.fullmatch(key) or key in POLARISATIONS):
        return [None] * len(names)
    return [None if is_placeholder(name) else name for name in names]


def identified(bands: Sequence[Band]) -> tuple[Band, ...]:
    """All the bands of one source, with what their names say of the spectrum."""
    if not any(band.name for band in bands):
        return tuple(bands)
    keys = [key_of(band.name or "") for band in bands]
    sensor = {key_of(band.name or ""): band for band in SENTINEL_2}
    # Sentinel-2 and HLS's Landsat write B02 to B04 with zeros, and have their colours there. MODIS,
    # from B01 to B07, and Himawari, up to B16, don't. HLS's Landsat has no B08 or B12.
    last = max((int(key[1:]) for key in keys if re.fullmatch(r"b\d{1,3}", key)), default=0)
    is_padded = {"b02", "b03", "b04"} <= {(band.name or "").casefold()[:3] for band in bands}
    is_padded = is_padded and last <= 12 and (last > 7 or "b1" not in keys)
    is_sentinel = "b8a" in keys or (is_padded and bool({"b8", "b12"} & set(keys)))
    landsat = _of_landsat([band.name or "" for band in bands])
    found = []
    for band, key in zip(bands, keys, strict=True):
        name = band.name or ""
        known = Band(common_name=_common_name(name), wavelength=_wavelength(name))
        if is_sentinel and key in sensor:
            known = sensor[key]
        elif key in landsat:
            known = landsat[key]
        elif key in _RED_EDGES:
            known = _RED_EDGES[key]
        elif is_padded and key in ("b2", "b3", "b4"):
            known = Band(common_name=sensor[key].common_name)
        found.append(
            replace(
                band,
                common_name=band.common_name or known.common_name,
                wavelength=band.wavelength or known.wavelength,
            )
        )
    return tuple(found)


def _of_landsat(names: Sequence[str]) -> dict[str, Band]:
    """By their keys. Band 6 tells the sensor: it is thermal before Landsat 8."""
    own = {(x[1].lower(), int(x[2])) for name in names if (x := _LEVEL_2.match(name))}
    sensor = {}
    if own & {("sr", 6), ("st", 10)}:
        sensor = OLI_TIRS
    elif ("st", 6) in own:
        sensor = TM_ETM
    return {f"b{n}": Band(common_name=x[0], wavelength=x[1]) for n, x in sensor.items()}


def _wavelength(name: str) -> int | None:
    found = _WAVELENGTH.search(name)
    return int(found[1] or found[2]) if found else None


def _common_name(name: str) -> str | None:
    """Also of "B4 (Red)", "Red band" and "nir_842nm"."""
    if (whole := _COMMON_NAMES.get(key_of(name))) is not None:
        return whole
    plain = re.sub(r"(?<![a-z])(?:(?:s[rt]_)?b\d+a?|band[ _]?\d*|\d+ ?nm)", " ", name.casefold())
    rest = "".join(_WORDS.findall(plain))
    return _COMMON_NAMES.get(rest) if len(rest) > 1 else None
