"""What an image says of its place, from its header, for those who must know before it is read."""

import io
import os
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import BinaryIO

from PIL import Image

from ...errors import RsedgeError
from ...extras import is_installed
from ...storage.files import open_binary
from ...storage.signatures import TIFF_SIGNATURES
from ..failures import image_errors
from ..readers import open_reader
from ..readers.base import Need
from ..readers.jpeg import untagged_size
from ..readers.pillow_limits import GEO_KEYS, PHOTO_TAGS, has_tags, is_placed_beside
from ..sources import can_be_reread
from .positions import NOWHERE, Origin

_HEADER_BYTES = 2048  # a JPEG's tables take a third of that
_PLAIN_FORMATS = ("JPEG", "MPO", "PNG", "WEBP", "BMP", "GIF", "AVIF")


def peek_origin(source: object) -> Origin:
    """As `Reader.origin`. For a small JPEG file, it costs a hundredth of the classification."""
    if not can_be_reread(source):
        return NOWHERE
    if isinstance(source, Image.Image):
        return Origin()
    with suppress(Exception):  # it is GDAL's, or whoever decodes it says what is wrong
        if (origin := _of_picture(source)) is not None:
            return origin
    if is_installed("rasterio"):
        with suppress(RsedgeError), image_errors(source), ExitStack() as resources:
            return open_reader(*as_raster(source), resources).origin
    return Origin()


def as_raster(source: object) -> tuple[object, Need]:
    """How to open it with its georeferencing. Only a file can be read by windows."""
    if isinstance(source, bytes):
        return source, Need.BANDS
    return Path(source) if isinstance(source, (str, os.PathLike)) else source, Need.WINDOWS


def _of_picture(source: object) -> Origin | None:
    """None if it may be georeferenced."""
    if isinstance(source, bytes):
        return _of_header(io.BytesIO(source))
    if isinstance(source, (str, os.PathLike)) and not is_placed_beside(path := os.fsdecode(source)):
        with open_binary(path) as file:
            return _of_header(file)
    return None


def _of_header(file: BinaryIO) -> Origin | None:
    header = file.read(_HEADER_BYTES)
    if untagged_size(header):
        return NOWHERE
    file.seek(0)
    if header.startswith(TIFF_SIGNATURES):  # by its directory, as Pillow opens few kinds
        tags = Image.Exif()
        tags.load_from_fp(file)
        return None if GEO_KEYS in tags else Origin(has_tags=not PHOTO_TAGS.isdisjoint(tags))
    image = Image.open(file)
    return Origin(has_tags=has_tags(image)) if image.format in _PLAIN_FORMATS else None
