import shutil
from unittest import mock

import numpy as np
import pytest
import torch

from rsedge import load_checkpoint, train
from rsedge.runs import read_split
from rsedge.training.distillation.features import FeatureDistillation
from rsedge.training.distillation.foundation import Foundation
from rsedge.training.distillation.naming import stored_name
from rsedge.training.loop.trainer import Trainer
from rsedge_runtime import Preprocessing, RsedgeError
from tests.networks import write_foundation

QUICK = {"model": "test_resnet", "weights": "none", "epochs": 2, "image_size": 32}


@pytest.mark.parametrize(
    ("given", "stored"),
    [
        ("facebook/dinov2-small", "hf:facebook/dinov2-small"),
        ("timm/resnet18.a1_in1k", "hf:timm/resnet18.a1_in1k"),
        ("hf:runs/first", "hf:runs/first"),
        ("runs/mistyped", "{}/runs/mistyped"),
        ("gone/model.safetensors", "{}/gone/model.safetensors"),
        ("run", "{}/run"),
    ],
)
def test_a_name_is_the_hubs_unless_it_may_be_a_path(tmp_path, monkeypatch, given, stored):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "runs").mkdir()
    assert stored_name(given) == stored.format(tmp_path.resolve())


@pytest.mark.parametrize(("kind", "width"), [("Dinov2", 32), ("ViT", 32), ("ResNet", 16)])
def test_each_kind_of_model_describes_each_view(tmp_path, kind, width):
    teacher = Foundation(str(write_foundation(tmp_path, kind)), Preprocessing())
    image = np.random.default_rng(0).integers(0, 256, (40, 40, 3), np.uint8)
    features = teacher.features([image, np.rot90(image, 2)], 2, views=4)
    assert features.shape == (2, 4, width)
    assert features[0, 2] == pytest.approx(features[1, 0], abs=1e-4)
    assert features[0, 0] != pytest.approx(features[1, 0], abs=1e-4)


def test_a_teacher_that_cannot_teach_is_refused_before_anything_is_written(
    scenes, foundation, tmp_path
):
    broken = shutil.copytree(foundation, tmp_path / "broken")
    (broken / "model.safetensors").write_bytes(b"")
    for options, message in [
        ({"teacher": "nobody/nothing"}, "no run or folder here, and can't be fetched"),
        ({"teacher": "hf:nothing"}, "hf:OWNER/NAME"),
        ({"teacher": broken}, "can't describe images"),
        ({"teacher": foundation, "bands": [1]}, "takes 8-bit RGB"),
    ]:
        with pytest.raises(RsedgeError, match=message):
            train(scenes, tmp_path / "run", **QUICK, **options)
    assert list(tmp_path.iterdir()) == [broken]


def test_the_student_learns_its_hints_once_asked_and_stays_the_same_network(
    scenes, foundation, run, tmp_path, monkeypatch
):
    losses, forward, options = (
        [],
        FeatureDistillation.forward,
        QUICK | {"epochs": 4, "teacher": foundation},
    )
    monkeypatch.setattr(
        FeatureDistillation, "forward", lambda *x: losses.append(forward(*x)) or losses[-1]
    )
    with mock.patch.object(Foundation, "features", autospec=True) as asked:
        # A description that depends on the image, and that a small network can learn soon.
        asked.side_effect = lambda _, pixels, *__: np.float32(pixels).mean(axis=(1, 2))[:, None]
        with (
            mock.patch.object(Trainer, "_refresh_batch_norm", side_effect=KeyboardInterrupt),
            pytest.raises(KeyboardInterrupt),
        ):
            train(scenes, tmp_path / "run", **options)
        train(scenes, tmp_path / "run", resume=True)
    assert [call.args[2] for call in asked.mock_calls] == [len(read_split(run).train)]
    assert torch.stack(losses[-5:]).mean() < losses[0] / 2
    taught, plain = (load_checkpoint(x / "model.safetensors") for x in (tmp_path / "run", run))
    assert taught.network.state_dict().keys() == plain.network.state_dict().keys()
