"""The styles in which QGIS opens a map: its classes' colours, and their names in the legend."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from PIL import PngImagePlugin

from ...imagery.finding import IMAGE_SUFFIXES
from ...progress import log
from ...storage.outputs.files import new_file
from ..colours import class_colours
from .markup import xml_text

_MARK = b"<!-- rsedge replaces this file with its map. Remove this line to keep it. -->"
_NO_GEOMETRY = "4"


def vector_style(classes: tuple[str, ...]) -> str:
    root = _document()
    renderer = SubElement(root, "renderer-v2", type="categorizedSymbol", attr="label")
    categories = SubElement(renderer, "categories")
    symbols = SubElement(renderer, "symbols")
    for number, name, colour in _entries(classes):
        SubElement(categories, "category", value=name, label=name, symbol=number, render="true")
        symbol = SubElement(symbols, "symbol", type="fill", name=number, alpha="1")
        fill = SubElement(symbol, "layer", {"class": "SimpleFill", "enabled": "1"})
        rgba = "{},{},{},255".format(*colour)
        SubElement(fill, "prop", k="color", v=rgba)
        # A hairline closes the seams that antialiasing leaves between cells.
        SubElement(fill, "prop", k="outline_color", v=rgba)
        SubElement(fill, "prop", k="outline_width", v="0")
    return tostring(root, "unicode")


def write_raster_style(geotiff: Path, classes: tuple[str, ...]) -> None:
    """Without it, QGIS ignores the colour table and shows the first two bands as red and green.

    QGIS looks for the style under the map's stem, so it applies it to all rasters of that stem.
    """
    style = geotiff.with_suffix(".qml")
    if style.exists() and not _is_ours(style):
        log.info("Keeping %s, which is your own style.", style)
    elif namesake := next(_namesakes(geotiff), None):
        style.unlink(missing_ok=True)
        log.warning(
            "%s gets no QGIS style, because QGIS would apply that to %s too. "
            "To see its classes' colours there, give the map another name.",
            geotiff.name,
            namesake.name,
        )
    else:
        with new_file(style, overwrite=True) as file:
            file.write_bytes(_MARK + b"\n" + _raster_style(classes).encode())


def _raster_style(classes: tuple[str, ...]) -> str:
    root = _document()
    SubElement(root, "layerGeometryType").text = _NO_GEOMETRY  # so that vector layers refuse it
    pipe = SubElement(root, "pipe")
    renderer = SubElement(pipe, "rasterrenderer", type="paletted", band="1", opacity="1")
    palette = SubElement(renderer, "colorPalette")
    for number, name, colour in _entries(classes):
        code = f"#{bytes(colour).hex()}"
        SubElement(palette, "paletteEntry", value=number, label=name, color=code, alpha="255")
    indent(root)
    return tostring(root, "unicode")


def _document() -> Element:
    return Element("qgis", version="3.10", styleCategories="Symbology")


def _entries(classes: tuple[str, ...]) -> Iterator[tuple[str, str, tuple[int, ...]]]:
    for index, colour in enumerate(class_colours(len(classes))):
        yield str(index), xml_text(classes[index]), colour


def _is_ours(style: Path) -> bool:
    """QGIS drops the mark when it saves a style."""
    if not style.is_file():
        return False
    with style.open("rb") as file:
        return file.read(len(_MARK)) == _MARK


def _namesakes(geotiff: Path) -> Iterator[Path]:
    """The other imagery of its stem. A map's PNG is for reports, so it doesn't count."""
    for suffix in (*IMAGE_SUFFIXES, ".vrt", ".nc"):
        for file in (geotiff.with_suffix(suffix), geotiff.with_suffix(suffix.upper())):
            is_itself = file.name.lower() == geotiff.name.lower()
            if not is_itself and file.is_file() and not _is_a_maps_picture(file):
                yield file


def _is_a_maps_picture(file: Path) -> bool:
    with suppress(OSError, SyntaxError, ValueError), PngImagePlugin.PngImageFile(file) as picture:
        return "classes" in picture.info
    return False
