"""The forms in which a program can hand over an image."""

import io
import os
import stat
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, BinaryIO, TypeAlias

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ..errors import ImageError
from ..storage.locations import Address, Stack
from ..storage.signatures import CAMERA_RAW_SUFFIXES, SIGNATURES
from .geo.positions import Origin

ImageSource: TypeAlias = str | os.PathLike[str] | bytes | BinaryIO | Image.Image | NDArray[Any]

_LEAST_FILE_BYTES = 24
_UNREAD = Origin()


@dataclass(frozen=True)
class Tile:
    """A scene or a tile that has been read, and is yet to be resized."""

    values: Any  # 8-bit RGB, as an array or a PIL image; or a model's bands, as floats with NaN
    valid: NDArray[np.bool_] | None = None  # None if there is data everywhere
    jpeg: bytes | None = None  # its file's content, if that was decoded smaller than it is
    origin: Origin = _UNREAD
    is_cut: bool = True  # from a larger image, so that it may have more detail than a model knows


def refuse_camera_raw(source: object) -> None:
    """Most are TIFF files, whose first picture is only a thumbnail or the sensor's mosaic."""
    if (path := path_of(source)) and path.lower().endswith(CAMERA_RAW_SUFFIXES):
        raise ImageError(
            "it is a camera's raw file, which rsedge can't develop. Convert it to JPEG or TIFF.",
            path,
        )


def path_of(source: object) -> str | None:
    if isinstance(source, (str, os.PathLike)):
        return os.fspath(source)
    return str(source) if isinstance(source, (Address, Stack)) else None


def is_pixels(source: object) -> bool:
    """Whether it is decoded, as opposed to an image file in one form or another."""
    if isinstance(source, np.ndarray):
        return not _is_encoded(source)
    return isinstance(source, Image.Image)


def can_be_reread(source: object) -> bool:
    """Whether it is, or came from, a file whose header is still there. A pipe's is not."""
    if isinstance(source, (str, os.PathLike)):
        with suppress(OSError, ValueError):  # as for a file in an archive
            mode = os.stat(source).st_mode  # noqa: PTH116  # a Path costs a tenth of a decode
            return stat.S_ISREG(mode) or stat.S_ISDIR(mode)
        return True
    return (
        bool(source.format)
        if isinstance(source, Image.Image)
        else isinstance(source, (bytes, Stack))
    )


def is_one_image(source: object) -> bool:
    """Whether iterating over it would give rows, letters or bytes, and not images."""
    if isinstance(source, np.ndarray):
        return source.ndim < 4 and source.dtype.kind in "uifb"
    whole = (str, bytes, bytearray, memoryview, os.PathLike, Image.Image)
    return isinstance(source, (*whole, io.RawIOBase, io.BufferedIOBase))


def _is_encoded(array: NDArray[Any]) -> bool:
    """Camera libraries give a file's bytes as N, N x 1 or 1 x N. No scene is one pixel wide."""
    if array.dtype != np.uint8 or array.size < _LEAST_FILE_BYTES:
        return False
    if array.size not in array.shape[:2]:
        return False
    # With an axis for its band, it may be a sliver of a raster.
    return array.ndim < 3 or array.flat[:8].tobytes().startswith(SIGNATURES)
