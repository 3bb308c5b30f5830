import csv
import json
import shutil

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from PIL import Image
from rasterio import Affine
from rasterio.control import GroundControlPoint
from rasterio.warp import transform

from rsedge_runtime import Classifier, ImageError, RsedgeError, map_raster
from rsedge_runtime.mapping.colours import class_colours
from rsedge_runtime.mapping.tiles import rows as tile_rows
from tests.runtime.mapping.mosaics import UTM
from tests.standins import CLASSES, write_raster

CORNERS = [(0, 0), (0, 128), (96, 0), (96, 128)]
ROTATED = UTM["transform"] * Affine.rotation(30)
PLACES = {
    "north up": UTM,
    "rotated": UTM | {"transform": ROTATED},
    "control points": {
        "crs": UTM["crs"],
        "gcps": [GroundControlPoint(r, c, *(ROTATED * (c, r))) for r, c in CORNERS],
    },
}


@pytest.mark.parametrize("place", PLACES)
def test_a_geotiff_has_predicts_labels_at_the_right_coordinates(
    classifier, pixels, expected, tmp_path, place
):
    map_raster(
        classifier, write_raster(tmp_path / "a.tif", pixels, **PLACES[place]), tmp_path / "m.tif"
    )
    with rasterio.open(tmp_path / "m.tif") as result:
        assert np.array_equal(result.read(1), expected.argmax(2))
        assert result.read(2) * result.scales[1] == pytest.approx(expected.max(2), abs=0.006)
        assert (result.nodata, result.colormap(1)[0][:3]) == (255, class_colours(1)[0])
        assert (json.loads(result.tags()["classes"]), result.tags(1)["CLASS_0"]) == (
            [*CLASSES],
            "desert",
        )
        points, crs = result.gcps
        found = rasterio.transform.xy(points or result.transform, 2, 3)
        assert (crs or result.crs) == UTM["crs"]
    assert found == pytest.approx(PLACES[place].get("transform", ROTATED) * (112, 80), abs=1e-3)
    assert [path.name for path in sorted(tmp_path.iterdir())] == [
        "a.tif",
        "m.qml",
        "m.tif",
        "m.tif.aux.xml",
    ]


@pytest.mark.parametrize("place", PLACES)
def test_geojson_and_csv_are_in_degrees(classifier, pixels, expected, tmp_path, place):
    source = write_raster(tmp_path / "a.tif", pixels, **PLACES[place])
    for name in ("m.geojson", "m.csv"):
        map_raster(classifier, source, tmp_path / name)
    features = json.loads((tmp_path / "m.geojson").read_text())["features"]
    rows = list(csv.DictReader((tmp_path / "m.csv").read_text().splitlines()))
    names = [CLASSES[index] for index in expected.argmax(2).flat]
    assert [f["properties"]["label"] for f in features] == [row["label"] for row in rows] == names
    x, y = PLACES[place].get("transform", ROTATED) * (112, 80)
    centre = np.ravel(transform(UTM["crs"], "EPSG:4326", [x], [y]))
    ring = np.array(features[-1]["geometry"]["coordinates"][0])
    assert ring[:4].mean(0) == pytest.approx(centre, abs=1e-6)
    (ax, ay), (bx, by) = ring[1] - ring[0], ring[2] - ring[1]
    assert (ring[0].tolist(), ax * by - ay * bx > 0) == (ring[4].tolist(), True)
    assert [float(rows[-1][key]) for key in ("x", "y", "longitude", "latitude")] == pytest.approx(
        [x, y, *centre]
    )


def test_a_cell_across_the_antimeridian_is_cut_in_two(classifier, pixels, tmp_path):
    place = {"crs": "EPSG:4326", "transform": Affine(0.001, 0, 179.95, 0, -0.001, -17)}
    map_raster(
        classifier, write_raster(tmp_path / "a.tif", pixels, **place), tmp_path / "m.geojson"
    )
    _, crossing, beyond, *_ = (
        f["geometry"] for f in json.loads((tmp_path / "m.geojson").read_text())["features"]
    )
    spans = [sorted({x for x, _ in ring}) for (ring,) in crossing["coordinates"]]
    assert spans == [[179.982, 180], [-180, -179.986]]
    assert {x for x, _ in beyond["coordinates"][0]} == {-179.986, -179.954}


def test_a_plain_picture_gives_upright_pixel_coordinates(classifier, pixels, expected, tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(pixels)).save(
        tmp_path / "a.jpg", exif=exif, quality=100, subsampling=0
    )
    result = map_raster(classifier, tmp_path / "a.jpg", tmp_path / "m.csv")
    assert np.array_equal(result.labels, expected.argmax(2))
    assert (result.area_unit, sum(result.areas.values())) == ("px", 96 * 128)
    *_, last = csv.DictReader((tmp_path / "m.csv").read_text().splitlines())
    assert (last["x"], last["y"]) == ("112.0", "80.0")
    assert "longitude" not in last


def test_the_overlay_tints_each_cell_and_has_a_legend(classifier, pixels, expected, tmp_path):
    map_raster(classifier, write_raster(tmp_path / "a.tif", pixels), tmp_path / "m.png")
    overlay, colour = (
        np.asarray(Image.open(tmp_path / "m.png")),
        class_colours(6)[expected[2, 3].argmax()],
    )
    assert overlay[400, 560] == pytest.approx(
        0.55 * pixels[80, 112] + 0.45 * np.array(colour), abs=1
    )
    assert (overlay[:, 640:] == colour).all(axis=2).any()


def test_overlapping_tiles_average_their_probabilities(classifier, pixels, tmp_path, monkeypatch):
    monkeypatch.setattr(tile_rows, "WINDOW_BYTES", 4000)  # two tiles a window
    result = map_raster(classifier, write_raster(tmp_path / "a.tif", pixels), stride=16)
    tiles = [pixels[y : y + 32, x : x + 32] for y in (16, 32) for x in (48, 64)]
    mean = np.mean([classifier.predict(tile).probabilities for tile in tiles], axis=0)
    assert result.labels.shape == (6, 8)
    assert (result.labels[2, 4], result.confidence[2, 4]) == pytest.approx(
        (mean.argmax(), mean.max()), abs=1e-5
    )


def test_edge_tiles_are_classified_on_the_rasters_last_pixels(
    classifier, pixels, expected, tmp_path
):
    result = map_raster(classifier, write_raster(tmp_path / "a.tif", pixels[:70, :100]))
    assert result.confidence[:2, :3] == pytest.approx(expected[:2, :3].max(2), abs=1e-5)
    assert result.confidence[2, 3] == pytest.approx(
        classifier.predict(pixels[38:70, 68:100]).confidence, abs=1e-5
    )
    assert sum(result.areas.values()) == 7000


@pytest.mark.parametrize("kind", ["nodata", "alpha", "mask", "nan"])
def test_empty_tiles_are_skipped_and_have_no_area(
    classifier, pixels, expected, tmp_path, monkeypatch, kind
):
    valid, path, options = np.ones((96, 128), bool), tmp_path / "a.tif", {}
    valid[:, :40] = valid[64:] = False
    if kind == "nodata":
        write_raster(path, np.where(valid[:, :, None], pixels, 0), nodata=0)
    elif kind == "alpha":
        write_raster(
            path, np.dstack([pixels, valid * np.uint8(255)]), photometric="rgb", alpha="yes"
        )
    elif kind == "nan":
        write_raster(path, np.where(valid[:, :, None], pixels / 255, np.nan))
        options = {"value_range": (0, 1)}
    else:
        with rasterio.open(write_raster(path, pixels), "r+") as file:
            file.write_mask(valid)
    run, seen = classifier.session.run, []
    monkeypatch.setattr(
        classifier.session, "run", lambda x, **k: seen.append(len(x)) or run(x, **k)
    )
    result = map_raster(classifier, path, tmp_path / "m.tif", **options)
    assert (sum(seen), sum(result.areas.values())) == (6, valid.sum())
    assert np.array_equal(result.labels[:2, 2:], expected[:2, 2:].argmax(2))
    with rasterio.open(tmp_path / "m.tif") as file:
        assert np.array_equal(file.read_masks(1) > 0, valid[::32, 31::32])
    assert (map_raster(classifier, path, min_valid=0.8, **options).labels[:, 1] == -1).all()


def test_a_fourth_band_is_not_taken_for_alpha(classifier, pixels, expected, tmp_path):
    infrared = np.dstack([pixels, np.zeros((96, 128), np.uint8)])
    path = write_raster(tmp_path / "a.tif", infrared, photometric="rgb", alpha="unspecified")
    assert np.array_equal(map_raster(classifier, path).labels, expected.argmax(2))


def test_deep_data_is_asked_for_its_bands_and_range(rsedge, bundle, pixels, expected, tmp_path):
    deep = np.dstack([pixels[:, :, :1], pixels[:, :, ::-1]]).astype(np.uint16) * 10 + 500
    path = write_raster(tmp_path / "a.tif", deep)
    for command in (("map", bundle, path, "-o", tmp_path / "m.csv"), ("predict", bundle, path)):
        assert "--bands" in rsedge(*command, status=1).stderr
        assert "lies in --range" in rsedge(*command, "--bands", "4,3,2", status=1).stderr
        assert "no band 5" in rsedge(*command, "--bands", "5,3,2", status=1).stderr
        rsedge(*command, "--bands", "4,3,2", "--range", "500,3050", "--precision", "fp32")
    rows = csv.DictReader((tmp_path / "m.csv").read_text().splitlines())
    assert [float(row["confidence"]) for row in rows] == pytest.approx(
        expected.max(2).ravel(), abs=1e-3
    )
    with Classifier(
        bundle, bands=(4, 3, 2), value_range=(500, 3050), precision="fp32"
    ) as classifier:
        assert classifier.predict(deep[:32, :32]).probabilities == pytest.approx(
            expected[0, 0], abs=1e-5
        )


def test_a_palette_is_looked_up(classifier, pixels, tmp_path):
    (picture := Image.fromarray(pixels).quantize(200)).save(tmp_path / "a.png")
    picture.convert("RGB").save(tmp_path / "b.png")
    indexed, plain = (map_raster(classifier, tmp_path / name) for name in ("a.png", "b.png"))
    assert np.array_equal(indexed.confidence, plain.confidence)


@pytest.mark.parametrize(
    ("crs", "affine"),
    [
        ("EPSG:32633", UTM["transform"]),
        ("EPSG:2263", Affine(32.808, 0, 1e6, 0, -32.808, 2e5)),  # in feet
        ("EPSG:3857", Affine(19.95, 0, 0, 0, -19.98, 8_399_738)),  # at 60 degrees north
        ("EPSG:4326", Affine(10 / 55_800, 0, 10, 0, -10 / 111_412, 60)),
    ],
)
def test_metres_and_areas_are_those_on_the_ground(
    classifier, pixels, expected, tmp_path, crs, affine
):
    path = write_raster(tmp_path / "a.tif", pixels, crs=crs, transform=affine)  # 10 m a pixel
    result = map_raster(classifier, path, tile_meters=320)
    assert np.array_equal(result.labels, expected.argmax(2))
    assert sum(result.areas.values()) == pytest.approx(96 * 128 * 100, rel=0.002)


def test_a_small_raster_in_a_zip_is_one_scene_where_no_tile_is_stated(classifier, pixels, tmp_path):
    path = write_raster(tmp_path / "d/a.tif", pixels[:20, :10])
    shutil.make_archive(tmp_path / "d", "zip", tmp_path / "d")
    result = map_raster(classifier, tmp_path / "d.zip/a.tif")
    assert result.confidence.tolist() == [[pytest.approx(classifier.predict(path).confidence)]]


@pytest.mark.parametrize("options", [{}, {"tile": 24}, {"tile_meters": 240}], ids=str)
def test_a_raster_is_not_enlarged_to_fill_a_tile(classifier, pixels, tmp_path, options):
    path = write_raster(tmp_path / "a.tif", pixels[:20, :60], **UTM)
    with pytest.raises(ImageError, match=r"60 x 20 px, less than a tile .* `tile=20`"):
        map_raster(classifier, path, **options)
    assert map_raster(classifier, path, tile=21).labels.shape == (1, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stride": 33}, "leave gaps"),
        ({"tile_meters": 50}, "no georeferencing"),
        ({"tile": 8, "tile_meters": 8}, "Give one"),
        ({"tile": 0}, "`tile` is 0"),
        ({"bands": (1, 2)}, "red, green and blue"),
        ({"value_range": (5, 5)}, "the low and the high"),
        ({"output": "m.shp"}, "tif, tiff, gpkg"),
        ({"output": "a.tif", "overwrite": True}, "would replace"),
    ],
)
def test_a_wrong_choice_is_named(classifier, pixels, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(RsedgeError, match=message):
        map_raster(classifier, write_raster(tmp_path / "a.tif", pixels), **options)


@pytest.mark.parametrize(
    ("name", "said"),
    [("a.mp4", "it is a video"), ("a.ecw", "no format that this GDAL reads"), ("a.vrt", "missing")],
)
def test_a_file_that_may_be_sound_is_not_called_damaged(classifier, pixels, tmp_path, name, said):
    source = write_raster(tmp_path / "gone.tif", pixels)
    rasterio.shutil.copy(source, tmp_path / "a.vrt", "VRT")
    source.unlink()
    if not (path := tmp_path / name).exists():
        path.write_bytes(bytes(100))
    with pytest.raises(ImageError, match=said) as caught:
        map_raster(classifier, path)
    assert "damaged" not in caught.value.reason.replace(str(tmp_path), "")


def test_a_cut_raster_is_named_and_leaves_no_map(classifier, pixels, tmp_path):
    path = write_raster(tmp_path / "a.tif", pixels, compress="deflate")
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(ImageError, match=r"a\.tif: damaged"):
        map_raster(classifier, path, tmp_path / "m.tif")
    assert list(tmp_path.iterdir()) == [path]
