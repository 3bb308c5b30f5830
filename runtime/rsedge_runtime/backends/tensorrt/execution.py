"""Running a graph's engines, one for each stage, on buffers that they share."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from ...bundle.manifest import FRAME_NAME, INPUT_NAME, RESULT_NAMES, Manifest
from ...device.cuda import Cuda
from ...device.memory import CudaStream
from ...errors import BackendError
from ...imagery.preprocessing import Pixels
from ..base import DeviceTime
from ..batch import Batch
from ..exits import Output, Stages
from ..padding import Padding
from .building import BuildOptions
from .engine import LoadedEngine
from .library import messages


class Executor:
    """Everything is allocated here, once, and freed by `close`. Not for two threads at a time."""

    def __init__(
        self,
        trt: Any,
        cuda: Cuda,
        plans: Sequence[bytes],
        manifest: Manifest,
        options: BuildOptions,
        cuda_graph: bool,
    ) -> None:
        self._cuda, most = cuda, options.max_batch
        cuda_graph = cuda_graph and options.dla_core is None  # a DLA can't be captured
        with ExitStack() as resources:
            cuda.select()
            self._stream = stream = CudaStream(cuda, resources)
            self._events = [stream.event() for _ in range(4)]
            self._images = [stream.pinned_array((most, *x.shape), x.dtype) for x in manifest.inputs]
            shapes = ((len(manifest.classes),), ())[: 1 + manifest.tells_unknown]
            self._results = {
                name: stream.pinned_array((most, *shape), np.dtype(np.float32))
                for name, shape in zip(RESULT_NAMES, shapes, strict=False)
            }
            resources.callback(setattr, self, "_runtime", None)  # after its engines
            self._start_runtime(trt, options.dla_core)
            engines = [LoadedEngine(trt, stream, resources, cuda_graph) for _ in plans]
            for engine, plan in zip(engines, plans, strict=True):
                engine.load(self._runtime, plan)
            self._engines = engines[: len(manifest.exit_macs)]
            self._row_bytes = self._agreed_sizes()
            widest = self._row_bytes | {INPUT_NAME: max(x[0].nbytes for x in self._images)}
            self._buffers = {k: stream.device_memory(most * v) for k, v in widest.items()}
            size = max(1, *(engine.scratch_bytes for engine in engines))
            scratch = stream.device_memory(size), size
            for engine in self._engines:
                engine.bind(self._buffers, scratch, options)
            if manifest.frame_size:
                self._frame = stream.pinned_array((1, *manifest.frame_size, 3), np.dtype(np.uint8))
                self._resizer, self._raw = engines[-1], stream.device_memory(self._frame.nbytes)
                _agree({FRAME_NAME: self._frame.nbytes, **self._sizes(0)}, self._resizer)
                buffers = self._buffers | {FRAME_NAME: self._raw}
                self._resizer.bind(buffers, scratch, options.for_resizer)
            self._most, self._paddings = most, [Padding() for _ in plans]
            self._resources = resources.pop_all()

    def resize_frame(self, frame: Pixels) -> Pixels:
        stream, resized = self._stream, self._images[0][:1]
        self._cuda.select()
        self._frame[0] = frame
        self._resizer.prepare(1)
        try:
            stream.upload(self._raw, self._frame)
            self._resizer.launch()
            stream.download(resized, self._buffers[INPUT_NAME])
        finally:
            stream.wait()
        return np.array(resized[0])

    def stages(self, images: Batch, times: list[DeviceTime] | None = None) -> Stages:
        """For up to `max_batch` images. Each stage that runs adds its time to `times`."""
        stream, count = self._stream, len(images)
        self._cuda.select()
        rows = None
        for index, engine in enumerate(self._engines):
            count = count if rows is None else len(rows)
            size = count if rows is None else self._paddings[index].size_for(count, self._most)
            if (pixels := images.fresh_input(index, rows)) is not None:
                self._images[index][:count] = pixels
            as_graph = engine.prepare(size)
            events = iter(self._events if times is not None else ())
            try:
                self._mark(events)
                if pixels is not None:
                    stream.upload(self._buffers[INPUT_NAME], self._images[index][:count])
                elif rows is not None:
                    for name in self._carried_into(index):
                        stream.keep_rows(self._buffers[name], self._row_bytes[name], rows)
                self._mark(events)
                engine.launch()
                self._mark(events)
                for name, result in self._results.items():
                    stream.download(result[:count], self._buffers[name])
                self._mark(events)
            finally:  # also after a failure: a copy under way still reads the pinned buffer
                stream.wait()
            if times is not None:
                times.append(self._elapsed(as_graph))
            rows = yield Output(*(result[:count].copy() for result in self._results.values()))

    def gpu_layers(self) -> tuple[str, ...]:
        """Of DLA engines. Only the finished engine says where TensorRT has put its layers."""
        placements = [engine.placement() for engine in self._engines]
        if not any(parts for parts, _ in placements):
            raise BackendError("The DLA can run no layer of this network. Leave out `dla_core`.")
        return tuple(name for _, names in placements for name in names)

    def close(self) -> None:
        with self._resources:
            self._cuda.select()

    def _start_runtime(self, trt: Any, dla_core: int | None) -> None:
        said = messages(trt)
        said.clear()
        self._runtime = said.start(trt.Runtime)
        if dla_core is not None:
            self._runtime.DLA_core = dla_core

    def _sizes(self, network: int) -> dict[str, int]:
        buffers = {INPUT_NAME: self._images[network], **self._results}
        return {name: buffer[0].nbytes for name, buffer in buffers.items()}

    def _agreed_sizes(self) -> dict[str, int]:
        """Each tensor's bytes for one image. A cascade's first network has an input of its own."""
        last = len(self._images) - 1
        sizes = self._sizes(last)
        for index, engine in enumerate(self._engines):
            _agree(sizes if index >= last else self._sizes(index), engine)
        return sizes

    def _carried_into(self, stage: int) -> set[str]:
        before, after = self._engines[:stage], self._engines[stage:]
        made = {name for engine in before for name in engine.tensors} - set(RESULT_NAMES)
        return made.intersection(name for engine in after for name in engine.tensors)

    def _mark(self, events: Iterator[Any]) -> None:
        if (event := next(events, None)) is not None:
            self._cuda.call("cudaEventRecord", event, self._stream.handle)

    def _elapsed(self, as_graph: bool) -> DeviceTime:
        first, before, after, last = self._events
        spans = (before, after), (first, last)
        inner, outer = (self._cuda.call("cudaEventElapsedTime", *span) / 1000 for span in spans)
        return DeviceTime(inner, outer, as_graph)


def _agree(sizes: dict[str, int], engine: LoadedEngine) -> None:
    """Add its tensors. A disagreement would overrun a buffer."""
    for name, tensor in engine.tensors.items():
        if sizes.setdefault(name, tensor.bytes) != tensor.bytes:
            raise BackendError(
                f"TensorRT gave {name} another type or shape than the graph has. "
                "Use another `precision` or `backend`."
            )
