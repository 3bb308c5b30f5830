"""One loaded engine: its execution contexts and their CUDA graphs."""

import json
import math
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from ...device.memory import CudaStream
from ...errors import BackendError
from ...progress import log
from . import versions
from .building import BuildOptions
from .library import messages

_IDLE = ("Constant", "NoOp", "Reformat")  # layers that only hold or move data


class UnloadableEngine(BackendError):
    """TensorRT refuses the engine file."""


@dataclass(frozen=True)
class Tensor:
    """An input or output, as it is for one image."""

    is_input: bool
    shape: tuple[int, ...]
    bytes: int


@dataclass
class _Context:
    """An execution context for one optimisation profile."""

    handle: Any
    least: int
    most: int
    batch: int = 0  # the shape at which it last ran
    graph: Any = None  # captured at that shape, and void at any other


class LoadedEngine:
    """It is unloaded when `resources` closes."""

    def __init__(
        self, trt: Any, stream: CudaStream, resources: ExitStack, cuda_graph: bool
    ) -> None:
        self._trt = trt
        self._stream = stream
        self._messages = messages(trt)
        self._use_graphs = cuda_graph
        self._contexts: list[_Context] = []
        self._engine: Any = None
        self.tensors: dict[str, Tensor] = {}
        resources.callback(self._unload)

    def load(self, runtime: Any, plan: bytes) -> None:
        self._engine = runtime.deserialize_cuda_engine(plan)
        if self._engine is None:
            raise UnloadableEngine(
                f"TensorRT can't load the engine ({self._messages.reason()}). Run `rsedge doctor`."
            )
        types = self._trt.DataType
        sizes = {types.UINT8: 1, types.HALF: 2, types.FLOAT: 4}
        for name in map(self._engine.get_tensor_name, range(self._engine.num_io_tensors)):
            shape = tuple(self._engine.get_tensor_shape(name))[1:]
            size = sizes.get(self._engine.get_tensor_dtype(name), 0)
            self._check(size > 0 and min(shape, default=1) > 0, f"give {name} a known size")
            is_input = self._engine.get_tensor_mode(name) == self._trt.TensorIOMode.INPUT
            self.tensors[name] = Tensor(
                is_input=is_input, shape=shape, bytes=size * math.prod(shape)
            )

    @property
    def scratch_bytes(self) -> int:
        return versions.scratch_bytes(self._engine)

    def placement(self) -> tuple[int, tuple[str, ...]]:
        """Of a DLA engine: how many parts run on the DLA, and the layers that run on the GPU."""
        inspector = self._engine.create_engine_inspector()
        self._check(inspector is not None, "inspect the engine")
        found = json.loads(inspector.get_engine_information(self._trt.LayerInformationFormat.JSON))
        kinds = [(layer["LayerType"], layer["Name"]) for layer in found["Layers"]]
        on_gpu = tuple(name for kind, name in kinds if kind not in ("DLA", *_IDLE))
        return sum(kind == "DLA" for kind, _ in kinds), on_gpu

    def bind(
        self, addresses: Mapping[str, int], scratch: tuple[int, int], options: BuildOptions
    ) -> None:
        """`scratch` is the address and size of the memory that all contexts compute in, in turn."""
        for index, (least, most) in enumerate(options.profiles):
            handle = versions.context_on(self._trt, self._engine, *scratch)
            context = _Context(handle=handle, least=least, most=most)
            self._contexts.append(context)
            self._check(context.handle is not None, "create an execution context")
            try:
                chosen = context.handle.set_optimization_profile_async(
                    index, int(self._stream.handle)
                )
            except RuntimeError:  # where its other methods return False
                chosen = False
            self._check(chosen, "select an optimisation profile")
            for name in self.tensors:
                self._check(
                    context.handle.set_tensor_address(name, addresses[name]), f"bind {name}"
                )
        self._stream.wait()

    def prepare(self, images: int) -> bool:
        """Set the shapes for `launch`. Returns whether that will use a CUDA graph."""
        fitting = (context for context in self._contexts if context.most >= images)
        self._current = context = min(fitting, key=lambda context: context.most)
        self._batch = max(images, context.least)  # a fixed profile also computes the rows left over
        if context.batch != self._batch:
            # The first run at a shape does set-up that can't be captured.
            self._drop_graph(context)
            context.batch = 0
            for name, tensor in self.tensors.items():
                if tensor.is_input:
                    fits = context.handle.set_input_shape(name, (self._batch, *tensor.shape))
                    self._check(fits, f"take {self._batch} images")
        elif context.graph is None and self._use_graphs:
            self._capture(context)
        return context.graph is not None

    def launch(self) -> None:
        """Put the work on the stream."""
        context = self._current
        if context.graph is None:
            self._enqueue(context)
        else:
            self._stream.cuda.call("cudaGraphLaunch", context.graph, self._stream.handle)
        context.batch = self._batch

    def _enqueue(self, context: _Context) -> None:
        self._check(context.handle.execute_async_v3(int(self._stream.handle)), "run the engine")

    def _capture(self, context: _Context) -> None:
        cuda = self._stream.cuda
        stream = self._stream.handle
        mode = cuda.api.cudaStreamCaptureMode.cudaStreamCaptureModeThreadLocal
        try:
            with ExitStack() as cleanup:
                cuda.call("cudaStreamBeginCapture", stream, mode)
                try:
                    self._enqueue(context)
                finally:  # or the stream would stay in capture mode
                    graph = cuda.call("cudaStreamEndCapture", stream)
                    cleanup.callback(cuda.call, "cudaGraphDestroy", graph)
                context.graph = cuda.call("cudaGraphInstantiateWithFlags", graph, 0)
        except BackendError as error:
            self._use_graphs = False
            log.warning("Running without CUDA graphs, as this engine can't be captured: %s", error)

    def _drop_graph(self, context: _Context) -> None:
        if context.graph is not None:
            graph = context.graph
            context.graph = None
            self._stream.cuda.call("cudaGraphExecDestroy", graph)

    def _unload(self) -> None:
        """TensorRT frees an object with its last reference, and needs them to go in this order."""
        try:
            self._stream.wait()
            for context in self._contexts:
                self._drop_graph(context)
        finally:
            for context in self._contexts:
                context.handle = None
            self._engine = None

    def _check(self, succeeded: bool, action: str) -> None:
        if not succeeded:
            raise BackendError(
                f"TensorRT can't {action} ({self._messages.reason()}). If memory ran out, build "
                "with a lower `max_batch`; otherwise run `rsedge doctor`."
            )
