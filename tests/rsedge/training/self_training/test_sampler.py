import csv
import shutil
from unittest import mock

import numpy as np
import pytest
import torch
from PIL import Image

from rsedge import load_checkpoint, train
from rsedge.evaluation import features_and_logits
from rsedge.runs import MODEL_LABELLED, read_split
from rsedge.training.data.sampler import Examples
from rsedge.training.loop.trainer import Trainer
from rsedge.training.recipes import length
from rsedge.training.self_training.label_propagation import PseudoLabels
from rsedge.training.self_training.sampler import SelfTraining
from rsedge_runtime import RsedgeError
from tests.standins import CLASSES

QUICK = {"model": "test_resnet", "weights": "none", "epochs": 2, "image_size": 32}


def rows(run):
    with (run / MODEL_LABELLED).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def more(unseen, tmp_path):
    """48 other scenes, whose classes only their names tell."""
    (folder := tmp_path / "more").mkdir()
    for name in CLASSES:
        for file in sorted(unseen.glob(f"val/{name}/*"))[:8]:
            shutil.copy(file, folder)
    return folder


def test_unlabelled_scenes_get_their_classes_and_the_least_sure_come_first(
    rsedge, scenes, run, more, tmp_path
):
    flags = ["--model", "test_resnet", "--weights", "none", "--epochs", "2", "--image-size", "32"]
    result = rsedge(
        "train", scenes, "-o", tmp_path / "r", "--unlabelled", more, "--teacher", run, *flags
    )
    assert "48 unlabelled" in result.stderr
    assert MODEL_LABELLED in result.stdout
    table = rows(tmp_path / "r")
    assert np.mean([f"/{x['model_label']}_" in x["path"] for x in table]) > 0.6
    order = [float(x["confidence"]) for x in table]
    assert (len(order), order) == (48, sorted(order))

    # What it has learnt of those would reach a student that is tested on them.
    (tmp_path / "d.csv").write_text(
        "path,label,split\n"
        + "".join(f"{x.path},{x.label},train\n" for x in read_split(run).train)
        + f"{table[0]['path']},forest,test\n"
    )
    with pytest.raises(RsedgeError, match="trained on 1 of this run's test images"):
        train(tmp_path / "d.csv", tmp_path / "s", teacher=tmp_path / "r", **QUICK)


def test_held_out_images_are_found_in_any_disguise(scenes, run, more, tmp_path):
    split, wanted = read_split(run), {str(file) for file in more.iterdir()}
    first, second, third = (Image.open(scene.path) for scene in split.test[::20])
    first.save(more / "converted.png")
    second.transpose(Image.Transpose.TRANSVERSE).save(more / "turned.png")
    third.resize((2 * third.width - 20,) * 2, Image.Resampling.LANCZOS).save(more / "larger.png")
    shutil.copy(split.val[0].path, more / "renamed.jpg")
    train(scenes, tmp_path / "r", unlabelled=[more, scenes], **QUICK)
    assert {row["path"] for row in rows(tmp_path / "r")} == wanted


@pytest.mark.slow
def test_it_resumes_to_the_weights_and_labels_of_an_unbroken_run(
    scenes, foundation, more, tmp_path
):
    options = QUICK | {"epochs": 5, "unlabelled": more, "teacher": foundation, "train_ratio": 0.1}
    train(scenes, tmp_path / "whole", **options)
    save = Trainer._save

    def save_and_stop(self, state):
        save(self, state)
        if len(self.history) == 2:
            raise KeyboardInterrupt

    with mock.patch.object(Trainer, "_save", save_and_stop), pytest.raises(KeyboardInterrupt):
        train(scenes, tmp_path / "broken", **options)
    extra = shutil.copy(next(more.iterdir()), more / "extra.jpg")
    with pytest.raises(RsedgeError, match="other images"):
        train(scenes, tmp_path / "broken", resume=True)
    extra.unlink()
    train(scenes, tmp_path / "broken", resume=True)
    ours, theirs = (
        load_checkpoint(tmp_path / name / "model.safetensors").network.state_dict().values()
        for name in ("broken", "whole")
    )
    assert all(map(torch.equal, ours, theirs))
    assert rows(tmp_path / "broken") == rows(tmp_path / "whole")


def test_its_default_length_counts_the_unlabelled_when_it_resumes(
    scenes, more, tmp_path, monkeypatch
):
    monkeypatch.setattr(length, "_FROM_SCRATCH", (240, 2, 60))
    options = QUICK | {"epochs": None, "unlabelled": more, "train_ratio": 0.1}
    stop = mock.patch.object(Trainer, "_refresh_batch_norm", side_effect=KeyboardInterrupt)
    with stop, pytest.raises(KeyboardInterrupt):
        train(scenes, tmp_path / "run", **options)
    with pytest.raises(RsedgeError, match="default `epochs`, not 10"):  # for the 24 labelled alone
        train(scenes, tmp_path / "run", resume=True, epochs=10)
    epochs = len(torch.load(tmp_path / "run.unfinished/seed-0.pt")["history"])
    metrics = train(scenes, tmp_path / "run", resume=True, epochs=epochs)
    assert (metrics.training_images, len(metrics.history)) == (24, epochs)


def test_each_class_keeps_its_share_and_foreign_scenes_are_never_shown():
    """Of 100 unlabelled scenes, 90 are of the first class, and the last 10 are foreign."""
    labels = PseudoLabels(np.arange(100) // 90, np.ones(100, np.float32), np.arange(100) >= 90)
    labelled = Examples([None] * 104, np.array([0, 0, 1, 1]), np.arange(4))
    sampler = SelfTraining(labelled, mock.Mock(restart=1, epochs=4), 0, lambda: labels)
    assert np.bincount(sampler.examples(0).epoch).tolist() == [26] * 4
    later = sampler.examples(1)
    assert np.bincount(later.targets[later.epoch]).tolist() == [52, 52]
    assert max(later.epoch.max(), sampler.in_distribution().max()) == 93


def test_what_cannot_be_pseudo_labelled_is_refused(few_scenes, more, tmp_path):
    (tmp_path / "bad.jpg").write_bytes(b"no picture")
    for options, message in [
        ({"unlabelled": tmp_path / "nowhere"}, "doesn't exist"),
        ({"unlabelled": few_scenes}, "No unlabelled scene is left"),
        ({"unlabelled": [more, tmp_path / "bad.jpg"]}, r"bad\.jpg"),
        ({"unlabelled": more, "epochs": 1}, "`epochs=2`"),
        ({"unlabelled": more, "task": "multi-label"}, "one class an image"),
    ]:
        with pytest.raises(RsedgeError, match=message):
            train(few_scenes, tmp_path / "run", **QUICK | options)
    assert not list(tmp_path.glob("run*"))


def test_each_network_labels_at_its_own_size(scenes, run, more, tmp_path, monkeypatch):
    sizes = set()

    def spy(network, description, images):
        images = list(images)
        sizes.add((description.preprocessing.shape, images[0].shape))
        return features_and_logits(network, description, images)

    monkeypatch.setattr("rsedge.training.loop.supervision.features_and_logits", spy)
    options = QUICK | {"image_size": 40, "val_ratio": 0.9}
    train(scenes, tmp_path / "r", unlabelled=more, teacher=run, **options)
    assert sizes == {((side, side, 3),) * 2 for side in (32, 40)}
