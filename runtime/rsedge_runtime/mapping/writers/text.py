"""A map as GeoJSON or CSV."""

from pathlib import Path

import numpy as np

from ...storage import geojson
from ...storage.tables import write_row
from ..tiles.ground import ring_of
from ..tiles.outlines import centre_on_earth
from .cells import field_types, fields_of, in_degrees, known_cells
from .placed_map import PlacedMap


def write_geojson(path: Path, placed: PlacedMap) -> None:
    result, grid, place = placed.result, placed.grid, placed.place
    with path.open("w", encoding="utf-8") as file, geojson.collection(file) as add:
        for row, columns in known_cells(result):
            shapes = in_degrees(place, grid, row, columns)
            for column, shape in zip(columns.tolist(), shapes, strict=True):
                add(geojson.geometry(shape.__geo_interface__), fields_of(result, row, column))


def write_csv(path: Path, placed: PlacedMap) -> None:
    result, grid, place = placed.result, placed.grid, placed.place
    with path.open("w", encoding="utf-8", errors="surrogateescape", newline="") as file:
        write_row(
            file, (*field_types(result), "x", "y", *(("longitude", "latitude") * place.on_earth))
        )
        for row, columns in known_cells(result):
            centres = ring_of(grid, row, columns)[:, 4]
            if grid.reaches_space:
                centres = np.array([centre_on_earth(place, grid.cell(row, x)) for x in columns]).T
            points = [place.coordinates(*centres)]
            points += [place.degrees(*centres)] if place.on_earth else []
            rounded = np.concatenate(points).T.round(8).tolist()
            for column, point in zip(columns.tolist(), rounded, strict=True):
                write_row(file, (*fields_of(result, row, column).values(), *point))
