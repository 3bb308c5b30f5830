from collections import Counter
from pathlib import Path

from rsedge_export.splits import quantisation_split, trained_part, without_trained_tests
from rsedge_runtime.datasets import Dataset, Scene


def scenes(folder, **counts):
    return tuple(Scene(Path(folder, c, str(i)), c) for c, n in counts.items() for i in range(n))


def test_calibration_is_balanced_and_never_validates():
    train = scenes("train", a=300, b=40)
    calibration, held_out, _ = quantisation_split(Dataset(train), 40)
    assert Counter(scene.label for scene in calibration) == {"a": 20, "b": 20}
    assert set(held_out) == set(train) - set(calibration)


def test_test_images_neither_calibrate_nor_validate():
    everything = scenes("all", a=30, b=30)
    calibration, held_out, test = quantisation_split(Dataset(everything, test=everything[::2]), 128)
    assert set(calibration + held_out) == set(everything[1::2])
    assert set(test) == set(everything[::2])


def test_images_that_calibrated_are_not_reported_as_a_test():
    everything = scenes("all", a=30, b=30)
    calibration, held_out, test = quantisation_split(Dataset(everything, test=everything), 128)
    assert (len(calibration), len(held_out), test) == (30, 30, ())


def test_a_scene_that_trained_the_model_is_no_test(tmp_path):
    everything = scenes(tmp_path, a=4)
    dataset = without_trained_tests(Dataset(test=everything), everything[:3])
    assert dataset.test == everything[3:]


def test_a_validation_set_is_what_is_held_out():
    val = scenes("val", a=60, b=60)
    assert set(quantisation_split(Dataset(scenes("train", a=300, b=300), val), 128)[1]) == set(val)


def test_a_folders_name_may_say_whether_it_trained_the_model(tmp_path):
    dataset = Dataset(scenes(tmp_path, a=4))
    assert trained_part(dataset, "data/Train") == dataset.train
    assert trained_part(dataset, "data/val.csv") == ()
    assert trained_part(dataset, "data/test") == ()
    assert trained_part(dataset, "data/scenes") is None
