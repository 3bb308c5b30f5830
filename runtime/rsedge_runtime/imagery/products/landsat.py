"""Landsat's Collection 2: a GeoTIFF for each band, and an MTL file with their scales."""

import json
import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from ...storage.tables import read_text
from ..matching.names import OLI_TIRS, TM_ETM
from ..spec import SURFACE_REFLECTANCE, TOA_REFLECTANCE, Band
from . import date_in
from .metadata import (
    MOST_METADATA_BYTES,
    files_starting,
    finite,
    parsing,
    positive,
    read_xml,
)
from .product import KELVIN, RADIANCE, CloudRaster, Delivery, Layer, Product

Groups = Mapping[str, Mapping[str, object]]  # an MTL file's values, by their groups

_FILE = re.compile(
    r"(?P<stem>L(?P<sensor>[COTEM])0(?P<mission>\d)_(?:.*?_)?)(?i:"
    r"(?P<band>(?P<kind>S[RT]_)?B(?P<number>\d\d?)(?P<gain>_VCID_[12])?)\.tiff?"
    r"|(?P<metadata>MTL)\.(?:txt|xml|json)"
    r"|(?P<mask>QA_PIXEL)\.tiff?"
    r"|(?:QA_RADSAT|BQA|[SV][AZ]A|GM_B\w+|SR_(?:QA_AEROSOL|ATMOS_OPACITY|CLOUD_QA)"
    r"|ST_(?:[TUD]RAD|ATRAN|EMIS|EMSD|CDIST|QA))\.tiff?"
    r"|thumb_\w+\.jpe?g)"
)
_CIRRUS_OR_CLOUD = 0b1100  # in QA_PIXEL
# The same in every Level-2 product, and so for the bands that come without their MTL file.
_LEVEL_2 = {"SR_": (2.75e-5, -0.2), "ST_": (0.00341802, 149.0)}

_MSS = (("green", 550), ("red", 650), ("rededge", 750), ("nir", 950))


class Landsat(Delivery):
    has_own_folder = True

    def __init__(self, folder: Path, name: re.Match[str]) -> None:
        self._stem = name["stem"]
        self._mission = int(name["mission"])
        self._spectrum = OLI_TIRS if self._mission >= 8 else TM_ETM
        if name["sensor"] == "M":
            self._spectrum = dict(enumerate(_MSS, 4 if self._mission <= 3 else 1))
        found = ((x, _FILE.fullmatch(x.name)) for x in files_starting(folder, self._stem))
        self._names = {file: each for file, each in found if each and each["stem"] == self._stem}
        metadata = [file for file, each in self._names.items() if each["metadata"]]
        self._metadata = min(metadata, key=lambda x: x.suffix.lower() != ".txt", default=None)
        self._mask = next((file for file, each in self._names.items() if each["mask"]), None)
        self.anchor = self._metadata or self._mask
        self.files = self._names.keys()
        self.side_files = [file for file in (self._metadata, self._mask) if file]

    @classmethod
    def of(cls, file: Path) -> Delivery | None:
        name = _FILE.fullmatch(file.name)
        return cls(file.parent, name) if name else None

    def is_band(self, file: Path) -> bool:
        return int(self._names[file]["number"] or 0) in self._spectrum

    def band_files(self, among: Collection[Path]) -> list[Path]:
        return sorted(filter(self.is_band, among), key=lambda x: (int(self._names[x]["number"]), x))

    def describe(self, files: Sequence[Path]) -> Product:
        with parsing(self._metadata or files[0]):
            groups = read_mtl(self._metadata) if self._metadata else {}
            layers = [self._layer(file, groups) for file in files]
        acquired = _value(groups, "DATE_ACQUIRED")
        clouds = None
        if self._mask:
            clouds = CloudRaster(self._mask, (1,), lambda bits: bits & _CIRRUS_OR_CLOUD != 0)
        return Product(
            name=f"Landsat {self._mission} {'L2' if self._names[files[0]]['kind'] else 'L1'}",
            date=date_in(f"{acquired} {self._stem}"),
            layers=layers,
            nodata=0,
            clouds=clouds,
        )

    def _layer(self, file: Path, groups: Groups) -> Layer:
        name = self._names[file]
        number = int(name["number"])
        common_name, wavelength = self._spectrum[number]
        band = Band(name=name["band"].upper(), common_name=common_name, wavelength=wavelength)
        if name["kind"]:
            band = _level_2(band, name["kind"].upper(), number, groups)
        elif self._metadata:
            band = _level_1(band, f"{number}{(name['gain'] or '').upper()}", groups)
        return Layer(file=file, band=band, number=number)


def _level_2(band: Band, kind: str, number: int, groups: Groups) -> Band:
    """Its MTL file also has the values of Level 1, under the same names."""
    own = {name: values for name, values in groups.items() if not name.startswith("LEVEL1")}
    pattern = "REFLECTANCE_{}_BAND_{}" if kind == "SR_" else "TEMPERATURE_{}_BAND_ST_B{}"
    scale, offset = _LEVEL_2[kind]
    return replace(
        band,
        unit=SURFACE_REFLECTANCE if kind == "SR_" else KELVIN,
        scale=positive(_value(own, pattern.format("MULT", number), scale)),
        offset=finite(_value(own, pattern.format("ADD", number), offset)),
    )


def _level_1(band: Band, key: str, groups: Groups) -> Band:
    """A thermal band has no reflectance, and nor has any at night."""
    values = {name: value for group in groups.values() for name, value in group.items()}
    sun = 0.0
    if not (band.common_name or "").startswith("lwir"):
        sun = math.sin(math.radians(finite(values["SUN_ELEVATION"])))
    quantity, unit, divisor = ("RADIANCE", RADIANCE, 1.0)
    if sun > 0:
        quantity, unit, divisor = ("REFLECTANCE", TOA_REFLECTANCE, sun)
    return replace(
        band,
        unit=unit,
        scale=positive(values[f"{quantity}_MULT_BAND_{key}"]) / divisor,
        offset=finite(values[f"{quantity}_ADD_BAND_{key}"]) / divisor,
    )


def _value(groups: Groups, name: str, default: object = None) -> object:
    return next((values[name] for values in groups.values() if name in values), default)


def read_mtl(file: Path) -> Groups:
    """In any of its three forms."""
    if file.suffix.lower() == ".xml":
        return {x.tag: {y.tag: y.text for y in x} for x in read_xml(file).iter() if len(x)}
    text = read_text(file, MOST_METADATA_BYTES)
    groups: dict[str, dict[str, object]] = {}
    if file.suffix.lower() == ".json":

        def collect(values: dict[str, object]) -> dict[str, object]:
            groups.update({name: x for name, x in values.items() if isinstance(x, dict)})
            return values

        json.loads(text, object_hook=collect)
        return groups
    opened: list[str] = []
    for line in text.splitlines():
        name, _, value = (part.strip().strip('"') for part in line.partition("="))
        if name == "GROUP":
            opened.append(value)
        elif name == "END_GROUP":
            opened.pop()
        elif value:
            groups.setdefault(opened[-1] if opened else "", {})[name] = value
    if opened or not groups:
        raise ValueError("it ends too soon")
    return groups
