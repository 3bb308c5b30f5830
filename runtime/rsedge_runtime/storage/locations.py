"""Where a scene is stored: in a file, in one for each band, in a variable, or on a web server."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import NamedTuple, TypeAlias

from .. import arguments
from ..errors import ImageError, RsedgeError
from ..redaction import is_url, redact_path

_WEB = re.compile(r"(?:/vsicurl/)?(https?):/+", re.IGNORECASE)
_VARIABLE = re.compile(r'(NETCDF|HDF5):(?:"(.+?)"|((?:[a-z]:)?[^:]+)):/*(.+)', re.IGNORECASE)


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
