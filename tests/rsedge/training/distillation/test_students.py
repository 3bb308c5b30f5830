import csv
from unittest import mock

import numpy as np
import pytest
import torch

from rsedge import load_checkpoint, train
from rsedge.runs import MODEL_LABELLED, read_split
from rsedge.training.config import Settings
from rsedge.training.distillation.students import inherited
from rsedge.training.distillation.views import mixed, random_views
from rsedge.training.loop.trainer import Trainer
from rsedge.training.metrics import Metrics
from rsedge_runtime import RsedgeError
from rsedge_runtime.datasets import write_csv
from tests.rsedge.training.test_run import QUICK

STUDENT = QUICK | {"recipe": "student"}


def test_views_differ_and_stay_within_their_images_values():
    ramp = np.linspace(100, 200, 32 * 32 * 5, dtype=np.float32).reshape(32, 32, 5)
    views = random_views([ramp] * 20, np.random.default_rng(0), torch.device("cpu"))
    assert views.shape == (20, 32, 32, 5)
    assert 99.99 < views.min() < views.max() < 200.01
    assert len(views[:, 0, 0, 0].unique()) == 20


def test_mixtures_are_plain_blended_or_patched():
    black = torch.zeros(60, 16, 16, 1)
    mixtures = mixed(black, black + 1, np.random.default_rng(0)).flatten(1)
    peaks = mixtures.amax(1)
    assert min((peaks == 0).sum(), ((peaks > 0) & (peaks <= 0.5)).sum(), (peaks == 1).sum()) > 10
    assert mixtures.mean(1).max() < 0.6


def test_a_smaller_copy_is_a_student_on_its_teachers_split(run, monkeypatch):
    teacher = Settings(model="resnet18", image_size=224, seed=3, band_names=("a", "b", "c"))
    monkeypatch.setattr(
        "rsedge.training.distillation.students._teacher_settings", lambda _: teacher
    )
    paths = {"teacher": str(run), "weights": str(run / "model.safetensors")}
    taken = Settings(**inherited(Settings(image_size=96, **paths)))
    assert (taken.recipe, taken.model, taken.seed) == ("student", "resnet18", 3)
    assert taken.band_names == teacher.band_names
    assert inherited(Settings(image_size=224, **paths)) == {}


def test_a_student_needs_a_trained_teacher(scenes, tmp_path):
    with pytest.raises(RsedgeError, match="Give its run as `teacher`"):
        train(scenes, tmp_path / "run", **STUDENT)


@pytest.mark.slow
def test_a_student_learns_without_labels_and_names_its_unlabelled_images(run, unseen, tmp_path):
    """Its training images all have wrong labels."""
    split = read_split(run)
    classes = load_checkpoint(run / "model.safetensors").classes
    with (tmp_path / "data.csv").open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(("path", "label", "split"))
        for scene in split.train:
            writer.writerow((scene.path, classes[classes.index(scene.label) - 1], "train"))
        writer.writerows((scene.path, scene.label, "test") for scene in split.test)
    pool = unseen / "val/river"
    options = STUDENT | {"epochs": 5, "teacher": run, "unlabelled": pool}
    metrics = train(tmp_path / "data.csv", tmp_path / "student", **options)
    assert metrics.accuracy > 0.75 * Metrics.read(run).accuracy
    assert len((tmp_path / "student" / MODEL_LABELLED).read_text().splitlines()) == 51


def test_a_resumed_student_ends_as_an_unbroken_one(run, tmp_path):
    write_csv(data := tmp_path / "data.csv", read_split(run).val)
    options = STUDENT | {"teacher": run}
    train(data, tmp_path / "unbroken", **options)

    def save_and_stop(self, state, save=Trainer._save):
        save(self, state)
        raise KeyboardInterrupt

    with mock.patch.object(Trainer, "_save", save_and_stop), pytest.raises(KeyboardInterrupt):
        train(data, tmp_path / "run", **options)
    train(data, tmp_path / "run", resume=True)
    resumed, unbroken = (
        load_checkpoint(tmp_path / name / "model.safetensors").network.state_dict()
        for name in ("run", "unbroken")
    )
    assert all(map(torch.equal, resumed.values(), unbroken.values()))
