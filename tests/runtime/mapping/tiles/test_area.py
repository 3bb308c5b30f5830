import json

import numpy as np
import pyogrio
import pyproj
import pytest
import rasterio
import rasterio.shutil
import shapely
from rasterio import Affine

from rsedge_runtime import ImageError, RsedgeError, map_archive, map_raster
from tests.runtime.mapping.mosaics import UTM
from tests.standins import write_raster

PIXEL = 100 / 0.9996**2  # square metres


def polygons(path, shapes, crs="EPSG:4326", place=UTM, **options):
    """Shapes in a raster's pixels, as a file in another coordinate system."""
    there = pyproj.Transformer.from_crs(place["crs"], crs or place["crs"], always_xy=True)

    def move(points):
        return np.transpose(there.transform(*(place["transform"] * points.T)))

    moved = shapely.to_wkb(shapely.transform(shapely.segmentize(shapes, 8), move))
    pyogrio.raw.write(path, moved, [], [], crs=crs, geometry_type="Unknown", **options)
    return path


@pytest.fixture
def raster(pixels, tmp_path):
    return write_raster(tmp_path / "a.tif", pixels, **UTM)


@pytest.mark.parametrize("stride", [32, 12])
@pytest.mark.parametrize(
    ("name", "crs"), [("a.geojson", "EPSG:4326"), ("a.shp", "EPSG:3857"), ("a.gpkg", "EPSG:3035")]
)
def test_an_area_has_the_whole_maps_cells_and_its_own_size(
    classifier, raster, tmp_path, name, crs, stride
):
    shapes = [
        shapely.box(70, 40, 100, 60) - shapely.box(80, 45, 85, 50),
        shapely.box(120, 90, 300, 300),
    ]
    area = polygons(tmp_path / name, shapes, crs)
    whole = map_raster(classifier, raster, stride=stride)
    part = map_raster(classifier, raster, tmp_path / "m.tif", stride=stride, area=area)
    assert sum(part.areas.values()) == pytest.approx((575 + 48) * PIXEL, rel=1e-3)
    height, width = part.labels.shape
    known = part.labels >= 0
    assert height < len(whole.labels)
    assert part.confidence[known] == pytest.approx(
        whole.confidence[-height:, -width:][known], abs=1e-5
    )
    with rasterio.open(tmp_path / "m.tif") as file:
        inside, outside = file.sample([UTM["transform"] * at for at in ((75, 50), (70, 80))])
    assert (inside[0], outside[0]) == (whole.labels[50 // stride, 75 // stride], 255)


@pytest.mark.parametrize(
    "place",
    [
        UTM,
        {"crs": "EPSG:32660", "transform": Affine(100, 0, 828_000, 0, -100, 100_000)},  # over 180
        {"crs": "EPSG:4326", "transform": Affine(0.01, 0, 179.5, 0, -0.01, 10)},
        {"crs": "EPSG:3031", "transform": Affine(100, 0, -5000, 0, -100, 5000)},
    ],
    ids=lambda place: place["crs"],
)
def test_the_whole_world_holds_every_raster(classifier, pixels, tmp_path, place):
    (tmp_path / "world.geojson").write_text(shapely.to_geojson(shapely.box(-180, -90, 180, 90)))
    path = write_raster(tmp_path / "a.tif", pixels, **place)
    part = map_raster(classifier, path, area=tmp_path / "world.geojson")
    assert part.areas == pytest.approx(map_raster(classifier, path).areas, rel=0.002)


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
def test_an_area_that_is_unclear_is_refused(classifier, raster, pixels, tmp_path):
    box = [shapely.box(0, 0, 50, 50)]
    (tmp_path / "text.gpkg").write_text("text")
    (tmp_path / "metres.geojson").write_text(shapely.to_geojson(shapely.box(5e5, 4e6, 6e5, 5e6)))
    polygons(tmp_path / "two.gpkg", box, layer="fields")
    cases = {
        "There is no file": tmp_path / "absent.gpkg",
        "as a vector file": tmp_path / "text.gpkg",
        "its coordinates are not": tmp_path / "metres.geojson",
        "layers fields, farms": polygons(tmp_path / "two.gpkg", box, layer="farms"),
        "no polygons": polygons(tmp_path / "points.gpkg", [shapely.Point(5, 5)]),
        "no coordinate system": polygons(tmp_path / "bare.shp", box, None),
        "lies outside the area": polygons(tmp_path / "far.gpkg", [shapely.box(500, 0, 600, 50)]),
    }
    for message, area in cases.items():
        with pytest.raises(RsedgeError, match=message):
            map_raster(classifier, raster, area=area)
    area = polygons(tmp_path / "good.gpkg", box)
    with pytest.raises(RsedgeError, match="is an input"):
        map_raster(classifier, raster, area, area=area, overwrite=True)
    with pytest.raises(ImageError, match="no georeferencing"):
        map_raster(classifier, write_raster(tmp_path / "b.tif", pixels), area=area)


def test_an_archive_maps_the_rasters_that_the_area_reaches(bundle, pixels, tmp_path):
    for name, shift in (("near", 0), ("far", 1000)):
        transform = UTM["transform"] * Affine.translation(shift, 0)
        write_raster(tmp_path / f"in/{name}.tif", pixels, **UTM | {"transform": transform})

    def run(*box):
        area = polygons(tmp_path / "a.gpkg", [shapely.box(*box)])
        return map_archive(bundle, [tmp_path / "in"], tmp_path / "out", area=area, overwrite=True)

    outcomes = [run(0, 0, 9, 9), run(0, 0, 9, 9), run(0, 0, 9, 19)]
    assert [(x.output.name, x.already_done) for (x,) in outcomes] == [
        ("near.tif", x) for x in (False, True, False)
    ]
    with pytest.raises(RsedgeError, match="No raster lies"):
        run(500, 0, 509, 9)


def test_layers_are_chosen_by_name_each_in_its_own_system(rsedge, bundle, raster, tmp_path):
    area = polygons(tmp_path / "a.gpkg", [shapely.box(0, 0, 10, 10)], layer="fields")
    polygons(area, [shapely.box(5, 0, 35, 10)], "EPSG:3857", layer="farms")

    def pixels(*layers):
        flags = [word for name in layers for word in ("--layer", name)]
        flags += ["--area", area, "-o", tmp_path / "m.csv", "--overwrite", "--json"]
        (entry,) = json.loads(rsedge("map", bundle, raster, *flags).stdout)["maps"]
        return round(sum(entry["areas"].values()) / PIXEL)

    assert pixels("farms") == 300
    assert pixels("fields", "farms") == 350
    said = rsedge("map", bundle, raster, "--layer", "farms", "-o", tmp_path / "n.csv", status=1)
    assert "--area" in said.stderr


def test_an_outline_of_many_vertices_has_no_seams(classifier, raster, tmp_path, monkeypatch):
    monkeypatch.setattr("rsedge_runtime.mapping.tiles.area._MOST_VERTICES", 100)
    disc = shapely.Point(60, 45).buffer(40, quad_segs=500)
    result = map_raster(classifier, raster, area=polygons(tmp_path / "a.gpkg", [disc]))
    inside = shapely.contains_xy(disc, *np.meshgrid(np.arange(128) + 0.5, np.arange(96) + 0.5))
    assert round(sum(result.areas.values()) / PIXEL) == inside.sum()
