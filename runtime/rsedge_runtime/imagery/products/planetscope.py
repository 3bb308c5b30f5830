"""PlanetScope's scenes: one GeoTIFF of all the bands, with a mask and an XML file beside it."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

from ...errors import ImageError
from ..spec import SURFACE_REFLECTANCE, TOA_REFLECTANCE, Band
from . import date_in
from .metadata import band_count, files_starting, parsing, positive, read_xml, text_in
from .product import RADIANCE, CloudRaster, Delivery, Layer, Product

# A scene's id or a composite's name, the asset, and then the tools that the order applied.
_FILE = re.compile(
    r"(?P<scene>(?:.*_)?(?:\d{8}_\d{6}|\d{4}-\d\d-\d\d)(?:_\w+?)??_[0-9a-f]{4}"
    r"|.+(?=_[13][AB]_)|.*composite)"
    r"(?P<words>(?:_(?:[13][AB]|BGRN|BGREN|Analytic|AnalyticMS|Visual|RGB|SR|DN|[458]b|udm2?"
    r"|metadata|toar|harmonized|clip|reproject|coreg|file_format))*)\.(?P<suffix>tiff?|xml)"
)
_IMAGES = {"AnalyticMS", "BGRN", "BGREN"}
_MASKS = {"udm", "udm2"}
_GEOMETRY = {"1B", "clip", "reproject"}  # files that differ in these have other grids
_REFLECTANCE_STEP = 1e-4
_RADIANCE_STEP = 0.01
_HEAVY_HAZE_AND_CLOUD = (5, 6)  # bands of UDM2
_CLOUD_BIT = 0b10  # of the older mask

_EIGHT = tuple(
    Band(name=name, common_name=common_name, wavelength=wavelength)
    for name, common_name, wavelength in (
        ("coastal_blue", "coastal", 443),
        ("blue", "blue", 490),
        ("green_i", "green05", 531),
        ("green", "green", 565),
        ("yellow", "yellow", 610),
        ("red", "red", 665),
        ("rededge", "rededge", 705),
        ("nir", "nir", 865),
    )
)
# With no wavelengths, which differ between the generations of satellites.
_FIVE = tuple(Band(name=x, common_name=x) for x in ("blue", "green", "red", "rededge", "nir"))
_BANDS = {4: (*_FIVE[:3], _FIVE[4]), 5: _FIVE, 8: _EIGHT}


class PlanetScope(Delivery):
    def __init__(self, file: Path, name: re.Match[str]) -> None:
        self._scene = name["scene"]
        geometry = _words(name) & _GEOMETRY
        found = ((x, _FILE.fullmatch(x.name)) for x in files_starting(file.parent, self._scene))
        self._words = {
            each: _words(other)
            for each, other in found
            if other and other["scene"] == self._scene and _words(other) & _GEOMETRY == geometry
        }
        self.files = self._words.keys()
        masks = [each for each, words in self._words.items() if words & _MASKS]
        self._mask = min(masks, key=lambda x: "udm2" not in self._words[x], default=None)
        self.anchor = next(iter(self.band_files(self.files)), None)
        self.side_files = [x for x in self.files if x.suffix == ".xml" or x == self._mask]

    @classmethod
    def of(cls, file: Path) -> Delivery | None:
        name = _FILE.fullmatch(file.name)
        return cls(file, name) if name else None

    def is_band(self, file: Path) -> bool:
        words = self._words[file]
        if file.suffix == ".xml" or words & _MASKS:
            return False
        if self._scene.endswith("composite"):  # which anybody may call a file
            return self._mask is not None and band_count(file) in _BANDS
        return bool(words & _IMAGES)

    def band_files(self, among: Collection[Path]) -> list[Path]:
        """An order may have a scene in several forms. The best has reflectance and most bands."""

        def rank(file: Path) -> tuple[object, ...]:
            words = self._words[file]
            return "SR" not in words, "DN" in words, "8b" not in words, file

        return sorted(filter(self.is_band, among), key=rank)[:1]

    def describe(self, files: Sequence[Path]) -> Product:
        clouds = None
        if self._mask and "udm2" in self._words[self._mask]:
            clouds = CloudRaster(self._mask, _HEAVY_HAZE_AND_CLOUD, lambda marks: marks != 0)
        elif self._mask:
            clouds = CloudRaster(self._mask, (1,), lambda bits: bits & _CLOUD_BIT != 0)
        return Product(
            name="PlanetScope",
            date=date_in(self._scene),
            layers=[
                Layer(file=file, band=band, index=index)
                for file in files
                for index, band in enumerate(self._bands(file), 1)
            ],
            nodata=0,
            clouds=clouds,
        )

    def _bands(self, file: Path) -> Sequence[Band]:
        if (bands := _BANDS.get(band_count(file) or 0)) is None:
            raise ImageError(
                "it is named as a PlanetScope scene, but is no TIFF of 4, 5 or 8 bands. Download "
                "it again; or, if you made it, give it a name of your own."
            )
        words = self._words[file]
        if words & {"SR", "toar"}:
            unit = SURFACE_REFLECTANCE if "SR" in words else TOA_REFLECTANCE
            return [replace(band, unit=unit, scale=_REFLECTANCE_STEP) for band in bands]
        if "DN" in words or not words & _IMAGES:  # nothing says what a composite was made of
            return bands
        for each in self.side_files:
            if each.suffix == ".xml" and len(scales := _coefficients(each)) == len(bands):
                pairs = zip(bands, scales, strict=True)
                return [replace(band, unit=TOA_REFLECTANCE, scale=scale) for band, scale in pairs]
        return [replace(band, unit=RADIANCE, scale=_RADIANCE_STEP) for band in bands]


def _words(name: re.Match[str]) -> set[str]:
    return set(name["words"].split("_"))


def _coefficients(file: Path) -> list[float]:
    """From radiance, as it is stored, to reflectance."""
    with parsing(file):
        bands = read_xml(file).findall(".//bandSpecificMetadata[reflectanceCoefficient]")
        found = {
            int(text_in(band, "bandNumber")): positive(text_in(band, "reflectanceCoefficient"))
            for band in bands
        }
        return [found[number] for number in range(1, len(bands) + 1)]
