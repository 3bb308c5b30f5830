import shutil

import numpy as np
import pytest
from affine import Affine
from PIL import Image

from rsedge.datasets.chipping.naming import chip_name
from rsedge.training.data.image_cache import ImageCache
from rsedge.training.self_training import pool
from rsedge.training.self_training.loading import load_unlabelled
from rsedge_runtime import Preprocessing
from rsedge_runtime.datasets import Dataset, Scene
from tests.runtime.mapping.mosaics import UTM
from tests.standins import write_images, write_raster

SIDE = 32
GROUND = np.random.default_rng(0).integers(1, 256, (4 * SIDE, 4 * SIDE + 5, 3), np.uint8)


def chip(folder, row, column, place):
    path = folder / chip_name("ortho", row, column, (SIDE, SIDE), ())
    moved = place and place | {"transform": place["transform"] * Affine.translation(column, row)}
    write_raster(path, GROUND[row : row + SIDE, column : column + SIDE], **moved)
    return Scene(path, "a")


@pytest.mark.parametrize(("name", "place"), [("renamed.tif", UTM), ("ortho.tif", {})])
def test_a_raster_is_cut_as_the_chips_were_without_gaps_or_test_ground(tmp_path, name, place):
    pixels = GROUND.copy()
    pixels[3 * SIDE + 10 :] = 0
    write_raster(tmp_path / name, pixels, nodata=0, **place)
    dataset = Dataset((chip(tmp_path, 0, 96, place),), test=(chip(tmp_path, 40, 10, place),))
    cache = ImageCache(dataset, Preprocessing(SIDE, SIDE, tile=SIDE), SIDE, tmp_path)
    unlabelled = load_unlabelled([tmp_path / name], cache, seed=0)
    corners = [(x.window[0][0], x.window[1][0]) for x in unlabelled.samples]
    assert corners == [(0, 0), (0, 32), (0, 64), (32, 64), (32, 96), (64, 64), (64, 96)]
    for (top, left), tile in zip(corners, unlabelled.pixels, strict=True):
        assert np.array_equal(tile, GROUND[top : top + SIDE, left : left + SIDE])


def test_only_far_larger_images_are_cut_and_their_number_is_bounded(tmp_path, monkeypatch):
    files = [tmp_path / f"{side}.png" for side in (40, 130, 80)]
    for file in files:
        Image.new("RGB", (int(file.stem),) * 2).save(file)
    scenes = [pool.UnlabelledScene(file) for file in files[1:]]
    samples = pool.choose_samples(scenes, (Scene(files[0], "a"),), Preprocessing(), 0)
    assert samples[:2] == [
        pool.UnlabelledScene(files[2]),
        pool.UnlabelledScene(files[1], ((0, 40), (0, 40))),
    ]
    assert len(set(samples)) == 10
    monkeypatch.setattr(pool, "MOST_SAMPLES", 4)
    assert len(set(pool.choose_samples(scenes, (Scene(files[0], "a"),), Preprocessing(), 0))) == 4


def test_folders_archives_and_tables_are_listed_whatever_their_labels(tmp_path):
    folder = write_images(tmp_path / "d", "loose.jpg", "a/1.jpg", "test/b/2.jpg")
    archive = shutil.make_archive(tmp_path / "z", "zip", folder)
    (tmp_path / "t.csv").write_text("path,label\nd/loose.jpg,\nd/a/1.jpg,x\n")
    sources = [folder], [archive], [tmp_path / "t.csv"], [folder, folder / "loose.jpg"]
    assert [len(pool.list_unlabelled(each, False)) for each in sources] == [3, 3, 2, 3]
