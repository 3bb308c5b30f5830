import pytest
import torch

from rsedge.training import hardware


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
    found = hardware.detect_hardware()
    assert (found.device.type, found.dtype) == ("cuda", dtype)
