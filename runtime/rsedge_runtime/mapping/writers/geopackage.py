"""A map as a GeoPackage, with the style that QGIS opens it in."""

import errno
import shutil
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from ...errors import first_line
from ...imagery.geo.georeference import WGS84
from ...parallel import batched
from ..provenance import describe, tags_of
from ..tiles.ground import ring_of
from .cells import field_types, fields_of, in_degrees, known_cells, quadrilaterals
from .markup import xml_text
from .placed_map import PlacedMap
from .qgis import vector_style

_LAYER = "map"
_GEOMETRY = "geom"
_CELLS_AT_ONCE = 20_000


def write_geopackage(path: Path, placed: PlacedMap) -> None:
    """In the raster's own projection; or in WGS 84, if that is in degrees or reaches into space."""
    import pyogrio

    # Not in `catch_warnings`, which other threads would undo.
    warnings.filterwarnings("ignore", "'crs' was not provided")
    with tempfile.TemporaryDirectory(prefix="rsedge-") as folder:  # GDAL wants the name's ending
        file = Path(folder, "map.gpkg")
        try:
            _write_cells(pyogrio, file, placed)
            _write_style(pyogrio, file, placed.result.classes)
        except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
            raise OSError(errno.EIO, first_line(error), folder) from error
        shutil.copyfile(file, path)


def _write_cells(pyogrio: Any, file: Path, placed: PlacedMap) -> None:
    result, grid, place = placed.result, placed.grid, placed.place
    result = replace(result, classes=tuple(map(xml_text, result.classes)))  # as the style has them
    types = field_types(result)
    is_global = place.on_earth and (place.crs.is_geographic or grid.reaches_space)

    def shapes(row: int, columns: Any) -> Any:
        if is_global:
            return in_degrees(place, grid, row, columns)
        return quadrilaterals(place.coordinates(*ring_of(grid, row, columns)))

    def write(rows: list[tuple[int, Any]], **metadata: object) -> None:
        cells = [fields_of(result, row, x) for row, columns in rows for x in columns.tolist()]
        pyogrio.raw.write(
            file,
            shapely.to_wkb(np.array([shape for each in rows for shape in shapes(*each)], object)),
            [np.array([x[name] for x in cells], kind) for name, kind in types.items()],
            list(types),
            layer=_LAYER,
            geometry_type="MultiPolygon" if is_global else "Polygon",
            promote_to_multi=is_global,
            crs=WGS84 if is_global else place.wkt if place.crs else None,
            append=file.exists(),
            dataset_options={"VERSION": "1.2"},  # which older GDALs open without a warning
            **metadata,
        )

    write(
        [],
        layer_metadata=tags_of(result.provenance),
        layer_options={"DESCRIPTION": "; ".join(describe(result.provenance))},  # QGIS's abstract
    )
    for rows in batched(known_cells(result), max(_CELLS_AT_ONCE // grid.columns.cells, 1)):
        write(rows)


def _write_style(pyogrio: Any, file: Path, classes: tuple[str, ...]) -> None:
    style = {
        "f_table_catalog": "",
        "f_table_schema": "",
        "f_table_name": _LAYER,
        "f_geometry_column": _GEOMETRY,
        "styleName": "classes",
        "styleQML": vector_style(classes),
        "styleSLD": "",
        "useAsDefault": True,
        "description": "",
        "owner": "",
        "ui": "",
        "update_time": np.datetime64(0, "s"),
    }
    cells = [np.array([x], object if isinstance(x, str) else None) for x in style.values()]
    pyogrio.raw.write(file, None, cells, list(style), layer="layer_styles", geometry_type=None)
