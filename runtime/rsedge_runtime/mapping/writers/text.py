"""A map as GeoJSON or CSV."""

from dataclasses import asdict
from pathlib import Path

import numpy as np

from ...storage import geojson
from ...storage.tables import write_row
from ..provenance import Provenance, describe, tags_of
from ..tiles.ground import ring_of
from ..tiles.outlines import centre_on_earth
from .cells import field_types, fields_of, in_degrees, known_cells
from .placed_map import PlacedMap

# By this name GDAL, and so QGIS, finds a CSV's geometry and its system without a side file.
_POINT = "_WKT_POINT_EPSG_4326"


def write_geojson(path: Path, placed: PlacedMap) -> None:
    result, grid, place = placed.result, placed.grid, placed.place
    members = {
        "description": "; ".join(describe(result.provenance)),  # which GDAL and QGIS show
        "provenance": tags_of(result.provenance),
    }
    with path.open("w", encoding="utf-8") as file, geojson.collection(file, members) as add:
        for row, columns in known_cells(result):
            shapes = in_degrees(place, grid, row, columns)
            for column, shape in zip(columns.tolist(), shapes, strict=True):
                add(geojson.geometry(shape.__geo_interface__), fields_of(result, row, column))


def write_csv(path: Path, placed: PlacedMap) -> None:
    """Each row has the provenance, as a line of comment would break most readers of CSV."""
    result, grid, place = placed.result, placed.grid, placed.place
    tags = asdict(Provenance()) | tags_of(result.provenance)
    on_earth = ("longitude", "latitude", _POINT) if place.on_earth else ()
    with path.open("w", encoding="utf-8", errors="surrogateescape", newline="") as file:
        write_row(file, (*field_types(result), "x", "y", *on_earth, *tags))
        for row, columns in known_cells(result):
            centres = ring_of(grid, row, columns)[:, 4]
            if grid.reaches_space:
                centres = np.array([centre_on_earth(place, grid.cell(row, x)) for x in columns]).T
            points = [place.coordinates(*centres)]
            points += [place.degrees(*centres)] if place.on_earth else []
            rounded = np.concatenate(points).T.round(8).tolist()
            for column, position in zip(columns.tolist(), rounded, strict=True):
                if place.on_earth:
                    position.append("POINT ({} {})".format(*position[2:]))
                fields = fields_of(result, row, column)
                write_row(file, (*fields.values(), *position, *tags.values()))
