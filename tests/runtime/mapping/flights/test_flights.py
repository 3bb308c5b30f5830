import csv
import json
import re
import shutil
import sys
from dataclasses import replace

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from PIL import Image, ImageOps

from benchmarks.flight import agreement, corner_errors, tie_errors
from benchmarks.simulated_flight import Station, fly, write_photo
from rsedge_runtime import (
    Classifier,
    FlightMapper,
    ImageError,
    RsedgeError,
    map_flight,
    map_raster,
)
from rsedge_runtime.flight.pictures import read_frames
from rsedge_runtime.flight.pose import LocalFrame
from rsedge_runtime.imagery.geo.positions import distance
from rsedge_runtime.video import Video
from tests.flights import SIZE, STATIONS, world, write_photos
from tests.standins import ROOT, write_raster
from tests.videos import blank, cues, write_video

REAL = ROOT.parent / "shared/data"
TILE = {"tile_meters": 16}
TAGS = TILE | {"align": False}
needs_real_data = pytest.mark.skipif(not REAL.is_dir(), reason="needs ../shared/data")


@pytest.fixture(scope="module")
def photos(tmp_path_factory):
    return write_photos(tmp_path_factory.mktemp("photos"))


@pytest.fixture(scope="module")
def mapper(classifier, photos):
    mapper = FlightMapper(classifier, **TILE)
    for photo in photos:
        mapper.add(photo)
    return mapper


def photo(path, station, tags=None, pixels=None, place=None):
    pixels = station.see(world(), SIZE) if pixels is None else pixels
    return write_photo(path, pixels, place or world(), tags or station)


def statuses(result):
    return [picture.status for picture in result.pictures]


def test_a_flight_agrees_with_the_map_of_its_mosaic(classifier, mapper, tmp_path):
    left, bottom = world().corner
    transform = rasterio.Affine(0.25, 0, left + 16, 0, -0.25, bottom + 144)
    inner = world().pixels[64:-64, 64:-64]
    ortho = write_raster(tmp_path / "ortho.tif", inner, crs=world().crs, transform=transform)
    map_raster(classifier, ortho, tmp_path / "map.csv", tile=64)
    mapper.map(tmp_path / "flight.tif")
    assert agreement(tmp_path / "map.csv", tmp_path / "flight.tif")[0] > 0.85


def test_every_format_has_each_cells_class_confidence_and_count(mapper, tmp_path):
    for suffix in ("tif", "gpkg", "geojson", "csv", "png"):
        result = mapper.map(tmp_path / f"map.{suffix}")
    known = result.labels >= 0
    assert np.array_equal(result.views > 0, known)
    assert 6 <= result.views.max() <= 12
    assert sum(result.areas.values()) == pytest.approx(256 * known.sum(), rel=1e-3)
    with rasterio.open(tmp_path / "map.tif") as raster:
        assert (raster.crs, raster.bounds, raster.res) == (result.crs, result.bounds, (16, 16))
        assert np.array_equal(raster.read(1)[known], result.labels[known])
        assert np.array_equal(raster.read(3)[known], result.views[known])
    with (tmp_path / "map.csv").open(encoding="utf-8") as file:
        confidences = [float(row["confidence"]) for row in csv.DictReader(file)]
    assert confidences == pytest.approx(result.confidence[known], abs=1e-4)
    for name in ("map.gpkg", "map.geojson"):
        meta, _, _, fields = pyogrio.raw.read(tmp_path / name, layer=0)
        assert fields[list(meta["fields"]).index("views")].tolist() == result.views[known].tolist()


def test_a_png_shows_the_ground_where_it_is(mapper):
    result, placed = mapper._flight.map()
    picture, _ = placed.backdrop(64 * max(result.labels.shape))
    left = round(4 * (world().corner[0] - result.bounds[0]))
    top = round(4 * (result.bounds[3] - world().corner[1] - 160))
    ours = picture[top + 160 : top + 480, left + 160 : left + 480]
    small = [Image.fromarray(x).reduce(16) for x in (ours, world().pixels[160:480, 160:480])]
    assert np.corrcoef(*(np.ravel(each) for each in small))[0, 1] > 0.9


def test_a_footprint_has_its_path_and_its_corners_in_order(mapper, photos, tmp_path):
    mapper.map(footprints=tmp_path / "footprints.geojson")
    features = json.loads((tmp_path / "footprints.geojson").read_text())["features"]
    assert [each["properties"]["path"] for each in features] == list(map(str, photos))
    corners = np.array([[0, 0], [0, 1], [1, 1], [1, 0], [0, 0]]) * SIZE
    for feature, station in zip(features, STATIONS, strict=True):
        (ring,) = feature["geometry"]["coordinates"]
        assert world().places(ring) == pytest.approx(
            station.to_ground(world(), corners, SIZE), abs=2.5
        )


def test_reading_the_map_on_the_way_changes_nothing(classifier, photos):
    mapper = FlightMapper(classifier, **TILE)
    assert mapper.map().labels.shape == (0, 0)
    counts = []
    for each in photos[:3]:
        mapper.add(each.read_bytes())
        with pytest.raises(ImageError):
            mapper.add(each.read_bytes()[:4000])
        counts.append(mapper.map().views.max())
    whole = map_flight(classifier, photos[:3], **TILE)
    assert counts == [1, 2, 3]
    assert np.array_equal(mapper.map().confidence, whole.confidence)


def test_each_odd_photo_ends_as_it_should_and_is_counted(rsedge, bundle, photos, tmp_path):
    for each in photos[:3]:
        shutil.copy(each, tmp_path)
    water = np.random.default_rng(0).normal((52, 92, 112), 4, (*SIZE[::-1], 3)).astype(np.uint8)
    photo(tmp_path / "e.jpg", STATIONS[3], pixels=water)
    photo(tmp_path / "f.jpg", STATIONS[13], replace(STATIONS[13], east=700))
    photo(tmp_path / "g.jpg", STATIONS[14], replace(STATIONS[14], east=1500))
    photo(tmp_path / "h.jpg", STATIONS[4], replace(STATIONS[4], east=300_000), pixels=water[::-1])
    (tmp_path / "i.jpg").write_bytes(photos[5].read_bytes()[:4000])
    flags = "-o", tmp_path / "map.csv", "--footprints", tmp_path / "f.geojson", "--json"
    run = rsedge("map-flight", bundle, tmp_path, *flags, "--tile-meters", 16, status=1)
    summary = json.loads(run.stdout)
    assert summary["counts"] == {"adjusted": 3, "tags": 1, "left out": 3, "failed": 1}
    assert (summary["pictures"][3]["status"], summary["pictures"][3]["moved"]) == ("tags", 0)
    assert "f.jpg is left out: the pictures that it matches contradict its tags" in run.stderr
    assert "h.jpg is left out: its GPS position is over 100 km" in run.stderr
    assert "i.jpg: " in run.stderr
    assert len(json.loads((tmp_path / "f.geojson").read_text())["features"]) == 4
    assert sum(summary["areas"].values()) < 10_000


def test_copies_and_thermal_twins_do_not_vote(classifier, photos, tmp_path):
    for each in photos[:2]:
        with Image.open(each) as image:
            xmp = image.info["xmp"]
            tags = {"exif": image.getexif(), "xmp": xmp}
            image.reduce(2).save(tmp_path / f"{each.stem}_W_small.JPG", **tags)
            tags["xmp"] = xmp.replace(b"/>", b' drone-dji:ImageSource="InfraredCamera"/>')
            ImageOps.invert(image).save(tmp_path / f"{each.stem}_T.JPG", **tags)
        shutil.copy(each, tmp_path / f"{each.stem}_W.JPG")
    result = map_flight(classifier, tmp_path, **TILE)
    assert statuses(result) == ["left out", "adjusted", "left out"] * 2
    assert np.array_equal(result.confidence, map_flight(classifier, photos[:2], **TILE).confidence)
    assert statuses(map_flight(classifier, tmp_path.glob("*_T.JPG"), **TAGS)) == ["tags"] * 2


def test_tiles_are_cut_again_if_the_height_was_wrong(classifier, tmp_path):
    for number, station in enumerate(STATIONS[:5]):
        photo(tmp_path / f"{number}.jpg", station, replace(station, height=25))
    result = map_flight(classifier, tmp_path, **TILE)
    assert min(picture.tiles for picture in result.pictures) >= 15
    assert corner_errors(result, world(), STATIONS[:5], SIZE).max() < 2


def test_a_dem_puts_a_hill_in_its_place(classifier, tmp_path):
    hill = world().with_hill(20, radius=40)
    photos = [
        write_photo(tmp_path / f"{number}.jpg", station.see(hill, SIZE), hill, station)
        for number, station in enumerate(STATIONS[5:10])
    ]
    dem = hill.write_dem(tmp_path / "dem.tif")

    def error(**options):
        result = map_flight(classifier, photos, **options)
        return corner_errors(result, hill, STATIONS[5:10], SIZE).max()

    assert error(**TAGS) > 5
    assert error(**TAGS, dem=dem) < 0.2
    assert error(**TILE, dem=dem, takeoff_altitude=hill.takeoff + 15) < 1.5


def test_a_video_gives_only_the_frames_that_have_moved(classifier, tmp_path):
    stations = [Station(80, north, 50) for north in (50, 50, 50, 51, 65, 80, 80, 95)]
    video = write_video(
        tmp_path / "flight.mp4", [x.see(world(), SIZE) for x in stations], range(0, 8000, 1000)
    )
    places = world().degrees(np.array([(x.east, x.north) for x in stations]))
    texts = (
        f"[latitude: {y:.7f}] [longitude: {x:.7f}] [rel_alt: 50.000 abs_alt: 450]"
        for x, y in places
    )
    (tmp_path / "flight.SRT").write_text(cues(*texts))
    with pytest.raises(ImageError, match="`fov`"):
        map_flight(classifier, video, **TILE)
    result = map_flight(classifier, video, **TILE, fov=71.6, camera_pitch=-90, camera_yaw=150)
    assert [picture.time for picture in result.pictures] == [0, 4, 5, 7]
    assert corner_errors(result, world(), [stations[x] for x in (0, 4, 5, 7)], SIZE).max() < 2


def test_a_long_climb_without_a_course_costs_only_its_own_frames(classifier, tmp_path, caplog):
    norths = [50] * 65 + [60, 70, 80]
    video = write_video(tmp_path / "a.mp4", blank(7)[:68], range(0, 68_000, 1000))
    places = world().degrees(np.array([(80, north) for north in norths]))
    texts = (f"[latitude: {y:.7f}] [longitude: {x:.7f}] [rel_alt: 50.0]" for x, y in places)
    (tmp_path / "a.SRT").write_text(cues(*texts))
    camera = {"fov": 25, "camera_pitch": -90, "yaw_from_course": True}
    result = map_flight(classifier, video, **TAGS, **camera)
    assert [picture.time for picture in result.pictures] == [64, 65, 66, 67]
    assert "64 frames can't be placed" in caplog.text


def test_black_bars_get_no_class(classifier, tmp_path):
    pixels = STATIONS[7].see(world(), SIZE)
    pixels[:, :100] = 0
    barred = photo(tmp_path / "barred.jpg", STATIONS[7], pixels=pixels)
    whole = photo(tmp_path / "whole.jpg", STATIONS[7])
    tiles = [x.tiles for x in map_flight(classifier, [barred, whole], **TAGS).pictures]
    assert 0.5 * tiles[1] < tiles[0] < tiles[1]


@pytest.mark.parametrize(
    ("crs", "corner", "expected"),
    [
        ("EPSG:32760", (819_372, 8_117_000), {"EPSG:32760", "EPSG:32701"}),
        ("EPSG:32661", (2_000_200, 2_000_000), {"EPSG:32661"}),
    ],
    ids=["across 180 degrees", "at the pole"],
)
def test_a_flight_may_be_anywhere(classifier, tmp_path, crs, corner, expected):
    place = replace(world(), crs=crs, corner=corner)
    photos = fly(place, STATIONS[5:8], tmp_path, SIZE)
    result = map_flight(classifier, photos, tmp_path / "map.geojson", **TILE)
    assert result.crs in expected
    assert corner_errors(result, place, STATIONS[5:8], SIZE).max() < 6
    assert 4000 < sum(result.areas.values()) < 8000


def test_without_the_extra_tags_are_trusted_only_on_request(classifier, photos, monkeypatch):
    monkeypatch.setitem(sys.modules, "cv2", None)
    with pytest.raises(RsedgeError, match=r"(?s)\.\[flight\].*`align=False`"):
        map_flight(classifier, photos[:2], **TILE)
    assert statuses(map_flight(classifier, photos[:2], **TAGS)) == ["tags", "tags"]


def test_unknown_tiles_get_their_own_class(trusted, tmp_path):
    pixels = (
        np.random.default_rng(0).integers(0, 256, (27, 36, 3), np.uint8).repeat(8, 0).repeat(8, 1)
    )
    with Classifier(trusted, backend="cpu") as classifier:
        noise = photo(tmp_path / "noise.jpg", STATIONS[0], pixels=pixels)
        result = map_flight(classifier, noise, **TAGS, unknown=True)
    assert max(result.areas, key=result.areas.get) == "unknown"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tile_meters": None}, "Give `tile_meters`"),
        ({"tile_meters": 200}, "too little for a tile"),
        ({"cell_meters": 20}, "Give 1.6 to 16"),
        ({"takeoff_altitude": 3}, "Add that file"),
        ({"dem": "absent.tif"}, "no such file"),
        ({"footprints": "footprints.gpkg"}, "ends in .geojson"),
        ({"footprints": "map.geojson"}, "the same file"),
    ],
)
def test_a_wrong_option_is_named_and_nothing_is_written(
    classifier, photos, tmp_path, monkeypatch, options, message
):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(RsedgeError, match=message):
        map_flight(classifier, photos[0], "map.geojson", **TAGS | options)
    assert list(tmp_path.iterdir()) == []


def test_no_output_replaces_the_dem(classifier, photos, tmp_path):
    dem = world().write_dem(tmp_path / "dem.tif")
    with pytest.raises(RsedgeError, match="is an input"):
        map_flight(classifier, photos[0], dem, overwrite=True, dem=dem, **TAGS)


@needs_real_data
def test_frames_that_state_their_ground_stay_on_it(classifier):
    video = REAL / "files/aerial_video.ts"
    centres = {frame.time: frame.geotag.centre for frame in read_frames(Video(video, 0.5))}
    pictures = map_flight(classifier, video, tile_meters=40).pictures
    assert len(pictures) > 1
    for picture in pictures:
        a, b, c, d = map(LocalFrame(centres[picture.time]).offset, picture.footprint)
        middle = shapely.LineString([a, c]) & shapely.LineString([b, d])
        assert middle.distance(shapely.Point(0, 0)) < 10


@needs_real_data
def test_real_photos_whose_gimbal_says_level_are_turned_down(classifier):
    def corners(liars):
        mapper = FlightMapper(classifier, tile_meters=40)
        for number in range(7):
            content = (REAL / f"flights/brighton-beach/DJI_00{18 + number}.JPG").read_bytes()
            if number < liars:
                content = re.sub(rb'(?<=GimbalPitchDegree=")-..\...', b"+00.00", content)
            mapper.add(content)
        return [corner for picture in mapper.map().pictures for corner in picture.footprint]

    assert max(map(distance, corners(3), corners(0))) < 5


@pytest.mark.slow
@needs_real_data
@pytest.mark.parametrize("name", ["brighton-beach", "seneca"])
def test_two_real_photos_put_a_point_within_half_a_metre(classifier, name):
    result = map_flight(classifier, REAL / "flights" / name, tile_meters=40)
    figures = tie_errors(result)
    assert figures["pairs"] >= 15
    assert figures["median_m"] < 0.5
    assert figures["from_gps_m"] < 5
    assert statuses(result).count("adjusted") >= 0.9 * len(result.pictures)
