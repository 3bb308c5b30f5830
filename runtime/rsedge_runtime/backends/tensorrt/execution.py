"""Running a graph's engines, one for each stage, on buffers that they share."""

from collections.abc import Sequence
from contextlib import ExitStack
from threading import Lock
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...bundle import Bundle
from ...bundle.manifest import (
    FEATURES_NAME,
    FRAME_NAME,
    INPUT_NAME,
    NOVELTY_NAME,
    OUTPUT_NAME,
    RESULT_NAMES,
)
from ...device.cuda import Cuda
from ...device.memory import CudaStream
from ...errors import BackendError
from ..base import DeviceTime, Rows, Runner, Runners, Tensors
from ..padding import Padding
from .building import BuildOptions
from .engine import LoadedEngine
from .library import messages

_FLOAT = np.dtype(np.float32)


class EngineRunners(Runners):
    """Everything is allocated here, once, and freed by `close`.

    A tensor has one buffer on the device, in which all engines find it, so a batch holds the lock
    from its first stage to its last.
    """

    max_batch: int

    def __init__(
        self,
        trt: Any,
        cuda: Cuda,
        plans: Sequence[bytes],
        bundle: Bundle,
        options: BuildOptions,
        cuda_graph: bool,
        features: bool = False,
    ) -> None:
        self.cuda = cuda
        self.lock = Lock()
        self.max_batch = options.max_batch
        self.images_in_buffers = 0
        manifest = bundle.manifest
        cuda_graph = cuda_graph and options.dla_core is None  # a DLA can't be captured
        with ExitStack() as resources:
            cuda.select()
            self.stream = CudaStream(cuda, resources)
            self._events = [self.stream.event() for _ in range(4)]
            pinned_pixels = self._allocate_on_host(bundle, features)
            resources.callback(setattr, self, "_runtime", None)  # after its engines
            self._start_runtime(trt, options.dla_core)
            engines = [LoadedEngine(trt, self.stream, resources, cuda_graph) for _ in plans]
            for engine, plan in zip(engines, plans, strict=True):
                engine.load(self._runtime, plan)
            self._engines = engines[: len(manifest.exit_macs)]

            self._allocate_on_device(bundle, pinned_pixels)
            scratch_bytes = max(1, *(engine.scratch_bytes for engine in engines))
            scratch = self.stream.device_memory(scratch_bytes), scratch_bytes
            stages = []
            for network, pixels in zip(bundle.networks, pinned_pixels, strict=True):
                for index in network.stages:
                    engines[index].bind(self.buffers, scratch, options)
                    own_pixels = pixels if index == network.stages.start else None
                    carried = self._carried_into(index, network.stages)
                    stages.append(_StageRunner(self, engines[index], own_pixels, carried))
            resizer = None
            if manifest.frame_size:
                resizer = _ResizeRunner(self, engines[-1], manifest.frame_size, pinned_pixels[0])
                buffers = self.buffers | {FRAME_NAME: resizer.frame_buffer}
                engines[-1].bind(buffers, scratch, options.for_resizer)
            super().__init__(stages, resizer)
            self._resources = resources.pop_all()

    def gpu_layers(self) -> tuple[str, ...]:
        """Of DLA engines. Only the finished engine says where TensorRT has put its layers."""
        placements = [engine.placement() for engine in self._engines]
        if not any(parts for parts, _ in placements):
            raise BackendError("The DLA can run no layer of this network. Leave out `dla_core`.")
        return tuple(name for _, names in placements for name in names)

    def close(self) -> None:
        with self._resources:
            self.cuda.select()

    def mark(self, event: int) -> None:
        """Record one of a stage's four events, while the device is being timed."""
        if self.device_times is not None:
            self.cuda.call("cudaEventRecord", self._events[event], self.stream.handle)

    def record_time(self, as_graph: bool) -> None:
        if self.device_times is None:
            return
        first, before, after, last = self._events
        compute = self.cuda.call("cudaEventElapsedTime", before, after) / 1000
        whole = self.cuda.call("cudaEventElapsedTime", first, last) / 1000
        time = DeviceTime(compute=compute, with_transfers=whole, cuda_graph=as_graph)
        self.device_times.append(time)

    def _allocate_on_host(self, bundle: Bundle, features: bool) -> list[NDArray[Any]]:
        """Pinned arrays for the results. Returns those for each network's pixels."""
        allocate = self.stream.pinned_array
        models = [network.preprocessing for network in bundle.networks]
        pixels = [allocate((self.max_batch, *model.shape), model.dtype) for model in models]
        classes = bundle.manifest.network_classes
        self.results = {OUTPUT_NAME: allocate((self.max_batch, classes), _FLOAT)}
        if bundle.manifest.tells_unknown:
            self.results[NOVELTY_NAME] = allocate((self.max_batch,), _FLOAT)
        if features and bundle.manifest.features:
            width = sum(bundle.manifest.features.blocks)
            self.results[FEATURES_NAME] = allocate((self.max_batch, width), _FLOAT)
        return pixels

    def _allocate_on_device(self, bundle: Bundle, pinned_pixels: Sequence[NDArray[Any]]) -> None:
        """The networks take turns, so a name that several of them use has one buffer."""
        widest: dict[str, int] = {}
        for network, pixels in zip(bundle.networks, pinned_pixels, strict=True):
            arrays = {INPUT_NAME: pixels, **self.results}
            sizes = {name: array[0].nbytes for name, array in arrays.items()}
            for index in network.stages:
                _agree(sizes, self._engines[index])
            for name, size in sizes.items():
                widest[name] = max(size, widest.get(name, 0))
        self.buffers = {
            name: self.stream.device_memory(self.max_batch * size) for name, size in widest.items()
        }

    def _start_runtime(self, trt: Any, dla_core: int | None) -> None:
        logged = messages(trt)
        logged.clear()
        self._runtime = logged.start(trt.Runtime)
        if dla_core is not None:
            self._runtime.DLA_core = dla_core

    def _carried_into(self, stage: int, stages: range) -> dict[str, int]:
        """The tensors that a network makes before a stage and reads from it on, with row bytes."""
        before = self._engines[stages.start : stage]
        after = self._engines[stage : stages.stop]
        made = {name for engine in before for name in engine.tensors} - set(RESULT_NAMES)
        return {
            name: tensor.bytes
            for engine in after
            for name, tensor in engine.tensors.items()
            if name in made
        }


class _StageRunner(Runner):
    """Only a network's first stage takes a tensor. The others find theirs in the buffers."""

    def __init__(
        self,
        shared: EngineRunners,
        engine: LoadedEngine,
        pinned_pixels: NDArray[Any] | None,
        carried: dict[str, int],
    ) -> None:
        self.inputs = [] if pinned_pixels is None else [INPUT_NAME]
        self._shared = shared
        self._engine = engine
        self._pinned_pixels = pinned_pixels
        self._carried = carried
        self._padding = Padding()

    def run(self, tensors: Tensors) -> Tensors:
        count = len(tensors[INPUT_NAME]) if self.inputs else self._shared.images_in_buffers
        return self._compute(tensors, rows=None, count=count, padded=count)

    def resume(self, carried: Tensors, fresh: Tensors, rows: Rows, batch_size: int) -> Tensors:
        padded = self._padding.size_for(len(rows), self._shared.max_batch)
        return self._compute(fresh, rows=rows, count=len(rows), padded=padded)

    def _compute(self, tensors: Tensors, rows: Rows | None, count: int, padded: int) -> Tensors:
        shared = self._shared
        stream = shared.stream
        shared.cuda.select()
        shared.images_in_buffers = count
        if self._pinned_pixels is not None:
            self._pinned_pixels[:count] = tensors[INPUT_NAME]
        as_graph = self._engine.prepare(padded)
        try:
            shared.mark(0)
            if self._pinned_pixels is not None:
                stream.upload(shared.buffers[INPUT_NAME], self._pinned_pixels[:count])
            elif rows is not None:
                for name, row_bytes in self._carried.items():
                    stream.keep_rows(shared.buffers[name], row_bytes, rows)
            shared.mark(1)
            self._engine.launch()
            shared.mark(2)
            for name, result in shared.results.items():
                stream.download(result[:count], shared.buffers[name])
            shared.mark(3)
        finally:  # also after a failure: a copy under way still reads the pinned buffer
            stream.wait()
        shared.record_time(as_graph)
        return {name: result[:count].copy() for name, result in shared.results.items()}


class _ResizeRunner(Runner):
    """One frame at a time, into the first network's input."""

    inputs = (FRAME_NAME,)

    def __init__(
        self,
        shared: EngineRunners,
        engine: LoadedEngine,
        frame_size: Sequence[int],
        pinned_pixels: NDArray[Any],
    ) -> None:
        self._shared = shared
        self._engine = engine
        self._resized = pinned_pixels[:1]
        self._frame = shared.stream.pinned_array((1, *frame_size, 3), np.dtype(np.uint8))
        self.frame_buffer = shared.stream.device_memory(self._frame.nbytes)
        _agree({FRAME_NAME: self._frame.nbytes, INPUT_NAME: self._resized.nbytes}, engine)

    def run(self, tensors: Tensors) -> Tensors:
        stream = self._shared.stream
        self._shared.cuda.select()
        self._frame[:] = tensors[FRAME_NAME]
        self._engine.prepare(1)
        try:
            stream.upload(self.frame_buffer, self._frame)
            self._engine.launch()
            stream.download(self._resized, self._shared.buffers[INPUT_NAME])
        finally:
            stream.wait()
        return {INPUT_NAME: self._resized.copy()}


def _agree(sizes: dict[str, int], engine: LoadedEngine) -> None:
    """Add its tensors' bytes for one image. A disagreement would overrun a buffer."""
    for name, tensor in engine.tensors.items():
        if sizes.setdefault(name, tensor.bytes) != tensor.bytes:
            raise BackendError(
                f"TensorRT gave {name} another type or shape than the graph has. "
                "Use another `precision` or `backend`."
            )
