import csv
import io
import json
import pickle
import shutil
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from rasterio import Affine

from rsedge_runtime import Classifier, ImageError, ImagerySpec, RsedgeError
from rsedge_runtime.bundle import MANIFEST, Bundle
from rsedge_runtime.inference.postprocess import Postprocessor
from tests.drones import from_home, gimbal, ground_seen, write_photo
from tests.standins import python, write_raster
from tests.videos import RATE, blank, cues, write_video

SIDE = 20  # metres, of a scene
FIELD = 60  # metres, of a strip of one class, which runs from south to north
FOCAL = 28 * 1000 / 43.267  # of a picture of 800 x 600
UTM = {"crs": "EPSG:32633", "transform": Affine(SIDE / 64, 0, 500_000, 0, -SIDE / 64, 5_000_000)}
CUE = "[focal_len: 28.0] [lat: -48.5] [lon: 11.25] [rel_alt: {}] [gb_yaw: 90 gb_pitch: {}]"


@pytest.fixture(scope="module")
def sized(bundle, tmp_path_factory):
    """The bundle, knowing its scenes' size on the ground."""
    folder = shutil.copytree(bundle, tmp_path_factory.mktemp("sized") / "bundle")
    manifest = Bundle.open(folder).manifest
    imagery = ImagerySpec(tile_meters=SIDE, pixel_meters=SIDE / 64)
    preprocessing = replace(manifest.preprocessing, imagery=imagery)
    (folder / MANIFEST).write_text(replace(manifest, preprocessing=preprocessing).to_json())
    return folder


@pytest.fixture(scope="module")
def classifier(sized):
    return Classifier(sized)


@pytest.fixture(scope="module")
def view(images):
    """A picture of strips of desert and forest."""
    scenes = np.array(
        [Image.open(next(x for x in images if name in x.name)) for name in ("desert", "forest")]
    )

    def render(height, yaw, pitch):
        ground = ground_seen((800, 600), FOCAL, height, yaw, pitch)
        east, north = np.moveaxis(np.nan_to_num(ground).clip(-1e5, 1e5), -1, 0)
        rows, columns = ((x * 64 // SIDE).astype(int) % 64 for x in (north, east))
        pixels = scenes[(east // FIELD).astype(int) % 2, rows, columns]
        pixels[np.isnan(ground[..., 0])] = 150, 190, 240
        return Image.fromarray(pixels)

    return render


@pytest.fixture
def photo(tmp_path):
    """It looks at the ground 10 m east, and covers about one scene."""
    return write_photo(tmp_path / "a.jpg", packet=gimbal(10, 90, -45))


@pytest.mark.parametrize(("yaw", "pitch"), [(0, -90), (130, -90), (70, -45), (200, -20)])
def test_each_tile_has_the_class_of_the_ground_where_it_lies(
    classifier, view, tmp_path, yaw, pitch
):
    path = write_photo(tmp_path / "a.jpg", view(80, yaw, pitch), gimbal(80, yaw, pitch))
    seen = ground_seen((800, 600), FOCAL, 80, yaw, pitch)
    right = []
    for tile in classifier.predict_tiles(path):
        east, north = from_home(tile.position)
        x, y, width, height = tile.window
        assert tile.located == "ground"
        assert np.isfinite(seen[y : y + height, x : x + width]).all()
        assert np.hypot(*(seen[y + height // 2, x + width // 2] - (east, north))) < SIDE / 5
        if 14 < east % FIELD < FIELD - 14:
            right.append(tile.label == ("desert", "forest")[int(east // FIELD) % 2])
    assert len(right) >= 6
    assert np.mean(right) >= 0.9


def test_every_form_of_a_photo_has_its_position(classifier, photo):
    content = photo.read_bytes()
    forms = [photo, str(photo), content, np.frombuffer(content, np.uint8), Image.open(photo)]
    results = [*map(classifier.predict, [*forms, io.BytesIO(content)])]
    results += classifier.predict_many([*forms, io.BytesIO(content)])
    results += [result for _, result in classifier.predict_live([photo])]
    results.append(pickle.loads(pickle.dumps(classifier)).predict(photo))
    for result in results:
        assert result.located == "ground"
        assert from_home(result.position) == pytest.approx([10, 0], abs=0.02)


def test_a_photo_in_an_archive_has_its_position(classifier, photo, tmp_path):
    with zipfile.ZipFile(tmp_path / "card.zip", "w") as archive:
        archive.write(photo, "DCIM/a.jpg")
    assert classifier.predict(tmp_path / "card.zip/DCIM/a.jpg").located == "ground"


def test_a_crop_in_memory_is_not_placed_by_the_tags_of_the_whole(classifier, photo):
    assert classifier.predict(Image.open(photo).crop((0, 0, 40, 30))).position is None


def test_positions_stay_with_their_images_among_errors(classifier, photo, images):
    sources = [images[0], "absent.jpg", photo, np.asarray(Image.open(photo)), photo]
    results = list(classifier.predict_many(iter(sources), return_errors=True, batch_size=2))
    found = [getattr(result, "located", "error") for result in results]
    assert found == [None, "error", "ground", None, "ground"]


def test_every_format_has_the_position(rsedge, bundle, photo, images, tmp_path):
    def output(form):
        return rsedge("predict", bundle, images[0], photo, other, "--format", form).stdout

    other = write_photo(tmp_path / "b.jpg")
    rows = json.loads(output("json"))
    assert [row["located"] for row in rows] == [None, "ground", "camera"]
    longitude = rows[1]["longitude"]
    assert [json.loads(line) for line in output("jsonl").splitlines()] == rows
    assert json.loads(output("geojson"))["features"][1]["geometry"]["coordinates"][0] == longitude
    for form, delimiter in (("csv", ","), ("tsv", "\t")):
        cells = list(csv.DictReader(io.StringIO(output(form)), delimiter=delimiter))[1]
        assert (float(cells["longitude"]), cells["located"]) == (longitude, "ground")
    assert f"{longitude}" in output("table")
    assert "longitude" not in rsedge("predict", bundle, images[0], "--format", "csv").stdout


@pytest.mark.parametrize("model", ["bundle", "exit_bundle", "trusted"])
def test_a_prediction_as_a_dict_is_its_row(rsedge, request, photo, model):
    bundle = request.getfixturevalue(model)
    result = Classifier(bundle, top=2, min_confidence=0.01).predict(str(photo))
    flags = "--top", 2, "--min-confidence", 0.01, "--format", "jsonl"
    assert rsedge("predict", bundle, photo, *flags).stdout == json.dumps(result.to_dict()) + "\n"


def test_the_ood_score_is_what_makes_a_scene_unknown(trusted, images):
    noise = np.random.default_rng(0).integers(0, 256, (32, 32, 3), np.uint8)
    rows = [x.to_dict() for x in Classifier(trusted).predict_many([*images, noise])]
    known = [row["ood_score"] for row in rows if not row["unknown"]]
    assert max(known) < min(row["ood_score"] for row in rows if row["unknown"])


def test_a_photo_of_far_more_ground_is_refused_by_a_model_that_knows(
    rsedge, sized, classifier, bundle, tmp_path
):
    path = write_photo(tmp_path / "a.jpg", packet=gimbal(100))
    said = rsedge("predict", sized, path, status=1).stderr
    assert "covers 107 m a side, and the model's scenes cover 20 m" in said
    assert "--tiles" in said
    for source in (path, path.read_bytes(), Image.open(path)):
        with pytest.raises(ImageError, match="predict_tiles"):
            classifier.predict(source)
    assert Classifier(bundle).predict(path).located == "ground"
    assert Classifier(sized, flight_height=20).predict(path).located == "ground"


def test_flags_supply_what_the_tags_lack(rsedge, sized, bundle, tmp_path):
    path = write_photo(tmp_path / "a.jpg", FocalLengthIn35mmFilm=None)
    said = rsedge("predict", sized, path, "--tiles", status=1).stderr
    assert "Give --fov, --flight-height and --camera-pitch." in said
    flags = "--tiles", "--fov", 90, "--flight-height", 40, "--camera-pitch", -90, "--format", "json"
    rows = json.loads(rsedge("predict", sized, path, *flags).stdout)
    assert [row["window"] for row in rows[:2]] == [[0, 0, 100, 100], [100, 0, 100, 100]]
    assert [row["located"] for row in rows] == ["camera"] * 12
    rows = json.loads(rsedge("predict", sized, path, *flags, "--camera-yaw", 0).stdout)
    assert len({(row["longitude"], row["latitude"]) for row in rows}) == 12
    assert "Give --tile-meters" in rsedge("predict", bundle, path, *flags, status=1).stderr
    assert "Add --tiles" in rsedge("predict", sized, path, "--tile-meters", 5, status=2).stderr


def test_a_georeferenced_raster_gives_its_tiles_that_have_data(classifier, images, tmp_path):
    scenes = [np.asarray(Image.open(x)) for x in images[::8]]
    pixels = np.vstack([np.hstack(scenes[:3]), np.hstack(scenes[3:])])
    mask = np.full(pixels.shape[:2], 255, np.uint8)
    mask[:64, :64] = 0
    path = write_raster(tmp_path / "a.tif", pixels, mask=mask, **UTM)
    tiles = list(classifier.predict_tiles(path))
    assert [x.window for x in tiles] == [(x % 3 * 64, x // 3 * 64, 64, 64) for x in range(1, 6)]
    assert [x.label for x in tiles] == [classifier.predict(x).label for x in scenes[1:]]
    assert (tiles[0].longitude, tiles[0].latitude) == pytest.approx((15.00038, 45.15339), abs=1e-5)
    with pytest.raises(ImageError, match="larger part of its raster"):
        list(classifier.predict_tiles(path, tile_meters=100))


@pytest.fixture
def video(tmp_path, view):
    """A second on the ground, and one that looks down from 40 m."""
    frame = np.asarray(view(40, 90, -90).resize((160, 120)))
    (tmp_path / "a.srt").write_text(cues(CUE.format(0.0, 0), CUE.format(40.0, -90)))
    return write_video(tmp_path / "a.mp4", [frame] * 2 * RATE)


def test_a_video_in_tiles_passes_over_frames_that_have_none(classifier, video, caplog):
    tiles = list(classifier.predict_video(video, every=0.5, tiles=True))
    assert [x.time for x in tiles] == [1.0] * 6 + [1.5] * 6
    assert from_home(tiles[0].position) == pytest.approx([8.5, 14.7], abs=0.5)
    assert "2 of 4 frames have no tile" in caplog.text
    with pytest.raises(ImageError, match=r"at 1 s, it covers 42\.8 m a side.*`tiles`"):
        list(classifier.predict_video(video))
    with pytest.raises(ImageError, match="none of its frames has a tile"):
        list(classifier.predict_video(video, every=1, tiles=True, tile_meters=500))
    with pytest.raises(RsedgeError, match="Add `tiles=True`"):
        classifier.predict_video(video, tile_meters=5)


def test_a_long_video_without_telemetry_is_not_read_to_its_end(classifier, tmp_path):
    video = write_video(tmp_path / "a.mp4", blank(0.4), times=[0, 20_000, 40_000, 60_000])
    with pytest.raises(ImageError, match=r"up to 40 s, nothing states.*`camera_pitch`"):
        list(classifier.predict_video(video, tiles=True))


@pytest.mark.parametrize("stop", [3, 9, 15])
def test_a_run_that_stopped_between_two_tiles_goes_on(
    rsedge, sized, video, tmp_path, monkeypatch, stop
):
    photo = write_photo(tmp_path / "b.jpg", packet=gimbal(40))
    command = "predict", sized, video, photo, "--tiles", "--every", 0.5, "--format", "csv"
    original = Postprocessor.prediction
    made = []

    def interrupted(*arguments):
        made.append(arguments)
        if len(made) == stop + 1:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(Postprocessor, "prediction", interrupted)
    rsedge(*command, "-o", tmp_path / "out.csv", status=130)
    assert f"Going on from the {stop} rows" in rsedge(*command, "-o", tmp_path / "out.csv").stderr
    assert (tmp_path / "out.csv").read_text().split() == rsedge(*command).stdout.split()


def test_a_plain_picture_imports_nothing_that_reads_tags(bundle, images):
    code = (
        "import json, sys; from rsedge_runtime import Classifier;"
        "Classifier(sys.argv[1]).predict(sys.argv[2]); print(json.dumps(list(sys.modules)))"
    )
    modules = python(code, bundle, images[0])
    assert not {"rsedge_runtime.flight.geotag", "rasterio", "av"} & set(modules)
