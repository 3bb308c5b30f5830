"""The contract of a reader: the pixels, band roles, mask, scale and position of a source."""

import io
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from enum import Enum
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ...errors import ImageError
from ...extras import is_installed
from ...storage.archives import MOST_FILE_BYTES
from ...storage.files import open_binary
from ..geo.positions import Origin, Position, rounded
from ..sources import path_of
from ..spec import Band

if TYPE_CHECKING:  # which needs rasterio
    from ..geo.georeference import Georeference

Mask = NDArray[np.bool_]
Window = tuple[tuple[int, int], tuple[int, int]]  # rows, then columns, each from and to
# Height x width x bands, and where they have no data, with one band for all or one for each.
Block = tuple[NDArray[Any], Mask | None]

_CHUNK_BYTES = 2**20


class Need(Enum):
    COLOURS = "all of it at once, as a colour picture"
    BANDS = "all of it at once, with every band that it has"
    WINDOWS = "a part at a time, with its position"


@dataclass
class OpenRequest:
    source: Any
    need: Need
    resources: ExitStack  # which closes what a reader opens
    opener: Callable[["OpenRequest"], "Reader"]
    is_part: bool = False  # of a source of several files, so that it stands for no others
    _content: bytes | None = None

    def of_part(self, source: object) -> "OpenRequest":
        return OpenRequest(source, Need.WINDOWS, self.resources, self.opener, is_part=True)

    def open_part(self, source: object) -> "Reader":
        return self.opener(self.of_part(source))

    @property
    def content(self) -> bytes:
        """Of the source's file. It is read once, as a pipe has to be."""
        if self._content is None:
            self._content = read_bytes(self.source)
        return self._content


class Reader(ABC):
    """One open source. Its bands are counted from 1."""

    height: int
    width: int
    count: int  # of its bands, alpha among them
    dtype: np.dtype[Any]
    colours: tuple[int, ...] | None = None  # red, green and blue, if it says which they are
    alpha: int | None = None
    palette: NDArray[np.uint8] | None = None  # the RGBA of each value of band 1
    bands: Sequence[Band] | None = None  # what it says of each; None if nothing of any
    numbers: Mapping[int, int] | None = None  # of a product: which band its maker calls B1, B2, ...
    product: str | None = None  # such as "Sentinel-2 L2A", for messages and maps
    date: str | None = None  # of its acquisition, in ISO 8601
    nodata: float | None = None  # if all its bands declare the same; `read` masks it in any case
    may_be_placed = True  # False spares the imports that `georeference` needs
    has_tags = True  # as in `Origin`
    is_ordered = True  # whether anybody chose the order of its bands
    jpeg: bytes | None = None  # its file's content, if `picture` may come smaller

    @classmethod
    @abstractmethod
    def open(cls, request: OpenRequest) -> "Reader | None":
        """None if the source is not of this kind."""

    @abstractmethod
    def read(self, bands: Sequence[int], window: Window, shape: tuple[int, int]) -> Block:
        """The values as they are stored, from the nearest pixels if `shape` is not the window's.

        The mask is the source's own, without `alpha`, which is read as a band.
        """

    def picture(self, least: int | None) -> Image.Image | None:
        """All of it as RGB, if that is quicker than `read` and no pixel lacks data.

        It may come at a half, quarter or eighth of its size, if no side is then below `least`.
        """
        return None

    def clouds(self, window: Window, shape: tuple[int, int]) -> Mask | None:
        """Height x width, where its own mask marks a cloud. None if it has no such mask."""
        return None

    @property
    def scales(self) -> Sequence[tuple[float, float]] | None:
        """Each band's scale and offset, unless all are 1 and 0."""
        scales = [(band.scale or 1, band.offset) for band in self.bands or ()]
        return None if set(scales) <= {(1, 0)} else scales

    @property
    def georeference(self) -> "Georeference":
        from ..geo.georeference import Georeference

        return Georeference()

    @property
    def origin(self) -> Origin:
        if self.may_be_placed and is_installed("pyproj"):
            with suppress(ImageError):  # a map says what is wrong with its georeferencing
                return Origin(self.position_at(self.width / 2, self.height / 2), self.has_tags)
        return Origin(has_tags=self.has_tags)

    def position_at(self, column: float, row: float) -> Position | None:
        if not self.georeference.on_earth:
            return None
        longitude, latitude = self.georeference.degrees(column, row).tolist()
        return None if math.isnan(longitude) else rounded(longitude, latitude)

    @property
    def block_row_bytes(self) -> int:
        """What GDAL must keep decoded, to read it from top to bottom and decode nothing twice."""
        return 0

    @property
    def data_bands(self) -> tuple[int, ...]:
        return tuple(band for band in range(1, self.count + 1) if band != self.alpha)


def shape_of(window: Window) -> tuple[int, int]:
    (top, bottom), (left, right) = window
    return bottom - top, right - left


def nearest(start: int, stop: int, count: int) -> NDArray[np.intp]:
    """The pixels under the centres of `count` equal parts of a range."""
    return start + (2 * np.arange(count) + 1) * (stop - start) // (2 * count)


def read_bytes(source: object) -> bytes:
    """The content of an image file. An open one is read from its start, as Pillow reads it."""
    if (path := path_of(source)) is not None:
        with open_binary(path) as file:
            return _read(file)
    if isinstance(source, np.ndarray):
        return source.tobytes()
    if isinstance(source, (bytes, bytearray, memoryview)):
        return bytes(source)
    if isinstance(source, io.TextIOBase) or getattr(source, "closed", False) is True:
        raise ImageError('The file is closed, or was opened as text. Open it with the mode "rb".')
    if isinstance(source, io.IOBase) or all(hasattr(source, x) for x in ("read", "close")):
        return _read(source)
    raise ImageError(
        f"A {type(source).__name__} is not an image. Pass a path, an image file or its bytes, "
        "a PIL image or an HxWxC array; for several images, call predict_many."
    )


def _read(file: Any) -> bytes:
    if getattr(file, "seekable", bool)():
        file.seek(0, os.SEEK_END)
        _check_size(file.tell())
        file.seek(0)
        return bytes(file.read())
    content = bytearray()
    while chunk := file.read(_CHUNK_BYTES):
        content += chunk
        _check_size(len(content))
    return bytes(content)


def _check_size(size: int) -> None:
    if size > MOST_FILE_BYTES:
        raise ImageError(f"the file has over {MOST_FILE_BYTES:,} bytes. Cut it into tiles.")
