"""JPEG files, and the short way to a plain one, which is what most programs classify.

`read_plain_jpeg` gives the very picture that `open_image` would, without asking each reader in
turn. Whatever is unusual about a file leaves it to them.
"""

import io
import math
import os
import stat
import struct
from pathlib import Path
from typing import Any

from PIL import ExifTags, Image

from ...storage.archives import MOST_FILE_BYTES, open_archive, split_at_archive
from ..failures import MOST_PIXELS
from ..geo.positions import NOWHERE, Origin
from ..sources import Tile

JPEG_FORMATS = ("JPEG", "MPO")  # as Pillow names them
SIDE_FILES = (".aux.xml", ".msk")  # in which GDAL keeps a nodata value, a scale or a mask
PRJ_SUFFIXES = (".prj", ".PRJ")  # in place of its own. With a world file, they georeference it.

_SUFFIXES = (".jpg", ".jpeg")
_TURNED = range(2, 9)  # the EXIF orientations that are not upright
_START_OF_IMAGE = b"\xff\xd8"
_START_OF_SCAN = b"\xff\xda"
_FRAME_HEADERS = (b"\xff\xc0", b"\xff\xc2")  # baseline and progressive
# JFIF, ICC, a comment, quantisation and Huffman tables, and the restart interval.
_NEUTRAL_SEGMENTS = frozenset(bytes([0xFF, each]) for each in b"\xe0\xe2\xfe\xdb\xc4\xdd")
_MOST_SEGMENTS = 32
# EXIF's pointer to its GPS tags, in both byte orders; and what XMP has with a position or a height.
_TELLTALES = (b"\x88\x25\0\x04", b"\x25\x88\x04\0", b"\x88\x25\0\x0d", b"\x25\x88\x0d\0", b"titude")


def read_plain_jpeg(path: str, least: int | None) -> Tile | None:
    """As upright RGB, or None unless it is a JPEG file with no mask or side file.

    It may come at a half, quarter or eighth of its size, if no side is then below `least`.
    """
    content = _plain_content(path)
    if content is None or has_appended_mask(content):
        return None
    return _decoded_directly(content, least) or _decoded_by_plugin(content, least)


def _decoded_directly(content: bytes, least: int | None) -> Tile | None:
    """By Pillow's decoder alone. Its Python parses every table, in 0.05 ms that hold the GIL.

    That is a seventh of the time for a scene of 256 px, and over a third at 64 px.
    """
    size = untagged_size(content)
    if size is None or not 0 < size[0] * size[1] <= MOST_PIXELS:
        return None
    scale = next((each for each in (8, 4, 2) if least and min(size) >= each * least), 1)
    reduced = math.ceil(size[0] / scale), math.ceil(size[1] / scale)
    try:
        picture = Image.frombytes("RGB", reduced, content, "jpeg", "RGB", "", scale)
    except (OSError, ValueError):  # the plugin says what is wrong
        return None
    return Tile(picture, jpeg=None if scale == 1 else content, origin=NOWHERE)


def untagged_size(content: bytes) -> tuple[int, int] | None:
    """Of an 8-bit colour JPEG that says nothing of its orientation or its colour space."""
    size = None
    start = len(_START_OF_IMAGE)
    for _ in range(_MOST_SEGMENTS if content.startswith(_START_OF_IMAGE) else 0):
        marker = content[start : start + 2]
        if marker == _START_OF_SCAN:
            return size
        if marker in _FRAME_HEADERS and size is None and start + 10 < len(content):
            bits, height, width, bands = struct.unpack_from(">BHHB", content, start + 4)
            if (bits, bands) != (8, 3):
                return None
            size = width, height
        elif marker not in _NEUTRAL_SEGMENTS:
            return None
        start += 2 + int.from_bytes(content[start + 2 : start + 4], "big")
    return None


def _decoded_by_plugin(content: bytes, least: int | None) -> Tile | None:
    from PIL import ImageOps
    from PIL.JpegImagePlugin import JpegImageFile  # `Image.open` would import four more formats

    try:
        file = JpegImageFile(io.BytesIO(content))
    except (SyntaxError, ValueError):
        return None
    file.decodermaxblock = len(content)  # one call of the decoder, and one wait for the GIL
    picture: Image.Image = file
    if picture.width * picture.height > MOST_PIXELS:
        return None
    needs_turning = is_turned(picture)
    full_size = picture.size
    if least is not None:
        picture.draft(None, (least, least))
    picture.load()
    is_whole = picture.size == full_size
    if needs_turning:
        picture = ImageOps.exif_transpose(picture)
    if picture.mode != "RGB":
        picture = picture.convert("RGB")
    origin = Origin(has_tags=has_position_tags(file))
    return Tile(picture, jpeg=None if is_whole else content, origin=origin)


def has_position_tags(jpeg: Any) -> bool:
    """Whether its EXIF or XMP, which Pillow has put aside, may hold a position or a height."""
    segments = (data for name, data in jpeg.applist if name == "APP1")
    return any(telltale in data for data in segments for telltale in _TELLTALES)


def is_turned(image: Image.Image) -> bool:
    return image.getexif().get(ExifTags.Base.Orientation, 1) in _TURNED


def has_appended_mask(content: bytes) -> bool:
    """GDAL puts one after a JPEG's end, and then the JPEG's length."""
    length = int.from_bytes(content[-4:], "little")
    return 4 < length < len(content) - 4 and content[length - 2 : length + 1] == b"\xff\xd9\x78"


def _side_files(path: str) -> list[str]:
    stem = path.rpartition(".")[0]
    return [path + ending for ending in SIDE_FILES] + [stem + suffix for suffix in PRJ_SUFFIXES]


def _plain_content(path: str) -> bytes | None:
    if not path.lower().endswith(_SUFFIXES):
        return None
    try:
        status = os.stat(path)  # noqa: PTH116  # a Path for every image costs a tenth of a decode
    except (FileNotFoundError, NotADirectoryError):
        return _plain_member(Path(path))
    except (OSError, ValueError):
        return None
    if not stat.S_ISREG(status.st_mode) or status.st_size > MOST_FILE_BYTES:
        return None  # a pipe can be read only once
    if any(os.access(side, os.F_OK) for side in _side_files(path)):
        return None
    with open(path, "rb", buffering=0) as file:  # noqa: PTH123
        return file.read()


def _plain_member(path: Path) -> bytes | None:
    if (found := split_at_archive(path)) is None:
        return None
    archive = open_archive(found[0])
    name = found[1]
    if name not in archive.members or any(side in archive.members for side in _side_files(name)):
        return None
    return archive.read(name)
