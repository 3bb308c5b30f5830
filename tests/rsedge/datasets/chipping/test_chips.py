"""The rasters' bands hold each pixel's own place, so a chip's content proves where it was cut."""

import json
import os
import shutil
from collections import Counter
from functools import cache, partial
from types import SimpleNamespace

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import shapely
from pyproj import Transformer
from rasterio import Affine

from rsedge import chips
from rsedge.datasets.chipping import cutting, placing
from rsedge_runtime import RsedgeError
from rsedge_runtime.storage.outputs.inventories import INVENTORY
from tests.runtime.mapping.mosaics import UTM
from tests.standins import ROOT, python, snapshot, write_labels, write_raster

PLACES = np.dstack([*np.mgrid[1:97, 1:129], *np.full((2, 96, 128), 4000)]).astype(np.uint16)
TURNED = {"crs": UTM["crs"], "transform": UTM["transform"] * Affine.rotation(30)}
transformer = cache(Transformer.from_crs)
STORED = ROOT / "tests/stored/0aa6107"
REAL = ROOT.parent / "shared/data/raster-labels"


def on_ground(shape, crs="EPSG:32633", place=UTM):
    """From pixels."""
    project = transformer(place["crs"], crs, always_xy=True).transform
    return shapely.transform(shape, lambda x: np.transpose(project(*place["transform"] * x.T)))


@pytest.fixture
def cut(tmp_path):
    def run(features, name="a.gpkg", crs="EPSG:32633", pixels=PLACES, place=UTM, **options):
        raster = write_raster(tmp_path / "r.tif", pixels, nodata=0, **place)
        (tmp_path / name).unlink(missing_ok=True)
        write_labels(tmp_path / name, [(k, on_ground(x, crs, place)) for k, x in features], crs)
        options = {"field": "class", "tile": 16} | options
        return chips(raster, tmp_path / "out", labels=tmp_path / name, **options)

    return run


def windows(folder):
    """Each chip's class, and its pixels' box in the raster."""
    for path in sorted(folder.glob("*/*.tif")):
        with rasterio.open(path) as chip:
            (row, column), (_, height, width) = chip.read()[:2, -1, -1].tolist(), chip.read().shape
        yield path.parent.name, shapely.box(column - width, row - height, column, row), path


@pytest.mark.parametrize(
    ("name", "crs", "place"),
    [
        ("a.gpkg", "EPSG:3857", UTM),
        ("a.shp", "EPSG:32632", TURNED),
        ("a.geojson", "EPSG:4326", UTM),
    ],
)
def test_each_chip_lies_on_its_label_with_all_its_bands(cut, tmp_path, name, crs, place):
    ring = shapely.box(0, 0, 80, 80) - shapely.box(30, 30, 50, 50)
    labels = {"ring": ring, "disc": shapely.Point(105, 60).buffer(22)}
    result, found = cut(labels.items(), name, crs, place=place), list(windows(tmp_path / "out"))
    assert (result.classes, len(found)) == ({"disc": 4, "ring": 24}, 28)
    for label, box, path in found:
        assert (box & labels[label]).area >= 0.75 * box.area
        left, top, right, bottom = map(int, box.bounds)
        with rasterio.open(path) as chip:
            assert np.array_equal(np.dstack(chip.read()), PLACES[top:bottom, left:right])
            assert (chip.crs, chip.dtypes[0], chip.nodata) == (place["crs"], "uint16", 0)
            assert chip.transform.almost_equals(place["transform"] * Affine.translation(left, top))


def test_it_says_what_it_left_out_and_why(cut, tmp_path):
    pixels, points = (
        PLACES.copy(),
        shapely.points([(20, 20), (60, 20), (62, 22), (2, 50), (110, 80)]),
    )
    pixels[64:, 96:] = 0
    features = [*zip("aabaa", points, strict=True), ("b", shapely.box(40, 60, 44, 64))]
    features += [("b", shapely.Point(900, 0)), ("", shapely.Point(70, 70))]
    result = cut([*features, ("a", shapely.LineString([(0, 0), (9, 9)]))], pixels=pixels)
    assert [(x, box.bounds) for x, box, _ in windows(tmp_path / "out")] == [("a", (12, 12, 28, 28))]
    reasons = {"two classes": 2, "off the raster": 1, "no data": 1, "too little cover": 2}
    assert (result.classes, result.left_out) == ({"a": 1, "b": 0}, reasons)
    unused = {"no polygon or point": 1, "no class": 1, "off the raster": 1, "no chip fits": 5}
    assert result.unused_labels == unused


def test_the_background_touches_no_label(cut, tmp_path):
    house = shapely.box(8, 8, 40, 40)
    assert cut([("house", house)], background="land").classes == {"house": 1, "land": 48 - 9}
    assert not any((x & house).area for k, x, _ in windows(tmp_path / "out") if k == "land")


def test_a_tile_may_be_given_in_meters_and_have_a_stride(cut):
    field = [("a", shapely.box(0, 0, 64, 32))]
    assert cut(field, tile=None, tile_meters=320).classes == {"a": 2}
    assert cut(field, tile=32, stride=16, min_cover=1, overwrite=True).classes == {"a": 3}


@pytest.mark.parametrize(
    ("shapes", "side"),
    [
        ([shapely.box(0, 0, 70, 70), shapely.box(100, 0, 170, 70)], 32),
        (shapely.points([(100, 100), (200, 200)]), 32),
        (shapely.points([(100, 100), (105, 103)]), 8),
        (shapely.points([(100, 100)]), 32),
    ],
)
def test_the_default_tile_suits_the_labels(cut, tmp_path, shapes, side):
    cut(zip("ab", shapes, strict=False), pixels=np.ones((600, 600, 2), np.uint8), tile=None)
    assert {box.area for _, box, _ in windows(tmp_path / "out")} == {side**2}


def test_no_name_leaves_the_folder_or_becomes_a_split(cut, tmp_path):
    names = "../up", "/root", "..", "a\\b", "test", ".hidden", "x" * 300
    result = cut((name, shapely.Point(8 + 16 * x, 8)) for x, name in enumerate(names))
    assert list(result.classes.values()) == [1] * 7
    assert {x.name for x in tmp_path.iterdir()} == {"r.tif", "a.gpkg", "out"}
    assert {x.parent.name for x in tmp_path.glob("out/*/*.tif")} == set(result.classes)
    assert not any(name.startswith(".") or name == "test" for name in result.classes)


def test_invalid_geometry_is_mended_and_named(cut, caplog):
    bow = shapely.Polygon([(0, 0), (96, 96), (96, 0), (0, 96)])
    assert cut([("a", bow)], min_cover=1).classes == {"a": 12}
    assert "invalid geometry in feature 1 (Self-intersection" in caplog.text


def test_ground_that_a_feature_covers_twice_is_labelled(cut):
    twice = shapely.MultiPolygon([shapely.box(0, 0, 48, 16), shapely.box(16, 0, 64, 32)])
    assert cut([("a", twice)], min_cover=1).classes == {"a": 7}


def test_the_ground_under_a_line_is_no_background(cut):
    features = [
        ("house", shapely.box(0, 0, 16, 16)),
        ("road", shapely.LineString([(0, 40), (128, 40)])),
    ]
    assert cut(features, background="land").classes == {"house": 1, "land": 48 - 1 - 8}


def test_a_tile_meets_only_the_vertices_near_it(cut, monkeypatch):
    def counted(pieces, box):
        met.append(shapely.get_num_coordinates(pieces).sum())
        return shapely.intersection(pieces, box)

    met, disc = [], shapely.Point(64, 48).buffer(45, 2000) - shapely.Point(64, 48).buffer(9, 500)
    monkeypatch.setattr(
        placing, "shapely", SimpleNamespace(**vars(shapely) | {"intersection": counted})
    )
    boxes = [shapely.box(x, y, x + 8, y + 8) for x in range(0, 128, 8) for y in range(0, 96, 8)]
    covered = sum((box & disc).area >= 0.75 * box.area for box in boxes)
    assert cut([("a", disc)], tile=8).classes == {"a": covered}
    assert sum(met) < 5 * shapely.get_num_coordinates(disc)


def test_too_many_chips_are_refused_before_one_is_cut(cut, monkeypatch):
    monkeypatch.setattr(cutting, "MOST_CHIPS", 47)
    monkeypatch.delattr(cutting, "chip_content")
    with pytest.raises(RsedgeError, match="more than the limit of 47 chips"):
        cut([("a", shapely.box(0, 0, 128, 96))])


def test_too_many_classes_are_refused(tmp_path):
    point = shapely.Point(15, 45)
    labels = write_labels(tmp_path / "a.gpkg", [(x, point) for x in range(10_001)], "EPSG:4326")
    with pytest.raises(RsedgeError, match=r"field class of .* 10,000"):
        chips("r.tif", tmp_path / "out", labels=labels, field="class")


def test_the_bands_of_a_scene_are_not_cut_as_scenes(tmp_path):
    files = [write_raster(tmp_path / f"x_B{n}.tif", PLACES[:, :, :1], **UTM) for n in (1, 2)]
    labels = write_labels(tmp_path / "a.gpkg", [("a", on_ground(shapely.Point(9, 9)))], UTM["crs"])
    with pytest.raises(RsedgeError, match="add `stack=True`"):
        chips(files, tmp_path / "out", labels=labels, field="class")


def test_layers_are_joined_only_by_name(tmp_path):
    def layer(name, field, x, crs):
        features = [(name, on_ground(shapely.box(x, 0, x + 16, 16), crs))]
        write_labels(tmp_path / "a.gpkg", features, crs, field=field, layer=name)

    raster = write_raster(tmp_path / "r.tif", PLACES, **UTM)
    options = {"labels": tmp_path / "a.gpkg", "field": "class", "tile": 16, "overwrite": True}
    run = partial(chips, raster, tmp_path / "out", **options)
    layer("spring", "CLASS", 0, "EPSG:32633")
    layer("border", "owner", 32, "EPSG:32633")
    assert run().unused_labels == {"in a layer with no class": 1}
    layer("autumn", "classe", 48, "EPSG:32633")
    with pytest.raises(RsedgeError, match="'classe' in autumn"):
        run()
    layer("summer", "Class", 16, "EPSG:4326")
    with pytest.raises(RsedgeError, match=r"layers spring, summer\. Choose with `layer`"):
        run()
    assert run(layer="summer").classes == {"summer": 1}
    assert run(layer=["spring", "summer"]).classes == {"spring": 1, "summer": 1}
    with pytest.raises(RsedgeError, match=r"layer border of .* has no field"):
        run(layer=["spring", "border"])


def test_a_folder_of_folders_is_not_called_an_empty_file(tmp_path):
    mark = "<Placemark><name>a</name><Point><coordinates>15,45</coordinates></Point></Placemark>"
    folders = f"<Folder><name>all</name><Folder><name>a</name>{mark}</Folder></Folder>"
    (labels := tmp_path / "a.kml").write_text(f"<kml><Document>{folders}</Document></kml>")
    with pytest.raises(RsedgeError, match="no features of its own"):
        chips("r.tif", tmp_path / "out", labels=labels, field="name", layer="all")


def test_every_feature_of_a_geojson_file_is_used_or_counted(tmp_path):
    def feature(x, properties):
        shape = on_ground(shapely.Point(x, 8), "EPSG:4326")
        return {"properties": properties, "geometry": shapely.geometry.mapping(shape)}

    features = [feature(8, {"class": "a"}) | {"type": "Feature"}, feature(24, {"Class": "b"}), None]
    (tmp_path / "a.json").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    raster = write_raster(tmp_path / "r.tif", PLACES, **UTM)
    result = chips(raster, tmp_path / "out", labels=tmp_path / "a.json", field="class", tile=16)
    assert result.classes == {"a": 1, "b": 1}
    assert result.unused_labels == {"no polygon or point": 1}


@pytest.mark.parametrize(
    ("features", "options", "message"),
    [
        ([("a", (0, 0, 32, 32))], {"field": "Clas"}, "no field 'Clas'. Did you mean 'class'"),
        ([("", (0, 0, 32, 32))], {}, "field class of .* is empty"),
        ([("a", (500, 0, 532, 32))], {}, "No label of .* lies on .* coordinate system"),
        ([("a", (0, 0, 4, 4))], {}, "give no chip .*smaller `tile`"),
        ([("a", (0, 0, 32, 32))], {"tile": 100}, "Give a `tile` that fits"),
        ([("Oak", (0, 0, 32, 32)), ("oak", (32, 0, 64, 32))], {}, "would share a folder"),
    ],
)
def test_bad_labels_are_named_and_earlier_chips_stay(cut, tmp_path, features, options, message):
    cut([("a", shapely.box(0, 0, 32, 32))])
    before = snapshot(tmp_path / "out")
    with pytest.raises(RsedgeError, match=message):
        cut([(name, shapely.box(*x)) for name, x in features], overwrite=True, **options)
    assert snapshot(tmp_path / "out") == before


def test_new_chips_replace_all_the_old_and_keep_other_files(cut, tmp_path):
    cut([("old", shapely.box(0, 0, 32, 32))])
    (tmp_path / "out/notes.txt").write_text("mine")
    cut([(7, shapely.box(0, 0, 16, 16))], overwrite=True)
    assert {x.name for x in (tmp_path / "out").iterdir()} == {
        "7",
        "chips.json",
        "notes.txt",
        INVENTORY,
    }
    assert json.loads((tmp_path / "out/chips.json").read_text())["classes"] == {"7": 1}


@pytest.mark.parametrize("tile", [32, 16])
@pytest.mark.parametrize("is_stored", [True, False])
def test_what_the_user_added_moved_or_edited_stays(tmp_path, is_stored, tile):
    options = {"labels": STORED / "fields.geojson", "field": "class", "overwrite": True}
    run = partial(chips, STORED / "rasters/a.tif", out := tmp_path / "out", **options)
    shutil.copytree(STORED / "chips", out) if is_stored else run(tile=32)
    moved, edited, swapped, ours, other, _ = sorted(out.glob("*/*.tif"))
    with rasterio.open(edited, "r+") as chip:
        chip.write(chip.read() // 2)
    (out / "river/deep").mkdir()
    theirs = [edited, moved.rename(out / "river/deep" / moved.name)]
    theirs += [
        swapped.rename(other.with_name(swapped.name)),
        other.rename(ours.with_name(other.name)),
    ]
    for name in ("photo.jpg", "a.r5c5.32x32.tif", "b.r0c0.32x32.0123abcd.tif"):
        theirs.append(out / "desert" / name)
        theirs[-1].write_text("mine")
    before = {file: file.read_bytes() for file in theirs}
    for _ in range(2):
        result = run(tile=tile)
        assert before.items() <= snapshot(out).items()
        assert len(snapshot(out)) == len(theirs) + sum(result.classes.values()) + 2
    assert ours.exists() == (tile == 32)
    assert result.left_out.get("moved or edited") == (4 if tile == 32 else None)


@pytest.mark.parametrize("has_inventory", [True, False])
def test_the_chips_of_a_relabelled_polygon_and_a_changed_raster_go(cut, tmp_path, has_inventory):
    fields = shapely.box(0, 0, 32, 32), shapely.box(32, 0, 64, 32)
    cut(zip("ab", fields, strict=True), background="land")
    (edited := next(tmp_path.glob("out/land/*"))).write_text("mine")
    os.utime(edited, (edited.stat().st_mtime + 60,) * 2)
    if not has_inventory:
        (tmp_path / "out" / INVENTORY).unlink()
    result = cut(zip("ac", fields, strict=True), pixels=PLACES + 1, overwrite=True)
    assert result.classes == {"a": 4, "c": 4}
    assert Counter(x.parent.name for x in tmp_path.glob("out/*/*")) == {"a": 4, "c": 4, "land": 1}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rasters", "labels", "field", "options"),
    [
        ("lsat7*.tif", "nc-landsat/landsat96_polygons.shp", "label", {"stack": True}),
        ("lsat7*.tif", "nc-landsat/landsat96_points.shp", "label", {"stack": True, "tile": 8}),
        ("*.tif", "drone-farm/labels.geojson", "class", {}),
        ("*.tif", "leipzig/leipzig_points.gpkg", "land_cover", {}),
        ("*.tif", "spacenet/geotiff_labels.geojson", "building", {}),
    ],
    ids=lambda x: x if isinstance(x, str) and "/" in x else "",
)
def test_real_chips_lie_on_their_labels(tmp_path, rasters, labels, field, options):
    """Each chip's own footprint is taken to the labels, the opposite way from `chips`."""
    if not (labels := REAL / labels).exists():
        pytest.skip("needs the real rasters and labels, which the project doesn't hold")
    files = sorted(labels.parent.glob(rasters))
    result = chips(files, tmp_path / "out", labels=labels, field=field, **options)
    meta, _, shapes, (names,) = pyogrio.raw.read(labels, columns=[field])
    shapes, written = shapely.from_wkb(shapes), list(tmp_path.glob("out/*/*.tif"))
    assert len(written) == sum(result.classes.values()) > 30
    with rasterio.open(files[0]) as raster:
        for path in written:
            with rasterio.open(path) as chip:
                window = raster.window(*chip.bounds).round_offsets().round_lengths()
                assert np.array_equal(chip.read(1), raster.read(1, window=window), equal_nan=True)
                place = {"crs": chip.crs.to_wkt(), "transform": chip.transform}
                box = on_ground(shapely.box(0, 0, *chip.shape[::-1]), meta["crs"], place)
            own = shapely.union_all(shapely.intersection(shapes[names == path.parent.name], box))
            assert own.area >= 0.749 * box.area or (own.area == 0 and not own.is_empty)


@pytest.mark.slow
def test_a_raster_of_any_size_takes_the_same_memory(tmp_path):
    code = """
import re, sys, pathlib, rsedge
peaks = []
options = {"field": "class", "tile": 256, "stride": 900, "nodata": float("nan")}  # it is all black
for name in sys.argv[1:]:
    rsedge.chips(name + ".tif", name, labels=name + ".gpkg", **options)
    status = pathlib.Path("/proc/self/status").read_text()
    peaks.append(int(re.search(r"VmHWM:\\s*(\\d+)", status)[1]))
print(peaks)
"""
    for side in (4000, 20000):
        options = {"dtype": "uint8", "tiled": True, "sparse_ok": True} | UTM
        rasterio.open(tmp_path / f"{side}.tif", "w", "GTiff", side, side, 3, **options).close()
        everything = [("a", on_ground(shapely.box(0, 0, side, side)))]
        write_labels(tmp_path / f"{side}.gpkg", everything, UTM["crs"])
    small, large = python(code, tmp_path / "4000", tmp_path / "20000")
    assert len(list(tmp_path.glob("20000/a/*.tif"))) == 22 * 22
    assert large - small < 80_000  # kB; the raster is 1,200 MB
