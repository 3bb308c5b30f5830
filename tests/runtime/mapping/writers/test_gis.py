"""What a GIS finds in a map."""

import json
import shutil
import subprocess
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from PIL import Image

from rsedge_runtime import Classifier, map_raster
from rsedge_runtime.bundle import Bundle
from rsedge_runtime.mapping.colours import class_colours
from tests.runtime.mapping.mosaics import UTM
from tests.standins import need, write_raster

NAMES = ("<b>&amp;", 'it\'s "a"', "поле", "a]]>b", "=1+1", "two words")


@pytest.fixture(scope="module")
def maps(bundle, pixels, tmp_path_factory):
    folder = tmp_path_factory.mktemp("maps")
    renamed = replace(Bundle.open(bundle).manifest, classes=NAMES)
    copy = shutil.copytree(bundle, folder / "b")
    (copy / "manifest.json").write_text(renamed.to_json(), encoding="utf-8")
    raster = write_raster(folder / "a.tif", pixels, **UTM)
    with Classifier(folder / "b", precision="fp32") as classifier:
        for form in ("tif", "gpkg", "geojson", "csv"):
            map_raster(classifier, raster, folder / f"m.{form}")
    return folder


def tool(name, *arguments):
    need(shutil.which(name), "GDAL's own tools")
    done = subprocess.run([name, *arguments], capture_output=True, check=True, encoding="utf-8")
    assert done.stderr == ""
    return done.stdout


def test_gdalinfo_shows_the_classes_their_colours_and_the_crs(maps):
    info = json.loads(tool("gdalinfo", "-json", maps / "m.tif"))
    band = info["bands"][0]
    rows = [row["f"] for row in (band.get("rat") or info["rat"])["row"]]
    assert rows == [[n, NAMES[n], *colour] for n, colour in enumerate(class_colours(6))]
    assert (band["categories"], band["description"]) == (list(NAMES), "class")
    assert [tuple(entry[:3]) for entry in band["colorTable"]["entries"][:6]] == class_colours(6)
    assert "UTM zone 33N" in info["coordinateSystem"]["wkt"]


@pytest.mark.parametrize(
    ("name", "crs"), [("m.gpkg", 'ID["EPSG",32633]'), ("m.geojson", 'ID["EPSG",4326]')]
)
def test_ogrinfo_shows_the_classes_and_the_crs(maps, expected, name, crs):
    text = tool("ogrinfo", "-al", maps / name)
    labels = [line.split(" = ", 1)[1] for line in text.splitlines() if "label (String) =" in line]
    assert (labels, crs in text) == ([NAMES[n] for n in expected.argmax(2).flat], True)


def test_a_geopackage_has_the_cells_and_a_style_with_the_maps_colours(maps, expected):
    meta, _, shapes, (rows, columns, labels, confidence) = pyogrio.raw.read(maps / "m.gpkg", "map")
    assert (meta["crs"], labels.tolist()) == (
        UTM["crs"],
        [NAMES[n] for n in expected.argmax(2).flat],
    )
    assert confidence == pytest.approx(expected.max(2)[rows, columns], abs=1e-4)
    assert shapely.from_wkb(shapes[1]).bounds == (500_320, 3_999_680, 500_640, 4_000_000)
    (qml,) = pyogrio.raw.read(maps / "m.gpkg", "layer_styles", columns=["styleQML"])[3][0]
    style = ElementTree.fromstring(qml)
    assert tuple(each.get("value") for each in style.iter("category")) == NAMES
    assert style.find(".//prop").get("v") == "230,25,75,255"


def test_a_raster_with_no_data_gives_an_empty_geopackage(classifier, pixels, tmp_path):
    map_raster(
        classifier, write_raster(tmp_path / "a.tif", 0 * pixels, nodata=0), tmp_path / "m.gpkg"
    )
    assert pyogrio.read_info(tmp_path / "m.gpkg", "map")["features"] == 0


def test_an_overwritten_map_keeps_no_stale_side_file(classifier, pixels, tmp_path):
    old = write_raster(tmp_path / "m.tif", np.ones((4, 4, 2), "uint8"))
    with rasterio.Env(TIFF_USE_OVR=True), rasterio.open(old, "r+") as file:
        file.build_overviews([2])
    for name in ("m.tif.aux.xml", "m.tif.msk", "m.tfw", "m.qml"):
        (tmp_path / name).write_text("old")
    source = write_raster(tmp_path / "a.tif", pixels, compress="deflate")
    whole, before = source.read_bytes(), sorted(tmp_path.iterdir())
    source.write_bytes(whole[:-3000])
    with pytest.raises(Exception, match="damaged"):
        map_raster(classifier, source, old, overwrite=True)
    assert sorted(tmp_path.iterdir()) == before
    source.write_bytes(whole)
    map_raster(classifier, source, old, overwrite=True)
    assert sorted(x.name for x in tmp_path.iterdir()) == [
        "a.tif",
        "m.qml",
        "m.tif",
        "m.tif.aux.xml",
    ]
    assert "desert" in (tmp_path / "m.tif.aux.xml").read_text()


def test_a_geotiff_has_a_qgis_style_with_its_classes_and_colours(maps):
    style = ElementTree.parse(maps / "m.qml")
    renderer = style.find("pipe/rasterrenderer")
    assert (renderer.get("type"), renderer.get("band")) == ("paletted", "1")
    entries = [(x.get("value"), x.get("label")) for x in renderer.iter("paletteEntry")]
    assert entries == [(str(n), name) for n, name in enumerate(NAMES)]
    assert renderer.find("colorPalette/paletteEntry").get("color") == "#e6194b"


def test_a_style_is_replaced_with_its_map_unless_it_is_the_users(
    maps, classifier, pixels, tmp_path
):
    raster = write_raster(tmp_path / "a.tif", pixels, **UTM)
    style = shutil.copyfile(maps / "m.qml", tmp_path / "m.qml")
    map_raster(classifier, raster, tmp_path / "m.png")
    map_raster(classifier, raster, tmp_path / "m.tif")
    assert "desert" in style.read_text()
    style.write_text("<qgis/>")
    map_raster(classifier, raster, tmp_path / "m.tif", overwrite=True)
    assert style.read_text() == "<qgis/>"


@pytest.mark.parametrize("name", ["a.png", "a.JPG"])
def test_no_style_is_written_that_qgis_would_give_the_imagery(
    classifier, pixels, tmp_path, caplog, name
):
    Image.fromarray(pixels).save(tmp_path / name)
    map_raster(classifier, tmp_path / name, tmp_path / "a.tif")
    assert not (tmp_path / "a.qml").exists()
    assert f"QGIS would apply that to {name} too" in caplog.text


def test_gdal_finds_a_csvs_points_and_the_first_columns_keep_their_places(maps):
    meta, _, shapes, fields = pyogrio.raw.read(maps / "m.csv")
    first = ["row", "column", "label", "confidence", "x", "y", "longitude", "latitude"]
    assert list(meta["fields"][:8]) == first
    assert meta["crs"] == "EPSG:4326"
    points = shapely.get_coordinates(shapely.from_wkb(shapes))
    assert points.tolist() == np.array(fields[6:8], float).T.tolist()
