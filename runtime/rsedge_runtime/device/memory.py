"""A CUDA stream, and the memory that its work uses."""

import ctypes
import math
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .cuda import Cuda


class CudaStream:
    """Whatever it allocates is freed when `resources` closes."""

    def __init__(self, cuda: Cuda, resources: ExitStack) -> None:
        self.cuda = cuda
        self._resources = resources
        flags = cuda.api.cudaStreamNonBlocking
        self.handle = self._own("cudaStreamDestroy", "cudaStreamCreateWithFlags", flags)

    def event(self) -> Any:
        return self._own("cudaEventDestroy", "cudaEventCreate")

    def device_memory(self, size: int) -> int:
        return int(self._own("cudaFree", "cudaMalloc", size))

    def pinned_array(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
        size = math.prod(shape) * dtype.itemsize
        memory = (ctypes.c_ubyte * size).from_address(
            self._own("cudaFreeHost", "cudaMallocHost", size)
        )
        ctypes.memset(memory, 0, size)
        return np.frombuffer(memoryview(memory), dtype).reshape(shape)

    def upload(self, device: int, pinned: NDArray[Any]) -> None:
        self._copy(device, pinned.ctypes.data, pinned.nbytes, "cudaMemcpyHostToDevice")

    def download(self, pinned: NDArray[Any], device: int) -> None:
        self._copy(pinned.ctypes.data, device, pinned.nbytes, "cudaMemcpyDeviceToHost")

    def keep_rows(self, device: int, row_bytes: int, rows: NDArray[np.intp]) -> None:
        """Move the rows of the images that go on to the front, without leaving the device."""
        for new, old in enumerate(rows.tolist()):
            if new != old:
                target = device + new * row_bytes
                source = device + old * row_bytes
                self._copy(target, source, row_bytes, "cudaMemcpyDeviceToDevice")

    def wait(self) -> None:
        self.cuda.call("cudaStreamSynchronize", self.handle)

    def _copy(self, target: int, source: int, size: int, kind: str) -> None:
        direction = getattr(self.cuda.api.cudaMemcpyKind, kind)
        self.cuda.call("cudaMemcpyAsync", target, source, size, direction, self.handle)

    def _own(self, destroy: str, create: str, *arguments: object) -> Any:
        handle = self.cuda.call(create, *arguments)
        self._resources.callback(self.cuda.call, destroy, handle)
        return handle
