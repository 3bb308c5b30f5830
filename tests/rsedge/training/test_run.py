import json
import shutil
import subprocess
import sys
import time
from unittest import mock

import pytest
import torch

from rsedge import load_checkpoint, train
from rsedge.runs import read_split
from rsedge.training.loop.trainer import Trainer
from rsedge_runtime import RsedgeError
from tests.standins import CLASSES, snapshot, write_pictures

QUICK = {"model": "test_resnet", "weights": "none", "epochs": 2, "image_size": 32}


@pytest.fixture
def stopped(few_scenes, tmp_path, monkeypatch):
    """A run that was interrupted after its last epoch."""

    def interrupt(*_):
        raise KeyboardInterrupt

    def stop(output, **options):
        with monkeypatch.context() as patch:
            patch.setattr(Trainer, "_refresh_batch_norm", interrupt)
            with pytest.raises(KeyboardInterrupt):
                train(few_scenes, output, **QUICK | options)
        return output

    return stop


def test_a_run_learns_and_holds_its_split(run):
    metrics, split = json.loads((run / "metrics.json").read_text()), read_split(run)
    assert {file.name for file in run.iterdir()} == {
        ".rsedge-files.json",
        "model.safetensors",
        "metrics.json",
        "train.csv",
        "val.csv",
        "test.csv",
    }
    assert (metrics["format_version"], metrics["images"], len(metrics["history"])) == (1, 48, 12)
    assert metrics["accuracy"] > 0.6
    assert (len(split.train), len(split.val), len(set(split.scenes))) == (156, 36, 240)
    assert load_checkpoint(run / "model.safetensors").classes == CLASSES


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_weights_of_an_unbroken_one(run, scenes, tmp_path):
    flags = "--model test_resnet --weights none --epochs 12 --image-size 32"
    command = [sys.executable, "-m", "rsedge", "train", scenes, "-o", tmp_path / "run"]
    with subprocess.Popen([*command, *flags.split()], stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not (tmp_path / "run.unfinished/seed-0.pt").exists():
            time.sleep(0.01)
        process.kill()
    assert not (tmp_path / "run").exists()
    train(scenes, tmp_path / "run", resume=True)
    resumed, unbroken = (
        load_checkpoint(folder / "model.safetensors").network.state_dict()
        for folder in (tmp_path / "run", run)
    )
    assert all(torch.equal(resumed[key], unbroken[key]) for key in unbroken)
    assert [entry.name for entry in tmp_path.iterdir()] == ["run"]


def test_an_unfinished_run_goes_on_only_as_it_began(stopped, few_scenes, tmp_path):
    output = stopped(tmp_path / "run")
    fewer = shutil.copytree(
        few_scenes, tmp_path / "fewer", ignore=shutil.ignore_patterns("*_000.jpg")
    )
    before = snapshot(tmp_path)
    with pytest.raises(RsedgeError, match="Add `resume=True`"):
        train(few_scenes, output, **QUICK)
    with pytest.raises(RsedgeError, match="began with `epochs=2`, not 3"):
        train(few_scenes, output, epochs=3, resume=True)
    with pytest.raises(RsedgeError, match="other images"):
        train(fewer, output, resume=True)
    assert snapshot(tmp_path) == before


def test_a_run_resumes_by_its_stored_recipe_whatever_today_would_choose(tmp_path, monkeypatch):
    data = write_pictures(tmp_path / "data", *(f"{name}/{i}.png" for name in "ab" for i in "123"))
    train(data, tmp_path / "unbroken", **QUICK)

    def save_and_stop(self, state, save=Trainer._save):
        save(self, state)
        raise KeyboardInterrupt

    with mock.patch.object(Trainer, "_save", save_and_stop), pytest.raises(KeyboardInterrupt):
        train(data, tmp_path / "run", **QUICK)
    (tmp_path / "run.unfinished/seed-notes.txt").write_text("mine")
    monkeypatch.delattr("rsedge.training.planning.fast_recipe")
    train(data, tmp_path / "run", resume=True)
    resumed = load_checkpoint(tmp_path / "run/model.safetensors").network.state_dict()
    unbroken = load_checkpoint(tmp_path / "unbroken/model.safetensors").network.state_dict()
    assert all(torch.equal(resumed[key], unbroken[key]) for key in unbroken)
    assert [file.name for file in (tmp_path / "run.unfinished").iterdir()] == ["seed-notes.txt"]


def test_the_previous_run_stays_until_its_replacement_is_whole(stopped, run, few_scenes, tmp_path):
    output = shutil.copytree(run, tmp_path / "run")
    before = snapshot(output)
    stopped(output, overwrite=True)
    assert snapshot(output) == before
    assert len(train(few_scenes, output, resume=True, overwrite=True).history) == 2


def test_the_datas_own_parts_are_kept(tmp_path):
    names = [f"{part}/{c}/{i}.jpg" for part in ("train", "val", "test") for c in "ab" for i in "12"]
    data = write_pictures(tmp_path / "data", *names)
    with pytest.raises(RsedgeError, match="already split"):
        train(data, tmp_path / "run", train_ratio=0.5, **QUICK)
    train(data, tmp_path / "run", **QUICK)
    for part, listed in vars(read_split(tmp_path / "run")).items():
        assert [scene.path.parent.parent.name for scene in listed] == [part] * 4


def test_the_test_images_do_not_change_the_weights(tmp_path):
    data = write_pictures(tmp_path / "data", "train/a/1.png", "train/b/2.png", "test/a/3.png")
    train(data, tmp_path / "one", **QUICK)
    train(write_pictures(data, "test/b/4.png", "test/b/5.png"), tmp_path / "two", **QUICK)
    one, two = (load_checkpoint(tmp_path / name / "model.safetensors") for name in ("one", "two"))
    assert all(
        map(torch.equal, one.network.state_dict().values(), two.network.state_dict().values())
    )


def test_without_the_hub_nothing_trains_from_random_weights(scenes, tmp_path, monkeypatch):
    monkeypatch.setattr("huggingface_hub.try_to_load_from_cache", lambda *_: None)
    with pytest.raises(RsedgeError, match='`weights="none"`'):
        train(scenes, tmp_path / "run")
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("change", ["swap", "edit"])
def test_other_pictures_under_the_same_names_are_not_resumed_with(
    stopped, few_scenes, tmp_path, change
):
    output, copy = stopped(tmp_path / "run"), shutil.copytree(few_scenes, tmp_path / "copy")
    one, other = sorted(copy.glob("forest/*"))[:2]
    first, second = one.read_bytes(), other.read_bytes()
    one.write_bytes(second)
    other.write_bytes(first if change == "swap" else second)
    with pytest.raises(RsedgeError, match="other images"):
        train(copy, output, resume=True)


@pytest.mark.slow
def test_the_same_pictures_in_a_zip_resume_with_every_default_stated(stopped, few_scenes, tmp_path):
    output = stopped(tmp_path / "run", model="semsdnet", weights=None)
    archive = shutil.make_archive(tmp_path / "scenes", "zip", few_scenes)
    for other in ({"train_ratio": 0.5}, {"batch_size": 8}, {"options": {"se": False}}):
        with pytest.raises(RsedgeError, match=f"began with the default `{next(iter(other))}`"):
            train(archive, output, resume=True, **other)
    defaults = {"train_ratio": 0.8, "batch_size": 16, "weights": "none", "options": {"se": True}}
    assert len(train(archive, output, resume=True, seed=0, recipe="fast", **defaults).history) == 2


def test_another_teacher_in_the_same_place_is_not_resumed_with(stopped, few_scenes, tmp_path):
    teacher = tmp_path / "teacher"
    train(few_scenes, teacher, **QUICK | {"epochs": 1})
    output = stopped(tmp_path / "run", teacher=teacher)
    train(few_scenes, teacher, overwrite=True, **QUICK)
    with pytest.raises(RsedgeError, match="another teacher"):
        train(few_scenes, output, resume=True)


def test_a_run_that_is_stopped_in_its_first_epoch_leaves_nothing(scenes, tmp_path, monkeypatch):
    monkeypatch.setattr(Trainer, "_step", mock.Mock(side_effect=KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        train(scenes, tmp_path / "run", **QUICK)
    assert list(tmp_path.iterdir()) == []
