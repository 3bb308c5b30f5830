"""One capture of a camera with a lens for each band, and the tags of its files."""

import datetime
import re
from abc import abstractmethod
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import ClassVar

from PIL import ExifTags

from ....errors import ImageError
from ...spec import Band
from .. import date_in
from ..metadata import files_starting, finite, parsing, positive, tiff_tags
from ..product import Delivery, Layer, Product

# Some makers' models give no absolute units without a picture of a calibration panel.
RELATIVE_RADIANCE = "relative radiance"
RELATIVE_REFLECTANCE = "relative reflectance"

_MOST_XMP_BYTES = 2**20
_ATTRIBUTE = re.compile(r"""\s[\w-]{1,40}:(\w{1,60})\s*=\s*["']([^"'<]*)""")
_ELEMENT = re.compile(r"<(?!rdf:)[\w-]{1,40}:(\w{1,60})>((?:[^<]|</?rdf:[^<>]*>)*)")
_MARKUP = re.compile(r"<[^<>]*>")
_CLOCK_SLACK = (-1, 1)  # seconds, as the lenses write their files one after another


class Tags:
    """A TIFF's own, by Pillow's names, and those of its XMP packet, whatever their namespaces."""

    def __init__(self, file: Path) -> None:
        self.exif = {ExifTags.TAGS.get(tag, ""): value for tag, value in tiff_tags(file).items()}
        self.xmp = read_xmp(self.exif.get("XMLPacket"))

    def numbers(self, name: str) -> list[float]:
        """Of a list in the XMP packet."""
        return [finite(each) for each in self.xmp[name].replace(",", " ").split()]

    @property
    def black_level(self) -> float:
        if stated := self.xmp.get("BlackLevel") or self.xmp.get("BlackCurrent"):
            return finite(stated)
        stored = self.exif.get("BlackLevel", 0)
        levels = stored if isinstance(stored, tuple) else (stored,)
        return sum(map(finite, levels)) / len(levels)

    @property
    def full_scale(self) -> float:
        return 2 ** positive(self.bits)

    @property
    def bits(self) -> object:
        bits = self.exif.get("BitsPerSample")
        return bits[0] if isinstance(bits, tuple) else bits


def read_xmp(packet: object) -> dict[str, str]:
    """By patterns, as not every camera's packet is well-formed XML. A list's items are joined."""
    if isinstance(packet, tuple) and len(packet) == 1:
        packet = packet[0]
    if isinstance(packet, bytes):
        packet = packet[:_MOST_XMP_BYTES].decode(errors="replace")
    text = packet[:_MOST_XMP_BYTES] if isinstance(packet, str) else ""
    # DJI has an ExposureTime in its own attributes, in other units than elsewhere.
    pairs = (*_ELEMENT.findall(text), *_ATTRIBUTE.findall(text))
    values = {name: " ".join(_MARKUP.sub(" ", value).split()) for name, value in pairs}
    return {name: value for name, value in values.items() if value}


class Capture(Delivery):
    """It goes by its first band's file."""

    camera: ClassVar[str]
    # A file's name is `head`, `time`, `tail` and then a `band`, or none for the colour photo.
    pattern: ClassVar[re.Pattern[str]]
    time_format: ClassVar[str | None] = None
    band_names: ClassVar[dict[str, str]] = {}  # for files that have lost their tags

    def __init__(self, file: Path, name: re.Match[str]) -> None:
        self._bands: dict[str, Path] = {}
        for stem in self._stems(name):
            for each in files_starting(file.parent, stem):
                other = self.pattern.fullmatch(each.name)
                if other is None or next(self._stems(other)) != stem:
                    continue
                if other["band"]:
                    self._bands.setdefault(other["band"].upper(), each)
                else:
                    self.photo = self.photo or each
        self._keys = {self._bands[key]: key for key in sorted(self._bands, key=_in_order)}
        self.files = self._keys.keys()
        self.side_files = ()
        self.anchor = next(iter(self.files)) if len(self.files) > 1 else None

    @classmethod
    def of(cls, file: Path) -> Delivery | None:
        name = cls.pattern.fullmatch(file.name)
        if name is None or not name["band"]:
            return None
        tags = Tags(file)
        if tags.exif.get("SamplesPerPixel", 1) != 1:
            return None
        capture = cls(file, name)
        return capture if "BandName" in tags.xmp or capture.is_known_by_names(tags) else None

    def is_known_by_names(self, _tags: Tags) -> bool:
        """Whether it is a capture for certain, though a file has no XMP packet."""
        return bool(self.band_names)

    @abstractmethod
    def calibrated(self, band: Band, tags: Tags) -> Band:
        """With the scale and offset of its maker's model, if the file has what that needs."""

    def is_band(self, file: Path) -> bool:
        return True

    def band_files(self, among: Collection[Path]) -> list[Path]:
        return [file for file in self.files if file in among]

    def describe(self, files: Sequence[Path]) -> Product:
        tags = [Tags(file) for file in files]
        ids = {each.xmp.get("CaptureId") or each.xmp.get("CaptureUUID") for each in tags}
        if len(ids - {None}) > 1:
            raise ImageError(
                "its bands' files are of different captures, by their tags. Keep each flight's "
                "files in a folder of their own."
            )
        layers = [self._layer(*pair) for pair in zip(files, tags, strict=True)]
        if [layer.number for layer in layers] == list(range(1, len(layers) + 1)):
            layers = [replace(layer, number=None) for layer in layers]  # positions say it all
        taken = tags[0].exif.get("DateTimeOriginal")
        return Product(
            name=self.camera,
            date=date_in(f"{taken} {files[0].name}"),
            layers=layers,
            is_registered=False,
        )

    def _layer(self, file: Path, tags: Tags) -> Layer:
        key = self._keys[file]
        with parsing(file):
            wavelength = tags.xmp.get("CentralWavelength")
            band = Band(
                name=tags.xmp.get("BandName") or self.band_names.get(key),
                wavelength=(finite(wavelength) or None) if wavelength else None,
            )
            band = self.calibrated(band, tags)
        return Layer(file=file, band=band, number=int(key) if key.isdecimal() else None)

    def _stems(self, name: re.Match[str]) -> Iterator[str]:
        """Its own first."""
        yield f"{name['head']}{name['time']}{name['tail']}"
        if self.time_format and name["time"]:
            with suppress(ValueError, OverflowError):
                time = datetime.datetime.strptime(name["time"], self.time_format)
                for seconds in _CLOCK_SLACK:
                    near = time + datetime.timedelta(seconds=seconds)
                    yield f"{name['head']}{near.strftime(self.time_format)}{name['tail']}"


def _in_order(key: str) -> tuple[int, str]:
    return int(key) if key.isdecimal() else 0, key


def with_gain(band: Band, unit: str, gain: float, black_level: float) -> Band:
    return replace(band, unit=unit, scale=positive(gain), offset=-gain * black_level)
