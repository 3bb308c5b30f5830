"""The device that trains, and the settings that are fastest on it."""

import ctypes
import math
import multiprocessing
import os
import platform
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import torch

from rsedge.evaluation import best_device
from rsedge.training.data.loader import PREFETCHED_BATCHES
from rsedge_runtime import RsedgeError
from rsedge_runtime.device.cores import usable_cores
from rsedge_runtime.device.machine import cpu_flags
from rsedge_runtime.errors import is_out_of_memory
from rsedge_runtime.progress import log

_SHARED_MEMORY = Path("/dev/shm")
_SPARE_BATCHES = 2  # the one in use, and room for the rest
_IMAGES_A_WORKER = 12  # that it augments during one step of an H100, which takes 27 ms
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


@dataclass(frozen=True)
class Hardware:
    device: torch.device
    dtype: torch.dtype  # for autocast; float32 turns it off
    loader_workers: int  # at most

    def __str__(self) -> str:
        name = torch.cuda.get_device_name() if self.device.type == "cuda" else "the CPU"
        return f"{name} in {str(self.dtype).removeprefix('torch.')}"

    def workers_for(self, batch_size: int, image_bytes: int) -> int:
        """As many as keep up, and have room for their batches. Too many die of a bus error."""
        wanted = min(math.ceil(batch_size / _IMAGES_A_WORKER), self.loader_workers)
        if not wanted or not _SHARED_MEMORY.is_dir():
            return wanted
        free = shutil.disk_usage(_SHARED_MEMORY).free // _processes_here()
        batches = free // (batch_size * image_bytes)
        fitting = max((batches - _SPARE_BATCHES) // PREFETCHED_BATCHES, 0)
        if fitting < wanted:
            log.info(
                "%s has room for %d of %d loader workers, so the GPU may wait for its images. "
                "In Docker, add --shm-size 2g.",
                _SHARED_MEMORY,
                fitting,
                wanted,
            )
        return min(fitting, wanted)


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
    cores = usable_cores() // _processes_here()
    return Hardware(device, dtype, min(8, max(cores - 1, 0)) if forks else 0)


def _processes_here() -> int:
    return int(os.environ.get("LOCAL_WORLD_SIZE", "1"))  # set by torchrun


@contextmanager
def explaining_memory(hardware: Hardware, batch_size: int) -> Iterator[None]:
    """PyTorch's own error advises on its allocator, and never on the batch size."""
    try:
        yield
    except RuntimeError as error:
        if not is_out_of_memory(error):
            raise
        place = "GPU" if hardware.device.type == "cuda" else "machine"
        smaller = f"`batch_size={batch_size // 2}`, " if batch_size >= 4 else ""
        raise RsedgeError(
            f"The {place} ran out of memory in training, with a batch size of {batch_size}. "
            f"Train with {smaller}a smaller `image_size` or `model`, or close other programs."
        ) from error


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
