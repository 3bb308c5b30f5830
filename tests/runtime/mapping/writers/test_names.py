"""A class's name stays its name in every format."""

import csv
import json
from xml.etree import ElementTree

import numpy as np
import pyogrio
import pytest
import rasterio
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from PIL import Image, ImageDraw

from rsedge_runtime import SceneMap
from rsedge_runtime.imagery import fonts
from rsedge_runtime.imagery.geo.georeference import Georeference
from rsedge_runtime.mapping.tiles.grid import Axis, Grid
from rsedge_runtime.mapping.writers import PlacedMap, new_map
from tests.runtime.mapping.mosaics import UTM

# The last is a folder's name that is not UTF-8.
NAMES = ("bare\nsoil", "a\rb", "森林", "поле", "x\0y", "caf\udce9")
IN_XML = (*NAMES[:4], r"x\x00y", r"caf\udce9")


@pytest.fixture
def write(tmp_path):
    place = Georeference(rasterio.CRS.from_string(UTM["crs"]), UTM["transform"])
    result = SceneMap(
        classes=NAMES,
        labels=np.arange(6, dtype=np.int32)[None],
        confidence=np.ones((1, 6), np.float32),
        areas=dict.fromkeys(NAMES, 6400.0),
        area_unit="m2",
    )

    def write(name):
        with new_map(tmp_path / name, NAMES, overwrite=False) as (staging, writer):
            writer(staging, PlacedMap(result, Grid(Axis(8, 8, 8), Axis(48, 8, 8)), place))
        return tmp_path / name

    return write


@pytest.fixture
def drawn(monkeypatch, tmp_path):
    """The font of each text that is drawn, on a machine whose fonts are in `tmp_path`."""
    texts, draw = {}, ImageDraw.ImageDraw.text

    def noting(self, place, text, fill, font, **options):
        texts[text] = font.getname()[0]
        draw(self, place, text, fill, font, **options)

    monkeypatch.setattr(ImageDraw.ImageDraw, "text", noting)
    monkeypatch.setattr(fonts, "_font_folders", lambda: [tmp_path])
    return texts


def write_font(path, characters):
    """Each glyph is a triangle of its own height."""
    glyphs = {}
    for index, name in enumerate([".notdef", *(f"u{ord(x):04X}" for x in characters)]):
        pen = TTGlyphPen(None)
        pen.moveTo((0, 0))
        pen.lineTo((400, 300 + 200 * index))
        pen.lineTo((800, 0))
        pen.closePath()
        glyphs[name] = pen.glyph()
    builder = FontBuilder(1000, isTTF=True)
    builder.setupGlyphOrder(list(glyphs))
    builder.setupCharacterMap({ord(x): f"u{ord(x):04X}" for x in characters})
    builder.setupGlyf(glyphs)
    builder.setupHorizontalMetrics(dict.fromkeys(glyphs, (900, 0)))
    builder.setupHorizontalHeader(ascent=900, descent=-100)
    builder.setupNameTable({"familyName": path.stem, "styleName": "Regular"})
    builder.setupPost()
    builder.save(path)


def test_the_legend_takes_a_font_that_has_the_whole_name(write, drawn, tmp_path, caplog):
    write_font(tmp_path / "Half.ttf", "森")
    write_font(tmp_path / "Whole.ttf", "森林")
    (tmp_path / "Bad.ttf").write_text("no font")
    write("m.png")
    assert drawn["森林"] == "Whole"
    assert drawn["поле"] == "DejaVu Sans"
    assert {"bare soil", "a b", *IN_XML[4:], "6,400 m²"} < set(drawn)
    assert caplog.messages == []


def test_a_name_that_no_font_has_goes_by_its_number_and_code_points(write, drawn, caplog):
    with Image.open(write("m.png")) as picture:
        assert tuple(json.loads(picture.info["classes"])) == NAMES
    assert r"class 2: \u68ee\u6797" in drawn
    assert "森林" not in drawn
    assert "class 2 is 森林" in caplog.text


def test_without_any_font_the_legend_is_ascii(write, drawn, monkeypatch):
    monkeypatch.setattr(fonts, "_font_files", list)
    write("m.png")
    assert {"bare soil", "6,400 m2"} < set(drawn)
    assert all(text.isascii() for text in drawn)


def test_csv_and_geojson_have_the_names_as_they_are(write):
    with write("m.csv").open(encoding="utf-8", errors="surrogateescape", newline="") as file:
        assert tuple(row["label"] for row in csv.DictReader(file)) == NAMES
    features = json.loads(write("m.geojson").read_text())["features"]
    assert tuple(feature["properties"]["label"] for feature in features) == NAMES


def test_a_geotiff_has_the_names(write):
    with rasterio.open(write("m.tif")) as file:
        assert tuple(json.loads(file.tags()["classes"])) == NAMES
        assert tuple(file.tags(1)[f"CLASS_{n}"] for n in range(6)) == IN_XML


def test_a_geopackages_style_matches_its_labels(write):
    path = write("m.gpkg")
    (labels,) = pyogrio.raw.read(path, "map", columns=["label"])[3]
    (qml,) = pyogrio.raw.read(path, "layer_styles", columns=["styleQML"])[3][0]
    assert tuple(labels) == IN_XML
    assert tuple(x.get("value") for x in ElementTree.fromstring(qml).iter("category")) == IN_XML
