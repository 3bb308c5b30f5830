"""The forms in which a program can hand over an image."""

import io
import os
import re
import stat
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Any, BinaryIO, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from .. import arguments
from ..errors import ImageError, RsedgeError
from ..redaction import is_url, redact_path
from .geo.positions import Origin

ImageSource: TypeAlias = str | os.PathLike[str] | bytes | BinaryIO | Image.Image | NDArray[Any]

TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# And those of JPEG, PNG, WebP and JPEG 2000.
SIGNATURES = (*TIFF_SIGNATURES, b"\xff\xd8\xff", b"\x89PNG", b"RIFF", b"\0\0\0\x0cjP")
CAMERA_RAW_SUFFIXES = tuple(
    f".{each}"
    for each in "dng cr2 cr3 nef arw raf orf rw2 pef srw iiq 3fr".split()  # noqa: SIM905
)
_WEB = re.compile(r"(?:/vsicurl/)?(https?):/+", re.IGNORECASE)
_VARIABLE = re.compile(r'(NETCDF|HDF5):(?:"(.+?)"|((?:[a-z]:)?[^:]+)):/*(.+)', re.IGNORECASE)
_LEAST_FILE_BYTES = 24
_UNREAD = Origin()


@dataclass(frozen=True, repr=False)
class Address:
    """A raster on a web server. Only `url` has the password or the token that it may need."""

    url: str

    def __str__(self) -> str:
        return redact_path(self.url)

    def __repr__(self) -> str:
        return f"Address({str(self)!r})"


@dataclass(frozen=True)
class Stack:
    """The bands of one scene, a file for each. It goes by the name of the first."""

    files: tuple[Path | Address, ...]
    is_ordered: bool = field(default=True, repr=False)  # False for files that were only found

    def __str__(self) -> str:
        return redact_path(str(self.files[0]))


class Variable(NamedTuple):
    """One raster in a netCDF or HDF5 file."""

    driver: str
    file: Path
    name: str

    @property
    def path(self) -> Path:
        """In GDAL's notation, which passes wherever a file's path does."""
        file = f'"{self.file}"' if ":" in str(self.file)[2:] else self.file
        return Path(f"{self.driver}:{file}:{self.name}")


@dataclass(frozen=True)
class Tile:
    """A scene or a tile that has been read, and is yet to be resized."""

    values: Any  # 8-bit RGB, as an array or a PIL image; or a model's bands, as floats with NaN
    valid: NDArray[np.bool_] | None = None  # None if there is data everywhere
    jpeg: bytes | None = None  # its file's content, if that was decoded smaller than it is
    origin: Origin = _UNREAD
    is_cut: bool = True  # from a larger image, so that it may have more detail than a model knows


Location: TypeAlias = Path | Address | Stack


def location(name: str, value: object) -> Path | Address:
    """An argument that names a raster to map. `Path` leaves one slash of an address's two."""
    if variable := variable_of(value):
        return variable.path
    typed = value.as_posix() if isinstance(value, PurePath) else value
    if not isinstance(typed, str) or not is_url(typed):
        return arguments.path(name, value)
    if (found := _WEB.match(typed)) is None:
        raise RsedgeError(
            f"{redact_path(typed)} is not a web server's address. Give the https:// address of a "
            "GeoTIFF, or download the file."
        )
    return Address(f"{found[1].lower()}://{typed[found.end() :]}")


def variable_of(source: object) -> Variable | None:
    """Of a name such as NETCDF:scene.nc:red, or HDF5:"scene.h5"://bands/red."""
    found = _VARIABLE.fullmatch(str(source)) if isinstance(source, (str, PurePath)) else None
    return found and Variable(found[1].upper(), Path(found[2] or found[3]), found[4])


def stacked(files: Sequence[Path | Address]) -> Location:
    """One file is a scene already, and so is a folder of bands."""
    if not files:
        raise RsedgeError("`stack` needs the files of a scene's bands, and none is given.")
    return files[0] if len(files) == 1 else Stack(tuple(files))


def refuse_url(source: object) -> None:
    """Before it is looked for on the disk, whose errors would quote all of it."""
    if isinstance(source, (str, os.PathLike)) and is_url(path := os.fsdecode(source)):
        raise ImageError("URLs are read only by `rsedge map`. Download the file first.", path)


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
