"""The device that trains, and the settings that are fastest on it."""

import ctypes
import multiprocessing
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch

from rsedge.evaluation import best_device
from rsedge_runtime.device.cores import usable_cores
from rsedge_runtime.device.machine import cpu_flags

_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


@dataclass(frozen=True)
class Hardware:
    device: torch.device
    dtype: torch.dtype  # for autocast; float32 turns it off
    loader_workers: int

    def __str__(self) -> str:
        name = torch.cuda.get_device_name() if self.device.type == "cuda" else "the CPU"
        return f"{name} in {str(self.dtype).removeprefix('torch.')}"


def detect_hardware() -> Hardware:
    """Mixed precision only where it is native: emulated, it is slower than float32."""
    device = best_device()
    if device.type == "cpu":
        native = cpu_flags() & {"avx512_bf16", "amx_bf16"}
        return Hardware(device, torch.bfloat16 if native else torch.float32, loader_workers=0)
    major, _ = torch.cuda.get_device_capability()
    dtype = torch.bfloat16 if major >= 8 else torch.float16 if major == 7 else torch.float32
    # Only forked workers share the decoded images instead of copying them.
    forks = "fork" in multiprocessing.get_all_start_methods()
    cores = usable_cores() // int(os.environ.get("LOCAL_WORLD_SIZE", "1"))  # set by torchrun
    return Hardware(device, dtype, min(8, max(cores - 1, 0)) if forks else 0)


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Stop glibc from giving each large tensor's pages back to the kernel.

    Faulting them in again at every step takes a third of the training time on a CPU.
    """
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_M_MMAP_THRESHOLD, 1 << 30)
    libc.mallopt(_M_TRIM_THRESHOLD, (1 << 31) - 1)
    try:
        yield
    finally:  # the values at which glibc's own adjustment ends
        libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        libc.mallopt(_M_TRIM_THRESHOLD, 64 << 20)
        libc.malloc_trim(0)
