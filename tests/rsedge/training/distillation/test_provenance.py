import shutil

import pytest
from PIL import Image

from rsedge import train
from rsedge.runs import read_split
from rsedge.training.config import Settings
from rsedge.training.data.leaks import Pictures, without_leaks
from rsedge.training.distillation.provenance import seen_files, starts_from_a_run
from rsedge_runtime import RsedgeError
from rsedge_runtime.datasets import read_dataset
from tests.rsedge.training.test_run import QUICK


@pytest.fixture
def data(run, tmp_path):
    """A copy, whose test set has two of the run's training images among six others."""
    split = read_split(run)
    parts = {"train": split.train[::13], "test": split.test[::8] + split.train[1:3]}
    for part, scenes in parts.items():
        for scene in scenes:
            (folder := tmp_path / "data" / part / scene.label).mkdir(parents=True, exist_ok=True)
            shutil.copy(scene.path, folder)
    return tmp_path / "data"


def scored(data, **settings):
    dataset, settings = read_dataset(data), Settings(**{k: str(v) for k, v in settings.items()})
    pictures = Pictures.of(dataset.scenes, settings, seen_files(settings, dataset.scenes, False))
    return len(without_leaks(dataset, pictures, starts_from_a_run(settings)).test)


def test_what_the_teacher_saw_is_not_scored_under_any_name(run, data, tmp_path):
    for number, file in enumerate(sorted(data.glob("test/*/*.jpg"))):
        Image.open(file).save(file.with_name(f"{number}.png"))
        file.unlink()
    assert scored(data) == 8
    assert train(data, tmp_path / "student", teacher=run, **QUICK).images == 6
    assert scored(data, teacher=tmp_path / "student") == 6  # through its own teacher


def test_what_the_starting_weights_saw_is_not_scored(run, data):
    assert scored(data, weights=run / "model.safetensors") == 6


def test_a_teacher_whose_images_have_gone_is_matched_by_their_names(run, scenes, data, tmp_path):
    table = shutil.copytree(run, tmp_path / "far/teacher") / "train.csv"
    table.write_text(table.read_text().replace(str(scenes), "/elsewhere"))
    assert scored(data, teacher=table.parent) == 6


def test_a_teacher_without_its_run_must_be_told_of(run, data, tmp_path):
    teacher = shutil.copy(run / "model.safetensors", tmp_path / "teacher.safetensors")
    with pytest.raises(RsedgeError, match=r'`trained_on=DATA`, or .*="none"'):
        train(data, tmp_path / "student", teacher=teacher, **QUICK)
    assert scored(data, teacher=teacher, trained_on=run / "train.csv") == 6
    assert scored(data, teacher=teacher, trained_on="none") == 8


def test_starting_weights_without_their_run_must_be_told_of_if_they_know_the_classes(
    run, data, tmp_path
):
    weights = shutil.copy(run / "model.safetensors", tmp_path / "weights.safetensors")
    with pytest.raises(RsedgeError, match=r"the starting weights .*`trained_on=DATA`"):
        scored(data, weights=weights)
    assert scored(data, weights=weights, trained_on=run / "train.csv") == 6

    for folder in list(data.glob("*/*")):
        folder.rename(folder.with_name(f"other {folder.name}"))
    assert scored(data, weights=weights) == 8
