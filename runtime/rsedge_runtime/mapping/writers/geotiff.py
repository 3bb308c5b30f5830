"""A map as a GeoTIFF, with its classes' names and colours as GDAL and QGIS read them."""

import json
import math
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np
import rasterio
from numpy.typing import NDArray

from ..colours import class_colours
from ..provenance import describe, tags_of
from ..scene_map import NO_DATA, SceneMap
from ..tiles.grid import Grid
from .markup import xml_text
from .placed_map import PlacedMap

_MOST_SUBDIVIDED = 4096  # pixels
_STRIP = 256  # pixels
# The name, GDALRATFieldType and GDALRATFieldUsage of each column.
_COLUMNS = (("value", 0, 5), ("class", 2, 2), ("red", 0, 6), ("green", 0, 7), ("blue", 0, 8))


def write_geotiff(path: Path, placed: PlacedMap) -> None:
    result, grid = placed.result, placed.grid
    # A TIFF's bands have one type, and only whole numbers can have a colour table.
    dtype, nodata = ("uint8", 255) if len(result.classes) < 256 else ("uint16", 65535)
    height, width = _size(grid)
    rows = grid.rows
    columns = grid.columns
    profile = {"driver": "GTiff", "compress": "deflate", "dtype": dtype, "nodata": nodata}
    steps = columns.length / width, rows.length / height
    profile |= placed.place.coarsened(columns.origin, rows.origin, *steps)
    down = rows.cells_under(height)
    across = columns.cells_under(width)
    names = ("class", "confidence") if result.views is None else ("class", "confidence", "views")
    colours = class_colours(len(result.classes))
    with rasterio.MemoryFile() as memory:  # GDAL only logs a full disk, and Python raises
        with memory.open(
            width=width, height=height, count=len(names), photometric="palette", **profile
        ) as file:
            if result.views is None:
                file.write_colormap(1, dict(enumerate(colours)))
            for top in range(0, height, _STRIP):
                bands = _bands(result, np.ix_(down[top : top + _STRIP], across), nodata)
                file.write(bands.astype(dtype), window=((top, top + bands.shape[1]), (0, width)))
            file.descriptions = names
            file.scales = [0.01 if name == "confidence" else 1 for name in names]
            _write_tags(file, result)
        content = memory.read()
    path.write_bytes(content if result.views is None else _with_colours(content, colours, nodata))


def _bands(result: SceneMap, cells: Any, nodata: int) -> NDArray[np.int32]:
    labels = result.labels[cells]
    bands = [labels, np.rint(100 * result.confidence[cells]).astype(np.int32)]
    if result.views is not None:
        bands.append(np.minimum(result.views[cells], nodata - 1))
    return np.where(labels == NO_DATA, nodata, bands)


def _write_tags(file: Any, result: SceneMap) -> None:
    file.update_tags(
        classes=json.dumps(result.classes),
        TIFFTAG_IMAGEDESCRIPTION="; ".join(describe(result.provenance)),  # for all but GDAL
        **tags_of(result.provenance),
    )
    file.update_tags(1, **{f"CLASS_{i}": xml_text(name) for i, name in enumerate(result.classes)})


def _with_colours(tiff: bytes, colours: list[tuple[int, ...]], highest: int) -> bytes:
    """GDAL reads the colour table of three bands, but only ever gives them a ramp of greys."""
    order = "<u2" if tiff.startswith(b"II") else ">u2"
    greys = np.tile(np.arange(highest + 1) * (65535 // highest), (3, 1))
    table = np.zeros_like(greys)
    table[:, : len(colours)] = 257 * np.array(colours).T
    return tiff.replace(greys.astype(order).tobytes(), table.astype(order).tobytes())


def class_table(classes: tuple[str, ...]) -> bytes:
    """The .aux.xml. A GeoTIFF has no place for GDAL's category names and attribute table."""
    root = Element("PAMDataset")
    band = SubElement(root, "PAMRasterBand", band="1")
    categories = SubElement(band, "CategoryNames")
    table = SubElement(band, "GDALRasterAttributeTable", tableType="thematic")
    for index, column in enumerate(_COLUMNS):
        definition = SubElement(table, "FieldDefn", index=str(index))
        for tag, value in zip(("Name", "Type", "Usage"), column, strict=True):
            SubElement(definition, tag).text = str(value)
    for index, (name, colour) in enumerate(zip(classes, class_colours(len(classes)), strict=True)):
        SubElement(categories, "Category").text = xml_text(name)
        row = SubElement(table, "Row", index=str(index))
        for cell in (index, xml_text(name), *colour):
            SubElement(row, "F").text = str(cell)
    indent(root)
    return tostring(root, "unicode").encode()


def _size(grid: Grid) -> tuple[int, int]:
    """A pixel for each cell; or several, if the last cells are short and one would overhang."""
    axes = grid.rows, grid.columns
    parts = math.lcm(*(axis.stride // math.gcd(axis.stride, axis.length) for axis in axes))
    parts = min(parts, max(_MOST_SUBDIVIDED // max(axis.cells for axis in axes), 2))
    height, width = (min(round(x.length * parts / x.stride), x.length) for x in axes)
    return height, width
