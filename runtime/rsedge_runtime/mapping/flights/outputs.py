"""A flight's files: its map, and its pictures' footprints."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ...errors import RsedgeError
from ...storage import geojson
from ...storage.outputs.files import new_file
from ...storage.outputs.naming import file_name
from ..writers import PlacedMap, new_map
from .flight_map import PlacedPicture

Write = Callable[[PlacedMap, Sequence[PlacedPicture]], None]


@contextmanager
def new_outputs(
    output: object,
    footprints: object,
    classes: tuple[str, ...],
    overwrite: bool,
    inputs: Sequence[Path],
) -> Iterator[Write]:
    """Either name may be None. They are checked now, and appear only if the block succeeds."""
    map_file = None if output is None else file_name("output", output)
    footprints_file = None if footprints is None else file_name("footprints", footprints)
    if footprints_file is not None:
        if footprints_file.suffix.lower() not in (".geojson", ".json", ""):
            raise RsedgeError("`footprints` are GeoJSON. Give a name that ends in .geojson.")
        if map_file is not None and map_file.resolve() == footprints_file.resolve():
            raise RsedgeError("`footprints` and `output` are the same file. Give two names.")
    with ExitStack() as stack:
        staged_map = None
        if map_file is not None:
            staged_map = stack.enter_context(new_map(map_file, classes, overwrite, inputs))
        staged_footprints = None
        if footprints_file is not None:
            staged_footprints = stack.enter_context(new_file(footprints_file, overwrite, inputs))

        def write(placed: PlacedMap, pictures: Sequence[PlacedPicture]) -> None:
            if staged_map is not None:
                staging, writer = staged_map
                writer(staging, placed)
            if staged_footprints is not None:
                _write_footprints(staged_footprints, pictures)

        yield write


def _write_footprints(path: Path, pictures: Iterable[PlacedPicture]) -> None:
    """One that crosses 180 degrees runs on past it, so that it keeps its four corners."""
    with path.open("w", encoding="utf-8") as file, geojson.collection(file) as add:
        for picture in pictures:
            if (corners := picture.footprint) is None:
                continue
            first = corners[0].longitude
            ring = [
                (first + (each.longitude - first + 180) % 360 - 180, each.latitude)
                for each in (*corners, corners[0])
            ]
            properties: dict[str, object] = {"path": picture.path}
            if picture.time is not None:
                properties["time"] = picture.time
            properties |= {
                "status": picture.status,
                "tiles": picture.tiles,
                "moved": round(picture.moved, 2),
            }
            add(geojson.geometry({"type": "Polygon", "coordinates": [ring]}), properties)
