import shutil
from itertools import product
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch

from rsedge import train
from rsedge.checkpoint import Description
from rsedge.cli.commands import models
from rsedge.evaluation import evaluate_network, normalise
from rsedge.training.loop import hardware
from rsedge_runtime import Preprocessing, RsedgeError, Scene


@pytest.mark.parametrize(
    ("flags", "dtype"), [({"avx2"}, torch.float32), ({"avx512_bf16"}, torch.bfloat16)]
)
def test_a_cpu_mixes_precision_only_if_it_has_bfloat16(monkeypatch, flags, dtype):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(hardware, "cpu_flags", lambda: flags)
    assert hardware.detect_hardware().dtype == dtype


@pytest.mark.parametrize(
    ("major", "dtype"), [(6, torch.float32), (7, torch.float16), (8, torch.bfloat16)]
)
def test_a_gpu_is_chosen_with_the_type_of_its_tensor_cores(monkeypatch, major, dtype):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda: (major, 0))
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_50", "sm_90a"])
    found = hardware.detect_hardware()
    assert (found.device.type, found.dtype) == ("cuda", dtype)


def test_a_gpu_that_pytorch_has_no_kernels_for_is_named(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda: (6, 1))
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_75", "sm_120", "compute_120"])
    with pytest.raises(RsedgeError, match=r"compute capability 6\.1.*CUDA_VISIBLE_DEVICES"):
        hardware.detect_hardware()


@pytest.mark.parametrize(
    ("batch_size", "free_mib", "processes", "workers"),
    [(128, 2048, 1, 8), (16, 2048, 1, 2), (64, 64, 1, 2), (32, 64, 2, 2), (32, 8, 1, 0)],
)
def test_the_loader_workers_suit_the_batch_and_fit_in_shared_memory(
    monkeypatch, tmp_path, batch_size, free_mib, processes, workers
):
    monkeypatch.setattr(hardware, "_SHARED_MEMORY", tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=free_mib << 20))
    monkeypatch.setenv("LOCAL_WORLD_SIZE", str(processes))
    gpu = hardware.Hardware(torch.device("cuda"), torch.bfloat16, loader_workers=8)
    assert gpu.workers_for(batch_size, 224 * 224 * 3) == workers


def test_running_out_of_memory_in_training_names_the_batch_size():
    gpu = hardware.Hardware(torch.device("cuda"), torch.bfloat16, loader_workers=8)
    with (
        pytest.raises(RsedgeError, match=r"GPU ran out.* batch size of 32.*`batch_size=16`"),
        hardware.explaining_memory(gpu, 32),
    ):
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.")
    with pytest.raises(RuntimeError, match="size"), hardware.explaining_memory(gpu, 32):
        torch.zeros(2) @ torch.zeros(3)


@pytest.mark.parametrize(
    ("fail", "message"),
    [
        (
            mock.Mock(side_effect=torch.OutOfMemoryError("CUDA out of memory.")),
            "GPU is out of memory",
        ),
        (lambda *_, **__: torch.empty(1 << 60, dtype=torch.uint8), "Out of memory"),
    ],
)
def test_pytorchs_lack_of_memory_is_no_traceback_in_any_command(rsedge, monkeypatch, fail, message):
    monkeypatch.setattr(models.command, "callback", fail)
    assert message in rsedge("models", status=1).stderr


def test_the_normalisation_is_uploaded_once(monkeypatch):
    images, uploads = torch.zeros(1, 5, 5, 3), []
    monkeypatch.setattr(torch, "from_numpy", lambda x: uploads.append(x) or torch.tensor(x))
    for _ in range(3):
        normalise(images, Preprocessing(5, 5, (0.11,) * 3))
    assert len(uploads) == 2  # the gain and the offset


def test_the_fp32_evaluation_has_no_tf32_and_leaves_the_setting_alone():
    (network := torch.nn.Flatten()).register_forward_hook(
        lambda *_: seen.append(torch.backends.cudnn.conv.fp32_precision)
    )
    seen, described = [], Description("", {}, ("a", "b", "c"), Preprocessing(1, 1))
    evaluate_network(network, described, [np.zeros((1, 1, 3), np.uint8)], [Scene(Path("x"), "a")])
    assert (seen, torch.backends.cudnn.allow_tf32) == (["ieee"], True)


def test_bfloat16_training_validates_and_labels_in_float32(
    scenes, foundation, tmp_path, monkeypatch
):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(hardware, "cpu_flags", lambda: {"avx512_bf16"})
    parts = product(("train", "val", "test"), ("desert", "forest"), range(2))
    for number, (part, name, _) in enumerate(parts):
        (folder := tmp_path / "data" / part / name).mkdir(parents=True, exist_ok=True)
        shutil.copy(scenes / name / f"{name}_{number:03}.jpg", folder)
    options = {"model": "test_efficientnet", "weights": "none", "epochs": 2, "image_size": 32}
    more = {"unlabelled": scenes / "river/river_000.jpg", "teacher": foundation}
    metrics = train(tmp_path / "data", tmp_path / "run", **options, **more)
    assert "bfloat16" in metrics.hardware
    assert None not in [epoch.validation for epoch in metrics.history]
