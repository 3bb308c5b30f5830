"""Places on the Earth, and the quick look at whether an image may state one."""

import io
import math
import os
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from enum import Enum
from pathlib import Path
from typing import BinaryIO, Literal

from PIL import Image

from ...errors import RsedgeError
from ...extras import is_installed
from ...storage.archives import open_archive, split_at_archive
from ...storage.files import open_binary
from ..failures import image_errors
from ..readers import open_reader
from ..readers.base import Need, Reader
from ..readers.jpeg import PRJ_SUFFIXES
from ..sources import TIFF_SIGNATURES, Stack

Located = Literal["ground", "camera"]

_DECIMALS = 8  # of a degree, which is a millimetre
_MEAN_RADIUS = 6_371_009.0
_JPEG = b"\xff\xd8"
_APP1 = 0xE1  # the segment of EXIF, and of XMP
_LAST_METADATA = (0xC0, 0xC1, 0xC2, 0xDA)  # a frame's header, or its scan
_MOST_SEGMENTS = 256
# EXIF's pointer to its GPS tags, in both byte orders; and what XMP has with a position or a height.
_TELLTALES = (b"\x88\x25\0\x04", b"\x25\x88\x04\0", b"\x88\x25\0\x0d", b"\x25\x88\x0d\0", b"titude")
_PLAIN_FORMATS = ("PNG", "WEBP", "BMP", "GIF", "AVIF")
_GEOTIFF_TAGS = (33922, 34264, 34735)
_TIFF_TAGS = (34853, 700)  # of GPS, and of XMP


@dataclass(frozen=True)
class Position:
    """A place on the Earth, in WGS 84.

    Attributes:
        longitude: In degrees east.
        latitude: In degrees north.
    """

    longitude: float
    latitude: float


@dataclass(frozen=True)
class Place:
    """Where a result lies."""

    position: Position
    located: Located


class Hint(Enum):
    """Where an image's position may be found."""

    NOWHERE = "it is only pixels, or can't be read twice"
    NO_TAGS = "it is a file with neither georeferencing nor a drone's tags"
    TAGS = "in a photo's tags"
    ANYWHERE = "in its georeferencing, or else in its tags"


def checked_position(longitude: float, latitude: float) -> Position | None:
    """A receiver without a fix writes zeros."""
    on_earth = abs(longitude) <= 180 and abs(latitude) <= 90  # which NaN is not
    return Position(longitude, latitude) if on_earth and (longitude or latitude) else None


def distance(first: Position, second: Position) -> float:
    """In metres, on a sphere, which is within 0.5%."""
    north = math.radians(second.latitude - first.latitude)
    east = math.radians(second.longitude - first.longitude)
    rings = math.cos(math.radians(first.latitude)) * math.cos(math.radians(second.latitude))
    half_chord = math.sqrt(math.sin(north / 2) ** 2 + rings * math.sin(east / 2) ** 2)
    return 2 * _MEAN_RADIUS * math.asin(min(half_chord, 1))


def hint_of(source: object) -> Hint:
    """It costs a hundredth of a small JPEG's classification."""
    if isinstance(source, Image.Image):
        return Hint.TAGS if source.format else Hint.NOWHERE
    if isinstance(source, Stack):
        return Hint.ANYWHERE
    if isinstance(source, bytes):
        return _hint_in(io.BytesIO(source))
    if not isinstance(source, (str, os.PathLike)):
        return Hint.NOWHERE
    path = os.fsdecode(source)
    with suppress(OSError, ValueError, RsedgeError):
        if os.path.isfile(path):  # noqa: PTH113  # a Path for every image costs a tenth of a decode
            if not any(os.access(side, os.F_OK) for side in _side_files(path)):
                with open_binary(path) as file:
                    return _hint_in(file)
        elif (found := split_at_archive(Path(path))) is not None:
            archive = open_archive(found[0])
            name = found[1]
            if name in archive.members and archive.members.keys().isdisjoint(_side_files(name)):
                return _hint_in(io.BytesIO(archive.read(name)))
        elif os.access(path, os.F_OK) and not Path(path).is_dir():
            return Hint.NOWHERE  # a pipe can be read only once
    return Hint.ANYWHERE


def _side_files(path: str) -> tuple[str, ...]:
    """Those that can give a plain picture a coordinate system."""
    stem = os.path.splitext(path)[0]  # noqa: PTH122
    return f"{path}.aux.xml", *(stem + suffix for suffix in PRJ_SUFFIXES)


def _hint_in(file: BinaryIO) -> Hint:
    start = file.read(len(TIFF_SIGNATURES[0]))
    file.seek(0)
    if start.startswith(_JPEG):
        return _hint_in_jpeg(file)
    try:
        if start in TIFF_SIGNATURES:
            return _hint_in_tiff(file)
        image = Image.open(file)
    except Exception:  # it is GDAL's, or damaged
        return Hint.ANYWHERE
    if image.format not in _PLAIN_FORMATS:
        return Hint.ANYWHERE
    return Hint.TAGS if "exif" in image.info or "xmp" in image.info else Hint.NO_TAGS


def _hint_in_tiff(file: BinaryIO) -> Hint:
    """From its directory alone, as Pillow opens no image of many bands."""
    from PIL.TiffImagePlugin import ImageFileDirectory_v2

    header = file.read(8)
    if b"+" in header[2:4]:  # BigTIFF
        return Hint.ANYWHERE
    tags = ImageFileDirectory_v2(header)
    file.seek(tags.next)
    tags.load(file)
    if any(tag in tags for tag in _GEOTIFF_TAGS):
        return Hint.ANYWHERE
    return Hint.TAGS if any(tag in tags for tag in _TIFF_TAGS) else Hint.NO_TAGS


def _hint_in_jpeg(file: BinaryIO) -> Hint:
    file.seek(len(_JPEG))
    for _ in range(_MOST_SEGMENTS):
        head = file.read(4)
        if len(head) < 4 or head[1] in _LAST_METADATA:
            return Hint.NO_TAGS
        length = int.from_bytes(head[2:], "big") - 2
        if head[0] != 0xFF or head[1] == 0xFF or length < 0:  # padding, which Pillow can skip
            break
        if head[1] != _APP1:
            file.seek(length, os.SEEK_CUR)
        elif any(map(file.read(length).__contains__, _TELLTALES)):
            break
    return Hint.TAGS


def raster_position(source: object) -> Position | None:
    """Of its centre. None unless it is georeferenced, and the geo extra is there to say so."""
    if not (is_installed("rasterio") and is_installed("pyproj")):
        return None
    with suppress(RsedgeError), image_errors(source), ExitStack() as resources:
        raster = open_reader(*as_raster(source), resources)
        return position_at(raster, raster.width / 2, raster.height / 2)
    return None


def as_raster(source: object) -> tuple[object, Need]:
    """How to open it with its georeferencing. Only a file can be read by windows."""
    if isinstance(source, bytes):
        return source, Need.BANDS
    return Path(source) if isinstance(source, (str, os.PathLike)) else source, Need.WINDOWS


def position_at(raster: Reader, column: float, row: float) -> Position | None:
    if not raster.georeference.on_earth:
        return None
    longitude, latitude = raster.georeference.degrees(column, row).tolist()
    return None if math.isnan(longitude) else rounded(longitude, latitude)


def rounded(longitude: float, latitude: float) -> Position:
    return Position(round(longitude, _DECIMALS), round(latitude, _DECIMALS))
