import shutil

import pytest
from PIL import Image

from rsedge import train
from rsedge.runs import read_split
from rsedge.training.config import Settings
from rsedge.training.data.leaks import Pictures
from rsedge.training.data.splits import split
from rsedge_runtime import RsedgeError
from rsedge_runtime.datasets import Data, read_dataset
from tests.rsedge.training.test_run import QUICK


def some_scenes(scenes, folder, numbers):
    for name in ("residential", "river"):
        (folder / name).mkdir(parents=True)
        for number in numbers:
            shutil.copy(scenes / name / f"{name}_{number:03}.jpg", folder / name)
    return folder


def names(scenes):
    return {scene.path.name for scene in scenes}


def own_split(data, seed=0, **settings):
    listed, settings = read_dataset(data), Settings(seed=seed, **settings)
    pictures = Pictures.of(listed.scenes, settings)
    return split(Data.at(data), listed, settings, early_exits=False, pictures=pictures)


def test_copies_fall_on_one_side_of_our_own_split(scenes, tmp_path):
    data = some_scenes(scenes, tmp_path / "data", range(20))
    for file in sorted(data.glob("*/*.jpg")):
        Image.open(file).transpose(Image.Transpose.ROTATE_90).save(file.with_suffix(".png"))
    for seed in range(3):
        parts = vars(own_split(data, seed, val_ratio=0.25)).values()
        assert [len(part) for part in parts] == [48, 16, 16]
        assert [len({scene.path.stem for scene in part}) for part in parts] == [24, 8, 8]


def test_copies_are_left_out_of_the_score_of_a_given_split(scenes, tmp_path, caplog):
    data = tmp_path / "data"
    for part, numbers in {"train": range(8), "val": (8, 9), "test": range(10, 14)}.items():
        some_scenes(scenes, data / part, numbers)
    Image.open(data / "train/river/river_000.jpg").save(data / "test/river/one.png")
    Image.open(data / "train/river/river_001.jpg").save(data / "test/river/two.jpg", quality=95)
    shutil.copy(data / "train/river/river_003.jpg", data / "val/river/three.jpg")
    shutil.copy(data / "test/river/river_010.jpg", data / "val/river/four.jpg")
    shutil.copy(data / "train/river/river_002.jpg", data / "train/residential/slip.jpg")
    metrics = train(data, tmp_path / "run", **QUICK)
    assert (metrics.training_images, metrics.images, metrics.leaked_images) == (15, 8, 0)
    left_out = names(read_dataset(data).scenes) - names(read_split(tmp_path / "run").scenes)
    assert left_out == {"one.png", "two.jpg", "three.jpg", "four.jpg", "slip.jpg", "river_002.jpg"}
    assert "2 of the 10 test images, which repeat a training image" in caplog.text
    assert "train/river/river_002.jpg and train/residential/slip.jpg" in caplog.text


def test_a_test_set_of_training_images_gives_no_score(scenes, tmp_path):
    for part in ("train", "test"):
        some_scenes(scenes, tmp_path / "data" / part, range(4))
    with pytest.raises(RsedgeError, match="none is left to measure it"):
        train(tmp_path / "data", tmp_path / "run", **QUICK)


def test_a_class_folder_that_was_copied_is_refused(scenes, tmp_path):
    data = some_scenes(scenes, tmp_path / "data", range(4))
    shutil.copytree(data / "river", data / "water")
    with pytest.raises(RsedgeError, match="Most images of river, water are also under another"):
        own_split(data)


def test_a_run_says_when_it_holds_out_no_validation_set(scenes, tmp_path, caplog):
    with caplog.at_level("INFO", "rsedge"):
        assert not own_split(some_scenes(scenes, tmp_path / "data", range(6))).val
    assert "Holding out no validation set, as there are too few images" in caplog.text
