import csv
import json
import re
import shlex
import shutil
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from scipy.stats import binomtest

from rsedge_runtime import (
    Classifier,
    ImagerySpec,
    Preprocessing,
    RsedgeError,
    adapt,
    compare,
    review,
)
from rsedge_runtime.adaptation.comparison import mcnemar
from rsedge_runtime.adaptation.reviewing.choosing import choose
from rsedge_runtime.adaptation.reviewing.pictures import write_scene
from rsedge_runtime.bundle import MANIFEST, Bundle
from rsedge_runtime.imagery.preprocessor import Preprocessor
from tests.drones import gimbal, write_photo
from tests.runtime.adaptation.sensors import NEW_CLASS
from tests.runtime.mapping.mosaics import UTM, mosaic
from tests.standins import CLASSES, ROOT, write_deep_copies, write_raster
from tests.videos import write_video


def true_class(path):
    return re.search(r"([a-z]+)_\d+", str(path).rpartition("/")[2])[1]


def mend(folder):
    """As a person would, who knows each scene's class."""
    for file in list(folder.glob("*/*")):
        (folder / true_class(file)).mkdir(exist_ok=True)
        file.rename(folder / true_class(file) / file.name)


def test_the_page_goes_from_a_flight_to_a_patched_device(
    rsedge, trusted, update, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(trusted, "bundle")
    (tmp_path / "flight").mkdir()
    for file in update.test.glob("*/*"):
        shutil.copy(file, "flight")
    (tmp_path / "checked").symlink_to(update.labels)
    page = (ROOT / "docs/adaptation.md").read_text().partition("## Results")[0]
    outputs = {}
    for line in "".join(re.findall(r"```sh\n(.*?)```", page, re.S)).splitlines():
        _, command, *words = shlex.split(line, comments=True)
        outputs[command] = rsedge(command, *words).output
        if command == "review":
            mend(tmp_path / "labels")
    assert "model-labelled" in outputs["review"]
    assert f"{NEW_CLASS} (new)" in outputs["adapt"]
    assert "better by more than chance" in outputs["evaluate"]
    assert Classifier("bundle-2").evaluate(update.labels).accuracy > 0.8
    assert "Patched with" in rsedge("inspect", "bundle-2").output


def test_scenes_lie_under_their_classes_and_unknown_ones_in_groups(
    trusted, unseen, update, tmp_path
):
    strange = sorted(update.test.glob(f"{NEW_CLASS}/*")) + sorted(update.test.glob("desert/*"))
    found = review(
        trusted, [*sorted(unseen.glob("test/*/*"))[::5], *strange], tmp_path / "r", count=30
    )
    assert sorted(found.chosen) == sorted(tmp_path.glob("r/*/*"))
    groups = {}
    for file, result in found.chosen.items():
        if result.unknown:
            groups.setdefault(file.parent.name, set()).add(true_class(file) == NEW_CLASS)
        else:
            assert file.parent.name == result.label
    assert {True} in groups.values()
    assert {True, False} not in groups.values()
    assert set(CLASSES) <= {x.name for x in tmp_path.glob("r/*")}
    assert "model-labelled" in (tmp_path / "r/README.txt").read_text()
    with (tmp_path / "r/review.csv").open() as table:
        rows = list(csv.DictReader(table))
    assert [x["source"] for x in rows] == [x.path for x in found.chosen.values()]


def test_groups_that_nobody_sorted_become_no_class(trusted, update, tmp_path, caplog):
    labels = shutil.copytree(update.labels, tmp_path / "labels")
    (labels / NEW_CLASS).rename(labels / "unknown-1")
    assert adapt(trusted, labels, tmp_path / "p").added_classes == ()
    assert "5 scenes that are still in groups" in caplog.text


def test_doubtful_scenes_draw_more_of_the_choices():
    random = np.random.default_rng(0)
    features = random.normal(size=(400, 3)).astype(np.float32)
    weights = np.where(features[:, 0] > 0, 1.3, 0.3)
    rows = choose(features, np.eye(400), weights, 60, blocks=1)
    assert len(set(rows)) == 60
    assert (features[rows, 0] > 0).sum() >= 36


def test_a_drone_that_hovers_gives_one_frame_of_each_place(trusted, unseen, tmp_path):
    places = [np.asarray(Image.open(unseen / f"test/{x}/{x}_040.jpg")) for x in CLASSES[:3]]
    write_video(tmp_path / "flight.mp4", np.repeat([*places, places[0]], 10, axis=0))
    found = review(trusted, tmp_path / "flight.mp4", tmp_path / "r", count=10)
    assert found.scenes == 40
    assert sorted(int(x.time) % 3 for x in found.chosen.values()) == [0, 1, 2]
    assert_the_files_give_the_same(trusted, found)


def assert_the_files_give_the_same(bundle, found):
    with Classifier(bundle) as classifier:
        for file, result in found.chosen.items():
            assert classifier.predict(file).probabilities == pytest.approx(
                result.probabilities, abs=0.02
            )


def test_tiles_are_written_as_the_model_saw_them(trusted, images, tmp_path):
    raster = write_raster(tmp_path / "ortho.tif", mosaic(images)[0], **UTM)
    meters = 32 * UTM["transform"].a
    found = review(trusted, raster, tmp_path / "r", count=4, tiles=True, tile_meters=meters)
    assert len({x.window for x in found.chosen.values()}) == 4
    assert all(x.longitude is not None for x in found.chosen.values())
    assert_the_files_give_the_same(trusted, found)


def test_a_large_frame_is_not_smoothed_for_a_model_that_does_not_antialias(tmp_path):
    frame = np.random.default_rng(0).integers(0, 2, (1440, 1440, 3), np.uint8) * 255
    model = Preprocessing(32, 32, resize="nearest")
    file = write_scene(frame, Preprocessor(model), tmp_path, "frame")
    assert np.array_equal(model.prepare(file), model.prepare(frame))


def test_other_imagery_needs_no_reading_options_afterwards(store, trusted, images, tmp_path):
    deep = write_deep_copies(images[::20], tmp_path / "deep")
    rendering = {"bands": (4, 3, 2), "value_range": (0, 2550)}
    assert_the_files_give_the_same(
        trusted, review(trusted, deep, tmp_path / "a", count=3, **rendering)
    )
    arrays = [
        np.dstack([x[:, :, 0], x[:, :, ::-1] * 10])
        for x in (np.asarray(Image.open(file), np.uint16) for file in images[::20])
    ]
    found = review(store["deep"], arrays, tmp_path / "b", count=3)
    assert {x.suffix for x in found.chosen} == {".tif"}
    assert_the_files_give_the_same(store["deep"], found)


def test_an_unreadable_image_is_reported_and_a_persons_work_is_kept(
    rsedge, trusted, update, tmp_path
):
    (tmp_path / "torn.jpg").write_bytes(b"\xff\xd8\xff")
    arguments = "review", trusted, update.labels, tmp_path / "torn.jpg", "-o", tmp_path / "r"
    assert "torn.jpg" in rsedge(*arguments, "--count", 6, status=1).output
    (tmp_path / "r/mine").mkdir()
    moved = (file := next(tmp_path.glob("r/*/*"))).rename(tmp_path / "r/mine" / file.name)
    assert "--overwrite" in rsedge(*arguments, status=1).output
    rsedge(*arguments, "--count", 2, "--overwrite", status=1)
    assert moved.exists()
    with pytest.raises(RsedgeError, match="No scene could be read"):
        review(trusted, tmp_path / "torn.jpg", tmp_path / "none")
    assert not (tmp_path / "none").exists()


def test_two_bundles_are_compared_also_on_a_class_that_one_lacks(rsedge, trusted, update):
    result = compare(update.patched, update.test, against=trusted)
    overall = result.overall
    assert overall.accuracy == Classifier(update.patched).evaluate(update.test).accuracy
    gain = (overall.mended - overall.broken) / overall.images
    assert gain == pytest.approx(overall.accuracy - overall.other_accuracy)
    assert overall.p_value < 0.001
    lacking = result.per_class[NEW_CLASS]
    assert lacking.other_accuracy is None
    assert lacking.other_unknown > 0.8
    assert result.shared.images == overall.images - lacking.images
    assert len(result.broken) == overall.broken
    printed = rsedge("evaluate", trusted, update.test, "--against", update.patched, "--json").stdout
    assert json.loads(printed)["overall"]["mended"] == overall.broken
    same = rsedge("evaluate", trusted, update.labels, "--against", trusted).output
    assert "lacks it" in same
    assert "may be chance" in same


def test_a_patch_is_not_compared_on_its_own_labels(trusted, update, tmp_path):
    scenes = shutil.copytree(update.labels, tmp_path / "scenes")
    with pytest.raises(RsedgeError, match="would flatter it"):
        compare(update.patched, scenes, against=trusted)
    shutil.copytree(update.test / "river", scenes / "River")
    result = compare(trusted, scenes, against=update.patched)
    assert {name: each.images for name, each in result.per_class.items()} == {"river": 20}


@pytest.mark.parametrize(("mended", "broken"), [(1, 0), (6, 0), (3, 3), (12, 30), (2000, 2100)])
def test_the_p_value_is_that_of_the_exact_test(mended, broken):
    assert mcnemar(mended, broken) == pytest.approx(binomtest(mended, mended + broken).pvalue)


def test_whole_photos_are_placed_or_refused_as_by_predict(trusted, tmp_path):
    sized = shutil.copytree(trusted, tmp_path / "bundle")
    manifest = Bundle.open(sized).manifest
    knowing = replace(manifest.preprocessing, imagery=ImagerySpec(tile_meters=20))
    (sized / MANIFEST).write_text(replace(manifest, preprocessing=knowing).to_json())
    photos = [write_photo(tmp_path / f"{x}.jpg", packet=gimbal(x)) for x in (20, 100)]
    found = review(sized, photos, tmp_path / "labels")
    assert [result.located for result in found.chosen.values()] == ["ground"]
    assert ["covers 107 m a side" in said for said in found.unreadable] == [True]
