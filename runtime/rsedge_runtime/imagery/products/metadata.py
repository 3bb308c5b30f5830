"""What all makers' readers need: a file's neighbours, XML, a TIFF's tags, and numbers."""

import math
import os
import time
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING

from PIL import ExifTags, Image

from ...errors import ImageError, RsedgeError, first_line
from ...storage.archives import open_archive, split_at_archive
from ...storage.files import holder_of, open_binary
from ...storage.signatures import TIFF_SIGNATURES
from ...storage.tables import read_text

if TYPE_CHECKING:  # most images need no XML
    from xml.etree.ElementTree import Element

MOST_METADATA_BYTES = 20 * 10**6  # only Sentinel-2's outlines of clouds come to a megabyte
_CLOCK_STEP_SECONDS = 2  # of FAT, the coarsest


def files_starting(folder: Path, prefix: str) -> list[Path]:
    """Those in the folder itself, by name. A flight has thousands, so its listing is kept."""
    try:
        changed = holder_of(folder).stat().st_mtime
        is_settled = abs(time.time() - changed) > _CLOCK_STEP_SECONDS
        names = _names_in(folder, changed) if is_settled else _names_in.__wrapped__(folder, changed)
    except OSError:
        return []
    rest = names[bisect_left(names, prefix) :]
    return [folder / name for name in takewhile(lambda x: x.startswith(prefix), rest)]


@lru_cache(maxsize=16)
def _names_in(folder: Path, _changed: float) -> list[str]:
    if folder.is_dir() or (found := split_at_archive(folder)) is None:
        with os.scandir(folder) as entries:
            return sorted(entry.name for entry in entries if not entry.is_dir())
    archive, inner = found
    names = (name[len(inner) :].lstrip("/") for name in open_archive(archive).below(inner))
    return [name for name in names if "/" not in name]


@contextmanager
def parsing(file: Path) -> Iterator[None]:
    """A value that is missing or makes no sense becomes an error that names the file."""
    try:
        yield
    except (ArithmeticError, LookupError, RecursionError, ValueError) as error:
        cause = f"it lacks {error.args[0]}" if isinstance(error, KeyError) else first_line(error)
        raise ImageError(
            f"its metadata in {file.name} is damaged ({cause}). Copy or download that again."
        ) from error


def read_xml(file: Path) -> "Element":
    """With no namespaces in the tags, as makers change those with every version."""
    from xml.etree.ElementTree import TreeBuilder
    from xml.parsers import expat

    def refuse_entities(*_declaration: object) -> None:
        raise ValueError("it declares entities")

    builder = TreeBuilder()
    parser = expat.ParserCreate()
    parser.StartElementHandler = lambda tag, named: builder.start(tag.rpartition(":")[2], named)
    parser.EndElementHandler = lambda tag: builder.end(tag.rpartition(":")[2])
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = refuse_entities
    try:
        parser.Parse(read_text(file, MOST_METADATA_BYTES).lstrip(), True)
    except expat.ExpatError as error:
        raise ValueError(str(error)) from error
    return builder.close()


def text_in(element: "Element", *tags: str) -> str:
    """Of the first of these tags that it has, at any depth."""
    for tag in tags:
        if (text := element.findtext(f".//{tag}")) is not None:
            return text.strip()
    raise KeyError(tags[0])


def finite(text: object) -> float:
    value = float(str(text))
    if not math.isfinite(value):
        raise ValueError(f"{text} is not a number")
    return value


def positive(text: object) -> float:
    if (value := finite(text)) <= 0:
        raise ValueError(f"{text} is not positive")
    return value


def tiff_tags(file: Path) -> dict[int, object]:
    """With its EXIF tags, and without a look at its pixels. Empty if it is no readable TIFF."""
    tags: dict[int, object] = {}
    with suppress(Exception), open_binary(file) as content:  # damage raises nearly every type
        if content.read(4) in TIFF_SIGNATURES:
            content.seek(0)
            exif = Image.Exif()
            exif.load_from_fp(content)
            tags |= exif
            tags |= exif.get_ifd(ExifTags.IFD.Exif)
    return tags


def band_count(file: Path) -> int | None:
    """Of a TIFF or JPEG 2000 file, by its header and without GDAL."""
    if tags := tiff_tags(file):
        count = tags.get(ExifTags.Base.SamplesPerPixel, 1)
        return count if isinstance(count, int) else None
    with suppress(OSError, RsedgeError), open_binary(file) as content:
        _, mark, header = content.read(512).partition(b"ihdr")
        return int.from_bytes(header[8:10], "big") if mark else None
    return None
