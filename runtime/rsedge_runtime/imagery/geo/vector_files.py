"""Finding the vector datasets in a file, a folder or an archive, within a limit on their size."""

import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...errors import RsedgeError, join_names
from ...storage.archives import ARCHIVE_SUFFIXES, split_at_archive
from ...storage.files import list_files, open_binary

MOST_BYTES = 2 * 10**9
_MOST_NESTING = 3  # archives in archives
_DATASETS = (
    ".shp",
    ".gpkg",
    ".sqlite",
    ".fgb",
    ".tab",
    ".mif",
    ".geojson",
    ".geojsonl",
    ".json",
    ".kml",
    ".kmz",
    ".gml",
)
_SIDECARS = (".shx", ".dbf", ".prj", ".cpg", ".dat", ".map", ".id", ".ind", ".mid", ".xsd")


@contextmanager
def datasets_in(path: Path) -> Iterator[dict[str, Path]]:
    """The datasets on disk, by their names below `path`. There are none if it doesn't exist.

    An archive's are unpacked for the time, since GDAL looks into none of its folders.
    """
    if (found := split_at_archive(path)) is None:
        yield _datasets(path.absolute(), path)
        return
    archive, inner = found
    with tempfile.TemporaryDirectory(prefix="rsedge-") as scratch:
        # A zipped geodatabase may have no folder, and GDAL knows one by its ending.
        folder = Path(scratch, "fields.gdb" if _is_geodatabase(archive.stem) else "fields")
        if _unpack(archive, folder, path, MOST_BYTES, _MOST_NESTING) == MOST_BYTES:
            raise RsedgeError(
                f"{archive} holds no file that ends in {join_names(_DATASETS, len(_DATASETS))} or "
                ".gdb. Unpack it, and give the vector file itself."
            )
        yield _datasets(folder / inner, path)


def _datasets(place: Path, shown: Path) -> dict[str, Path]:
    if not place.exists():
        return {}
    found = {place.name: place}
    if place.is_dir() and not _is_geodatabase(place.name):
        files = list(list_files(place))
        datasets = {file for file in files if file.suffix.lower() in _DATASETS}
        datasets |= {file.parent for file in files if _is_geodatabase(file.parent.name)}
        found = {each.relative_to(place).as_posix(): each for each in sorted(datasets)} or found
    if sum(map(_size, found.values())) > MOST_BYTES:
        raise _too_large(shown)
    for dataset in found.values():
        _check_index(dataset, shown)
    return found


def _check_index(dataset: Path, shown: Path) -> None:
    """A Shapefile is often sent without its other files."""
    has_index = any(dataset.with_name(dataset.stem + x).exists() for x in (".shx", ".SHX"))
    if dataset.suffix.lower() == ".shp" and dataset.is_file() and not has_index:
        raise RsedgeError(
            f"{shown} lacks {dataset.stem}.shx. Put the Shapefile's .shx, .dbf and .prj files "
            "beside its .shp."
        )


def _unpack(archive: Path, folder: Path, shown: Path, room: int, depth: int) -> int:
    """An archive inside it becomes a folder of the same name. Returns the room that is left."""
    folder.mkdir(parents=True)
    for member in list_files(archive):  # which passes over every name with a ".." in it
        target = folder / member.relative_to(archive)
        name = member.name.lower()
        is_archive = name.endswith(ARCHIVE_SUFFIXES) and depth > 1
        if (
            is_archive
            or name.endswith(_DATASETS + _SIDECARS)
            or _is_geodatabase(target.parent.name)
        ):
            target.parent.mkdir(parents=True, exist_ok=True)
            with open_binary(member) as content, target.open("wb") as file:
                shutil.copyfileobj(content, file)
            room -= target.stat().st_size
        if room < 0:
            raise _too_large(shown)
        if is_archive:
            packed = target.rename(target.with_name(f".{target.name}"))
            room = _unpack(packed, target, shown, room, depth - 1)
    return room


def _is_geodatabase(name: str) -> bool:
    return name.lower().endswith(".gdb")


def _size(dataset: Path) -> int:
    if dataset.is_dir():
        return sum(file.stat().st_size for file in dataset.iterdir())
    if dataset.suffix.lower() in (".kmz", ".shz") and zipfile.is_zipfile(dataset):
        with zipfile.ZipFile(dataset) as packed:
            return sum(member.file_size for member in packed.infolist())
    return dataset.stat().st_size


def _too_large(path: Path) -> RsedgeError:
    return RsedgeError(
        f"{path} is over the limit of {MOST_BYTES / 10**9:g} GB for a vector file. "
        "Save the features that lie on your rasters as a file of their own."
    )
