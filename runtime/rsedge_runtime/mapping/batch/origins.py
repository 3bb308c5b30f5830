"""What a raster is made of, so that it is never replaced and a change in it is noticed."""

import hashlib
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ...imagery.finding import scene_files
from ...imagery.readers.gdal_access import open_dataset
from ...imagery.readers.servers import probe
from ...storage.files import holder_of, is_file
from ...storage.locations import Address, Location, Stack

_CACHES = (".aux.xml", ".aux", ".ovr", ".rrd")  # which a GIS writes when it only looks


@dataclass(frozen=True)
class Header:
    """What GDAL says of a file."""

    files: tuple[Path, ...]  # itself, its side files, and a VRT's sources
    metadata: str  # what a side file can change
    is_grey: bool
    footprint: tuple[object, ...] | None


def read_header(path: Path) -> Header | None:
    """None if it is no raster."""
    with suppress(Exception):  # GDAL's errors have no public base
        if not is_file(path):
            return None
        with open_dataset(path) as x:
            names = (re.sub(r"^/vsi(zip|tar)/", "", name) for name in x.files)
            files = [*map(Path, names), *filter(is_file, [path.with_suffix(".prj")])]
            roles = [role.name for role in x.colorinterp]
            crs = x.crs and x.crs.to_proj4()
            metadata = f"{x.transform[:6]} {crs} {x.nodatavals} {x.scales} {x.offsets} {roles}"
            footprint = None if x.transform.is_identity else (crs, *(f"{n:.9g}" for n in x.bounds))
            return Header(
                files=tuple(files),
                metadata=metadata,
                is_grey=len(roles) == 1 and roles != ["palette"],
                footprint=footprint,
            )
    return None


def parts_of(raster: Location) -> tuple[Path | Address, ...]:
    """With a product's metadata and mask."""
    parts: list[Path | Address] = []
    for each in raster.files if isinstance(raster, Stack) else (raster,):
        files: Sequence[Path | Address] = [each]
        with suppress(Exception):  # it is reported when it is opened
            if isinstance(each, Path):
                files = scene_files(each)
        parts += files
    return tuple(parts)


def raster_files(rasters: Iterable[Location]) -> Iterator[Path]:
    """With their side files, and the sources behind each VRT."""
    pending = [part for raster in rasters for part in parts_of(raster) if isinstance(part, Path)]
    seen = set[Path]()
    while pending:
        if (real := (path := pending.pop()).resolve()) not in seen:
            seen.add(real)
            yield path
            if not path.name.endswith(_CACHES) and (header := read_header(path)):
                pending += header.files


def file_status(file: Path) -> tuple[int, ...]:
    holder = holder_of(file)
    return (holder.stat().st_size, holder.stat().st_mtime_ns) if holder.is_file() else ()


def sources_of(raster: Location) -> list[Path]:
    """The files that decide its pixels."""
    return [file for file in raster_files([raster]) if not file.name.endswith(_CACHES)]


def digest_of(raster: Location, sources: Iterable[Path]) -> str:
    """By sizes and times: an archive is too large to read for this."""
    marks: list[object] = [sorted((file.name, file_status(file)) for file in sources)]
    for part in parts_of(raster):
        if isinstance(part, Address):
            marks += [str(part), _version_at(part)]
        else:
            header = read_header(part)
            marks += [part.name, header.metadata if header else None]
    return hashlib.sha256(ascii(marks).encode()).hexdigest()


def _version_at(address: Address) -> object:
    """If the server doesn't say, the raster counts as changed."""
    response = probe(address.url)
    if response is None or response.version is None:
        return os.urandom(8)
    return response.version, response.content_range
