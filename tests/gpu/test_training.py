"""Training on a real GPU, for `make test-gpu`. These need no TensorRT."""

from dataclasses import replace
from unittest import mock

import pytest
import torch

from rsedge import train
from rsedge.training.loop import hardware
from rsedge.training.loop.trainer import Trainer
from rsedge_runtime import Classifier, RsedgeError

pytestmark = pytest.mark.gpu

SMALL = {"model": "test_resnet", "weights": "none", "image_size": 32}


@pytest.fixture(scope="session", autouse=True)
def gpu():
    if not torch.cuda.is_available():
        pytest.skip("PyTorch finds no GPU")


@pytest.mark.parametrize("dtype", ["bfloat16", "float16", "float32"])
def test_each_type_learns_and_exports_with_its_accuracy(
    rsedge, scenes, tmp_path, monkeypatch, dtype
):
    found = hardware.detect_hardware()
    if dtype == "bfloat16" and found.dtype != torch.bfloat16:
        pytest.skip("this GPU has no bfloat16")
    chosen = replace(found, dtype=getattr(torch, dtype))
    monkeypatch.setattr(hardware, "Hardware", lambda *_, **__: chosen)
    metrics = train(scenes, tmp_path / "run", epochs=12, **SMALL)
    assert metrics.hardware == f"{torch.cuda.get_device_name()} in {dtype}"
    assert metrics.accuracy > 0.6
    flags = "--precision", "fp32", "--no-engines"
    rsedge("export", tmp_path / "run", "-o", tmp_path / "bundle", *flags)
    with Classifier(tmp_path / "bundle", backend="cpu") as classifier:
        accuracy = classifier.evaluate(tmp_path / "run/test.csv").accuracy
    assert accuracy == pytest.approx(metrics.accuracy, abs=0.03)


def test_a_papers_recipe_lowers_the_loss(scenes, tmp_path):
    options = SMALL | {"model": "bimobilenet_k3_050", "image_size": 64, "recipe": "paper"}
    history = train(scenes, tmp_path / "run", epochs=6, **options).history
    assert history[-1].loss < history[0].loss


def test_a_teacher_and_unlabelled_images_train_beside_the_labels(
    scenes, unseen, foundation, tmp_path
):
    more = {"teacher": foundation, "unlabelled": unseen / "val"}
    history = train(scenes, tmp_path / "run", epochs=6, **SMALL, **more).history
    assert history[-1].loss < history[0].loss


def test_a_stopped_run_resumes(scenes, tmp_path):
    def save_and_stop(self, state, save=Trainer._save):
        save(self, state)
        if len(self.history) == 6:
            raise KeyboardInterrupt

    with mock.patch.object(Trainer, "_save", save_and_stop), pytest.raises(KeyboardInterrupt):
        train(scenes, tmp_path / "run", epochs=12, **SMALL)
    metrics = train(scenes, tmp_path / "run", resume=True)
    assert len(metrics.history) == 12
    assert metrics.accuracy > 0.6


def test_running_out_of_memory_names_the_batch_size(scenes, tmp_path):
    torch.cuda.empty_cache()
    total = torch.cuda.get_device_properties(torch.cuda.current_device()).total_memory
    torch.cuda.set_per_process_memory_fraction(256e6 / total)
    options = SMALL | {"model": "bimobilenet_k3_050", "image_size": 224, "batch_size": 128}
    try:
        with pytest.raises(RsedgeError, match=r"GPU ran out of memory.*`batch_size=64`"):
            train(scenes, tmp_path / "run", epochs=1, **options)
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)
