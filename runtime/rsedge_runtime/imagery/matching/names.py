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
COLOURS = ("red", "green", "blue")
POLARISATIONS = ("vv", "vh", "hh", "hv")

_SPELLINGS = {
    "coastal": "coastal coastalblue coastalaerosol aerosol aerosols deepblue ultrablue",
    "blue": "blue b",
    "green": "green g",
    "yellow": "yellow",
    "red": "red r",
    "rededge": "rededge re reg rededge1 rededge2 rededge3 re1 re2 re3",
    "nir": "nir n nearinfrared nearir nir1",
    "nir08": "nir08 nirnarrow narrownir",
    "nir09": "nir09 watervapour watervapor",
    "cirrus": "cirrus",
    "swir16": "swir16 swir1 shortwaveinfrared1",
    "swir22": "swir22 swir2 shortwaveinfrared2",
    "lwir": "lwir thermal",
    "lwir11": "lwir11 tir1 tirs1",
    "lwir12": "lwir12 tir2 tirs2",
    "pan": "pan panchromatic",
}
_COMMON_NAMES = {word: name for name, words in _SPELLINGS.items() for word in words.split()}
_NUMBERED = re.compile(r"(?:sr|st|toa)?b(?:and)?0*(\d{1,3}a?)(?:\d0m)?")
_WITH_RESOLUTION = re.compile(r"[_ -]\d+m$")
# What GDAL, ENVI and R call a band that has no name.
_PLACEHOLDER = re.compile(r"(?:band|layer|lyr|channel)0*\d+|gr[ae]y|undefined|")
_WORDS = re.compile(r"[^\W_]+")


@lru_cache(maxsize=1024)
def key_of(name: str) -> str:
    """The same for "B04", "b4", "SR_B4" and "B04_10m", and for "VV" and "Sigma0_VV_db"."""
    words = _WORDS.findall(_WITH_RESOLUTION.sub("", name.casefold()))
    joined = "".join(words)
    if found := _NUMBERED.fullmatch(joined):
        return f"b{found[1]}"
    polarisations = [word for word in words if word in POLARISATIONS]
    if len(polarisations) == 1:
        return str(polarisations[0])
    return joined


def is_placeholder(name: str) -> bool:
    """Whether a band's description in a file only repeats its position."""
    return _PLACEHOLDER.fullmatch("".join(_WORDS.findall(name.casefold()))) is not None


def identified(bands: Sequence[Band]) -> tuple[Band, ...]:
    """All the bands of one source, with what their names say of the spectrum."""
    if not any(band.name for band in bands):
        return tuple(bands)
    keys = [key_of(band.name or "") for band in bands]
    sensor = {key_of(band.name or ""): band for band in SENTINEL_2}
    # Whatever writes B02 to B04 with zeros has its colours there. Landsat in that form, as HLS has
    # it, has no B08 or B12, and only Sentinel-2 has a B8A.
    is_padded = {"b02", "b03", "b04"} <= {(band.name or "").casefold()[:3] for band in bands}
    is_sentinel = "b8a" in keys or (is_padded and bool({"b8", "b12"} & set(keys)))
    found = []
    for band, key in zip(bands, keys, strict=True):
        known = Band(common_name=_common_name(band.name or ""))
        if is_sentinel and key in sensor:
            known = sensor[key]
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


def _common_name(name: str) -> str | None:
    """Also of "B4 (Red)", "Red band" and "nir_842nm"."""
    if (whole := _COMMON_NAMES.get(key_of(name))) is not None:
        return whole
    plain = re.sub(r"(?<![a-z])(?:(?:s[rt]_)?b\d+a?|band[ _]?\d*|\d+ ?nm)", " ", name.casefold())
    rest = "".join(_WORDS.findall(plain))
    return _COMMON_NAMES.get(rest) if len(rest) > 1 else None
