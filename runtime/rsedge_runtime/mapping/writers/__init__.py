"""A map in each of its formats."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ...errors import ImageError, RsedgeError, join_names
from ...extras import require
from ...imagery.geo.georeference import Georeference
from ...storage.outputs.files import is_stream, new_file
from ...storage.outputs.staging import Inputs, refuse_inputs
from .geopackage import write_geopackage
from .geotiff import class_table, write_geotiff
from .overlay import write_overlay
from .placed_map import PlacedMap
from .qgis import write_raster_style
from .text import write_csv, write_geojson

__all__ = ["PlacedMap", "Writer", "new_map", "require_place", "writer_for"]

Writer = Callable[[Path, PlacedMap], None]

WRITERS: dict[str, Writer] = {
    "tif": write_geotiff,
    "tiff": write_geotiff,
    "gpkg": write_geopackage,
    "geojson": write_geojson,
    "json": write_geojson,
    "csv": write_csv,
    "png": write_overlay,
}
# What a GIS keeps beside a file, after its whole name, and would show in place of the new map.
_SIDE_FILES = (
    ".aux.xml",
    ".ovr",
    ".ovr.aux.xml",
    ".msk",
    ".msk.ovr",
    ".aux",
    ".vat.dbf",
    ".vat.cpg",
    "-wal",
    "-shm",
    "-journal",
)
_WORLD_FILES: dict[Writer, tuple[str, ...]] = {
    write_geotiff: (".tfw", ".tifw"),
    write_overlay: (".pgw", ".pngw"),
}


def writer_for(form: str) -> Writer:
    if (writer := WRITERS.get(form.lower().lstrip("."))) is None:
        raise RsedgeError(f"A map can't be written as {form!r}. Use {join_names(WRITERS)}.")
    if writer is write_geopackage:
        require("A GeoPackage", "geo", also=("pyogrio",))
    return writer


def require_place(writer: Writer, place: Georeference) -> None:
    """Every reader of GeoJSON takes its numbers for degrees. No other format claims as much."""
    if writer is write_geojson and not place.on_earth:
        lack, remedy = place.lack
        raise ImageError(
            f"{lack}, and GeoJSON holds only longitudes and latitudes. {remedy}, or write the map "
            "as .csv, .gpkg, .tif or .png, which need no place on the Earth."
        )


@contextmanager
def new_map(
    target: Path, classes: tuple[str, ...], overwrite: bool, inputs: Inputs = ()
) -> Iterator[tuple[Path, Writer]]:
    """As `new_file`, with the writer that the name asks for. No side file outlives its map."""
    writer = writer_for(target.suffix)
    names = {target.absolute(), target.resolve()}
    stale = [Path(f"{name}{suffix}") for name in names for suffix in _SIDE_FILES]
    if target.exists():
        stale += [name.with_suffix(x) for name in names for x in _WORLD_FILES.get(writer, ())]
    refuse_inputs([target, *stale], inputs)
    with new_file(target, overwrite) as staging:
        yield staging, writer
        for file in filter(Path.is_file, stale):
            file.unlink(missing_ok=True)
        # Before the map: once that is in its place, an archive takes the raster for done.
        for name in names if writer is write_geotiff and not is_stream(target) else ():
            with new_file(Path(f"{name}.aux.xml"), overwrite=True) as table:
                table.write_bytes(class_table(classes))
            write_raster_style(name, classes)
