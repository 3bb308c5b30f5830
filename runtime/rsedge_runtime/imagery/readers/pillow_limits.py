"""What Pillow opens without a word, and would misread."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from ...extras import is_installed
from ...storage.archives import ARCHIVE_SUFFIXES
from ...storage.files import is_file, open_binary
from .base import Need
from .jpeg import JPEG_FORMATS, PRJ_SUFFIXES, has_appended_mask, has_position_tags

GEO_KEYS = 34735
PHOTO_TAGS = frozenset({34853, 700})  # of a TIFF's GPS, and of its XMP

_SUBFILE_TYPE = 254
_BITS_PER_SAMPLE = 258
_ORIENTATION = 274
_SAMPLES_PER_PIXEL = 277
_STRIP_OFFSETS = 273
_TILE_OFFSETS = 324
_EXTRA_SAMPLES = 338
_SAMPLE_FORMAT = 339
_GDAL_METADATA = 42112
_GDAL_NODATA = 42113
_IS_MASK = 4
_LOSSLESS = ("raw", "packbits", "tiff_lzw", "tiff_adobe_deflate", "tiff_deflate")
_LOSSY = ("jpeg", "tiff_jpeg", "group3", "group4", "tiff_ccitt")
# In GDAL's XML: a scale, an offset, a band's colour or a nodata value.
_GDAL_FACTS = re.compile(
    r'role="(scale|offset|colorinterp)"|<(Scale|Offset|ColorInterp|NoDataValue)\b|NODATA_VALUES'
)
_BAND_NAMES = re.compile(r'role="description"|<Description\b')
_BLUE_FIRST = re.compile(r'sample="0" role="description">[^<]*(blue|nir|B0?2)', re.IGNORECASE)
_IN_ARCHIVE = re.compile(rf"({'|'.join(map(re.escape, ARCHIVE_SUFFIXES))})[/\\]", re.IGNORECASE)
_MOST_XML_BYTES = 10**7
_MOST_PAGES = 64


def misreads(image: Image.Image, content: bytes, need: Need) -> bool:
    if image.format in JPEG_FORMATS:
        return has_appended_mask(content)
    has_gdal = image.format in ("JPEG2000", "TIFF") and is_installed("rasterio")  # slow to ask
    if image.format == "JPEG2000" and has_gdal:  # Pillow can't decode all that GDAL writes
        return True
    return is_deep(image) or (image.format == "TIFF" and _misreads_tiff(image, need, has_gdal))


def side_file_matters(path: str) -> bool:
    """Whether GDAL keeps a mask, or facts about the pixels, beside the file."""
    if _is_there(f"{path}.msk"):
        return True
    if not _is_there(f"{path}.aux.xml"):
        return False
    with open_binary(Path(f"{path}.aux.xml")) as file:
        text = file.read(_MOST_XML_BYTES).decode(errors="replace")
    return bool(_GDAL_FACTS.search(text) or (_BAND_NAMES.search(text) and is_installed("rasterio")))


def is_placed_beside(path: str) -> bool:
    """Whether a file beside it may give its coordinate system, or a GeoTIFF its corner."""
    stem = os.path.splitext(path)[0]  # noqa: PTH122
    sides = f"{path}.aux.xml", *(stem + suffix for suffix in (*PRJ_SUFFIXES, ".tfw"))
    return any(map(_is_there, sides))


def has_tags(image: Any) -> bool:
    """As `Origin.has_tags`, of an image that was just opened."""
    if image.format in JPEG_FORMATS:
        return has_position_tags(image)
    if image.format == "TIFF":
        return not PHOTO_TAGS.isdisjoint(image.tag_v2)
    return "exif" in image.info or "xmp" in image.info


def is_geotiff(image: Any) -> bool:
    return bool(image.format == "TIFF" and GEO_KEYS in image.tag_v2)


def _is_there(path: str) -> bool:
    """It is asked of every image, and raises nothing to be caught."""
    return is_file(Path(path)) if _IN_ARCHIVE.search(path) else os.access(path, os.F_OK)


def is_deep(image: Image.Image) -> bool:
    """Pillow cuts 16-bit colour to its high byte and calls it RGB, so the mode doesn't tell."""
    if image.mode.startswith(("I", "F")):
        return True
    if image.format == "TIFF":
        return bool(np.max(_tiff_tags(image).get(_BITS_PER_SAMPLE, 8)) > 8)
    tiles = getattr(image, "tile", None) or ()
    if image.format == "PNG":
        return any(";16" in str(tile[3]) for tile in tiles)
    if image.format == "PPM":
        return any(isinstance(top := tile[3][-1], int) and top > 255 for tile in tiles)
    if image.format == "JPEG2000" and (file := getattr(image, "fp", None)):
        file.seek(0)
        header = file.read(65536)
        size_marker = header.find(b"\xff\x4f\xff\x51")  # its byte 42 is the first band's depth - 1
        return bool(size_marker >= 0 and header[size_marker + 42] & 0x7F >= 8)
    return False


def has_lost_bands(image: Image.Image) -> bool:
    if image.format != "TIFF":
        return False
    tags = _tiff_tags(image)
    unspecified = 0 in np.atleast_1d(tags.get(_EXTRA_SAMPLES, ()))
    return bool(unspecified or tags.get(_SAMPLES_PER_PIXEL, 1) > len(image.getbands()))


def _tiff_tags(image: Image.Image) -> Any:
    """`getexif` parses them again, which only an image that was pickled needs."""
    return getattr(image, "tag_v2", None) or image.getexif()


def _misreads_tiff(image: Any, need: Need, has_gdal: bool) -> bool:
    tags = image.tag_v2
    compression = image.info.get("compression")
    metadata = str(tags.get(_GDAL_METADATA, ""))
    if (
        compression not in _LOSSLESS + _LOSSY
        or image.mode == "LAB"
        or set(tags.get(_SAMPLE_FORMAT, ())) - {1}
        or 0 in tags.get(_TILE_OFFSETS, tags.get(_STRIP_OFFSETS, ()))  # a sparse file
        or _GDAL_FACTS.search(metadata)
        or (_BAND_NAMES if has_gdal else _BLUE_FIRST).search(metadata)
        or (GEO_KEYS in tags and tags.get(_ORIENTATION, 1) != 1)
    ):
        return True
    if has_lost_bands(image) and (has_gdal or need is Need.BANDS or len(image.getbands()) < 3):
        return True
    nodata = tags.get(_GDAL_NODATA)
    # Pillow's answer would do for these, but only GDAL's is that of a map.
    if has_gdal and (nodata is not None or compression in _LOSSY or image.mode == "P"):
        return True
    return _has_mask(image) or (nodata is not None and _holds(image, float(nodata)))


def _has_mask(image: Any) -> bool:
    """GDAL stores one as a page of its own, of a kind that Pillow can't turn to."""
    page = type(image.tag_v2)(prefix=image.tag_v2.prefix)
    offset = image.tag_v2.next
    page._bigtiff = image.tag_v2._bigtiff
    for _ in range(_MOST_PAGES):
        if not offset:
            break
        image.fp.seek(offset)
        page.next = 0
        page.load(image.fp)
        if page.get(_SUBFILE_TYPE, 0) & _IS_MASK:
            return True
        offset = page.next
    return False


def _holds(image: Image.Image, nodata: float) -> bool:
    return bool((np.atleast_3d(np.asarray(image))[:, :, :3] == nodata).all(axis=2).any())
