"""Valid geometry and true areas, wherever a raster lies."""

import csv
import json

import pyogrio
import pyproj
import pytest
import rasterio
import shapely
from PIL import Image
from rasterio import Affine
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC

from rsedge_runtime import ImageError, map_archive, map_raster
from tests.runtime.mapping.mosaics import UTM
from tests.runtime.mapping.tiles.test_area import polygons
from tests.standins import write_raster

EARTH = 510.0656e12
GEOD = pyproj.Geod(ellps="WGS84")
VIEW = "+proj=geos +h=35786023 +lon_0={} +sweep=x +ellps=GRS80"


def points(position):
    grid = ((row, column) for row in (0, 48, 96) for column in (0, 64, 128))
    return {"crs": "EPSG:4326", "gcps": [GroundControlPoint(*at, *position(*at)) for at in grid]}


def round_the_pole(row, column):
    to_degrees = pyproj.Transformer.from_crs("EPSG:3413", "EPSG:4326", always_xy=True)
    return to_degrees.transform(1000 * (column - 50), 1000 * (40 - row))


def polar(column, row, size=100):
    return {"crs": "EPSG:3031", "transform": Affine(size, 0, -size * column, 0, -size, size * row)}


def disc(longitude):
    return {
        "crs": VIEW.format(longitude),
        "transform": Affine(86e3, 0, -64 * 86e3, 0, -115e3, 48 * 115e3),
    }


# Each with its area in square metres. The polar projections' scales at the pole are 0.97.
PLACES = {
    "points across 180": (
        points(lambda r, c: ((359.95 + c / 1e3) % 360 - 180, -17 - r / 1e3)),
        144.8e6,
    ),
    "points round a pole": (points(round_the_pole), 12288e6 / 0.9699**2),
    "0 to 360": ({"crs": "EPSG:4326", "transform": Affine(1e-4, 0, 200, 0, -1e-4, 20)}, 1.4235e6),
    "pole in a cell": (polar(48, 16), 122.88e6 / 0.9728**2),
    "pole on an edge": (polar(48, 32), 122.88e6 / 0.9728**2),
    "pole at a corner": (polar(64, 32), 122.88e6 / 0.9728**2),
    "pole by a drone": (polar(40, 41, 0.5), 3072 / 0.9728**2),
    "globe": (
        {"crs": "EPSG:4326", "transform": Affine(360 / 128, 0, -180, 0, -180 / 96, 90)},
        EARTH,
    ),
    "globe from 0": (
        {"crs": "EPSG:4326", "transform": Affine(360 / 128, 0, 10, 0, -180 / 96, 90)},
        EARTH,
    ),
    "disc": (disc(-75), 0.4243 * EARTH),
    "disc over 180": (disc(140), 0.4243 * EARTH),
}


@pytest.mark.parametrize("name", PLACES)
def test_cells_are_valid_and_areas_true(classifier, pixels, tmp_path, name):
    place, area = PLACES[name]
    path = write_raster(tmp_path / "a.tif", pixels, **place)
    for form in ("tif", "gpkg", "png", "csv", "geojson"):
        result = map_raster(classifier, path, tmp_path / f"m.{form}")
    assert sum(result.areas.values()) == pytest.approx(area, rel=0.005)
    features = json.loads((tmp_path / "m.geojson").read_text())["features"]
    cells = [shapely.geometry.shape(feature["geometry"]) for feature in features]
    assert len(cells) == 12
    assert shapely.is_valid(cells).all()
    assert shapely.covers(shapely.box(-180, -90, 180, 90), cells).all()
    drawn = sum(GEOD.geometry_area_perimeter(shapely.segmentize(x, 0.5))[0] for x in cells)
    assert drawn == pytest.approx(area, rel=0.005)  # which is negative if a ring is clockwise
    rows = csv.DictReader((tmp_path / "m.csv").read_text().splitlines())
    centres = [shapely.Point(float(x["longitude"]), float(x["latitude"])) for x in rows]
    assert shapely.covers(cells, centres).all()


def test_space_is_left_out_of_a_full_disc(classifier, pixels, tmp_path):
    result = map_raster(classifier, write_raster(tmp_path / "a.tif", pixels, **disc(0)), tile=8)
    assert (result.labels[::11, ::15] == -1).all()
    assert (result.labels[6] >= 0).all()
    assert sum(result.areas.values()) == pytest.approx(0.4243 * EARTH, rel=0.01)


def test_a_raster_that_is_nowhere_is_refused(classifier, pixels, tmp_path):
    path = write_raster(tmp_path / "a.tif", pixels, crs="EPSG:4326", transform=UTM["transform"])
    with pytest.raises(ImageError, match=r"a\.tif: .*not on the Earth"):
        map_raster(classifier, path)


def test_a_world_file_places_a_picture_with_its_prj_and_warns_without(
    classifier, pixels, tmp_path, caplog
):
    Image.fromarray(pixels).save(tmp_path / "a.png")
    (tmp_path / "a.pgw").write_text("10\n0\n0\n-10\n500005\n3999995\n")
    assert map_raster(classifier, tmp_path / "a.png").area_unit == "px"
    assert "Put a .prj beside it" in caplog.text
    (tmp_path / "a.prj").write_text(rasterio.CRS.from_epsg(32633).to_wkt(version="WKT1_ESRI"))
    map_raster(classifier, tmp_path / "a.png", tmp_path / "a.geojson")
    map_raster(classifier, write_raster(tmp_path / "b.tif", pixels, **UTM), tmp_path / "b.geojson")
    a, b = (json.loads((tmp_path / f"{name}.geojson").read_text()) for name in "ab")
    assert a["features"] == b["features"]
    (tmp_path / "a.prj").write_text("UTM 33")
    with pytest.raises(ImageError, match=r"a\.prj holds no coordinate system"):
        map_raster(classifier, tmp_path / "a.png")


@pytest.mark.parametrize(
    ("height", "width", "most"), [(33, 33, 4096), (80, 112, 4096), (91, 117, 40)]
)
def test_a_map_covers_its_raster_and_no_more(
    classifier, pixels, tmp_path, monkeypatch, height, width, most
):
    monkeypatch.setattr("rsedge_runtime.mapping.writers.geotiff._MOST_SUBDIVIDED", most)
    path = write_raster(tmp_path / "a.tif", pixels[:height, :width], **UTM)
    result = map_raster(classifier, path, tmp_path / "m.tif")
    with rasterio.open(path) as source, rasterio.open(tmp_path / "m.tif") as file:
        assert file.bounds == pytest.approx(source.bounds, abs=1e-6)
        drawn = file.read(1, out_shape=source.shape)
    wanted = result.labels.repeat(32, 0).repeat(32, 1)[:height, :width]
    assert (drawn == wanted).mean() >= (1 if most > width else 0.93)


NUMBERS = {name: [1.0] * 20 if name.endswith("coeff") else 1.0 for name in RPC.__match_args__}
NOWHERE = {
    "has no georeferencing": {},
    "no coordinate system": {"transform": UTM["transform"]},
    "system of the Earth": UTM | {"crs": 'LOCAL_CS["site",UNIT["metre",1]]'},
    "only RPCs": {"rpcs": RPC(**NUMBERS)},
}


@pytest.mark.parametrize("lack", NOWHERE)
def test_geojson_is_refused_without_a_place_on_the_earth(classifier, pixels, tmp_path, lack):
    path = write_raster(tmp_path / "a.tif", pixels, **NOWHERE[lack])
    for name in ("m.geojson", "m.json"):
        with pytest.raises(ImageError, match=rf"{lack}.* as \.csv, \.gpkg, \.tif or \.png"):
            map_raster(classifier, path, tmp_path / name)
    assert list(tmp_path.iterdir()) == [path]
    for name in ("m.gpkg", "m.tif"):
        map_raster(classifier, path, tmp_path / name)
    with rasterio.open(tmp_path / "m.tif") as file:
        systems = [file.crs, pyogrio.read_info(tmp_path / "m.gpkg", "map")["crs"]]
    assert all(pyproj.CRS(each).is_engineering for each in systems if each)


def test_in_an_archive_only_the_raster_without_a_place_gets_no_geojson(bundle, pixels, tmp_path):
    write_raster(tmp_path / "in/a.tif", pixels)
    write_raster(tmp_path / "in/b.tif", pixels, **UTM)
    bare, placed = map_archive(bundle, tmp_path / "in", tmp_path / "out", format="geojson")
    assert "no georeferencing" in str(bare.error)
    assert list((tmp_path / "out").glob("*.geojson")) == [placed.output]


# From 72 degrees north to the equator. A pixel is 83 km high, and 26 to 83 km wide.
TALL = {"crs": "EPSG:4326", "transform": Affine(0.75, 0, 0, 0, -0.75, 72)}


def test_tiles_that_would_differ_on_the_ground_are_refused(classifier, pixels, tmp_path):
    path = write_raster(tmp_path / "a.tif", pixels, **TALL)
    with pytest.raises(ImageError, match=r"tiles of 4\d\d,\d+ to 1,2\d\d,\d+ m.*`tile=12`"):
        map_raster(classifier, path, tile_meters=1_000_000)


def test_an_area_far_from_the_centre_gets_tiles_of_its_own_pixels(classifier, pixels, tmp_path):
    path = write_raster(tmp_path / "a.tif", pixels, **TALL)
    area = polygons(tmp_path / "a.gpkg", [shapely.box(60, 14, 62, 18)], place=TALL)  # at 60 north
    map_raster(classifier, path, tmp_path / "m.geojson", tile_meters=500_000, area=area)
    (feature,) = json.loads((tmp_path / "m.geojson").read_text())["features"]
    west, south, east, north = shapely.geometry.shape(feature["geometry"]).bounds
    assert GEOD.inv(west, 60, east, 60)[2] == pytest.approx(500_000, rel=0.03)
    assert GEOD.inv(0, south, 0, north)[2] == pytest.approx(500_000, rel=0.03)
