"""OpenVINO on the CPU."""

import platform
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from queue import Empty, SimpleQueue
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from ..bundle import Bundle
from ..bundle.manifest import INPUT_NAME, PIXELS
from ..device.machine import cpu_flags
from ..errors import BackendError, UnavailableError, first_line
from ..extras import install_line, load
from ..imagery.preprocessing import Pixels
from .base import RunOptions
from .host import HostBackend, Step, batch_size_for, has_full_range

# Left to itself, it computes float layers in bfloat16 where it can, and binds threads to cores.
_SETTINGS = {"INFERENCE_PRECISION_HINT": "f32", "ENABLE_CPU_PINNING": False}
_BATCHED_FROM = 16
_LARGE_BYTES = 16_000_000  # of an INT8 graph
_VNNI = ("avx512_vnni", "avx_vnni")
_USE_CPU = 'Use `backend="cpu"`.'
_OVERFLOWS = "OpenVINO would overflow in this older bundle's INT8, on a CPU without VNNI"


@contextmanager
def without_telemetry() -> Iterator[None]:
    """OpenVINO and NNCF report their own import, unless they can't find the package for it."""
    sys.modules.setdefault("openvino_telemetry", None)  # type: ignore[arg-type]
    try:
        yield
    finally:
        if sys.modules.get("openvino_telemetry") is None:
            sys.modules.pop("openvino_telemetry", None)


def import_openvino() -> Any:
    try:
        with without_telemetry():
            openvino = load("openvino")
        openvino.Core  # noqa: B018  # absent from a folder that happens to have this name
    except (AttributeError, ImportError) as error:
        absent = isinstance(error, (AttributeError, ModuleNotFoundError))
        cause = "is not installed" if absent else f"can't load ({first_line(error)})"
        raise UnavailableError(f"OpenVINO {cause}", install_line("openvino"), not absent) from error
    return openvino


class OpenVinoBackend(HostBackend):
    name = "openvino"

    def __init__(self, bundle: Bundle, precision: str, options: RunOptions) -> None:
        if precision == "int8" and self.slow_int8(bundle):
            raise BackendError(f"{_OVERFLOWS}. {_USE_CPU} Or export the bundle again.")
        super().__init__(bundle, precision, options)

    @classmethod
    def probe(cls) -> str:
        return f"OpenVINO {import_openvino().__version__.partition('-')[0]}"

    @classmethod
    def drawback(cls, bundle: Bundle | None) -> str | None:
        is_x86, flags = platform.machine().lower() in ("amd64", "x86_64"), cpu_flags()
        if is_x86 and bundle is not None and _is_large(bundle):
            return None
        # Where the system tells, the trial is spared, whose libraries stay in memory.
        if not is_x86 or (flags and flags.isdisjoint(_VNNI)) or _int8_saturates():
            return "OpenVINO is known to be the faster only on x86, with VNNI or a large network"
        return None

    @classmethod
    def slow_int8(cls, bundle: Bundle) -> str | None:
        return _OVERFLOWS if has_full_range(bundle) and _int8_saturates() else None

    def _reserve(self, steps: list[Step], threads: int) -> None:
        for step in steps:
            cast(_Compiled, step).reserve(threads)

    def _compile(self, model: bytes, concurrent: bool) -> Step:
        threads = 1 if concurrent else self.options.threads

        def compile_copy() -> Any:
            try:
                graph = _core().read_model(model)
                _mark_pixels_as_levels(import_openvino(), graph)
                if self._takes_one(graph):
                    graph.reshape({i: [1, *list(i.partial_shape)[1:]] for i in graph.inputs})
                settings = _SETTINGS | {"INFERENCE_NUM_THREADS": threads, "NUM_STREAMS": 1}
                return _core().compile_model(graph, "CPU", settings)
            except RuntimeError as error:
                reason = str(error).strip().rpartition("\n")[2]
                raise BackendError(
                    f"OpenVINO can't load {self.graph.name} ({reason}). {_USE_CPU}"
                ) from error

        # With a copy of the model, each thread computes by itself. OpenVINO's own streams would
        # take the work over from it, which costs a tenth of the speed.
        return _Compiled(compile_copy(), compile_copy if concurrent else None)

    def _takes_one(self, graph: Any) -> bool:
        """A fixed shape is a sixth faster. Small images gain more from being batched."""
        shapes = (port.partial_shape for port in graph.inputs if INPUT_NAME in port.names)
        sizes = ((shape[1].get_length(), shape[2].get_length()) for shape in shapes)
        size = next(sizes, self.bundle.manifest.preprocessing.shape[:2])
        return batch_size_for(*size) < _BATCHED_FROM


class _Compiled:
    """Each thread that is computing has a request of its own."""

    def __init__(self, model: Any, copy: Callable[[], Any] | None) -> None:
        self._model, self._copy = model, copy
        self._one_by_one = model.inputs[0].partial_shape.is_static
        self._idle = SimpleQueue[Any]()
        self._idle.put(model.create_infer_request())
        self.inputs = [port.any_name for port in model.inputs]
        self.outputs = [_own_name(port) for port in model.outputs]

    def reserve(self, requests: int) -> None:
        for _ in range(requests - self._idle.qsize()):
            self._idle.put(self._request())

    def _request(self) -> Any:
        return (self._copy() if self._copy else self._model).create_infer_request()

    def __call__(self, tensors: list[Pixels]) -> list[NDArray[Any]]:
        try:
            request = self._idle.get_nowait()
        except Empty:
            request = self._request()
        if self._one_by_one:
            parts = [
                [tensor[row : row + 1] for tensor in tensors] for row in range(len(tensors[0]))
            ]
        else:
            parts = [tensors]
        results = [request.infer(part, share_inputs=True).to_tuple() for part in parts]
        self._idle.put(request)
        return [np.concatenate(pieces) for pieces in zip(*results, strict=True)]


def _is_large(bundle: Bundle) -> bool:
    """Wide convolutions are faster here than in ONNX Runtime, also without VNNI."""
    return any(x.reduced_range and x.size >= _LARGE_BYTES for x in bundle.manifest.graphs)


def _own_name(output: Any) -> str:
    """Where OpenVINO has removed a node, a tensor has the names of both its sides."""
    return str(output.node.friendly_name.partition("/sink_port")[0])


@cache
def _core() -> Any:
    return import_openvino().Core()


def _mark_pixels_as_levels(openvino: Any, graph: Any) -> None:
    """OpenVINO computes a convolution in INT8 only if a FakeQuantize is before it."""
    for node in graph.get_ops():
        if node.get_type_name() == "Convolution" and f"{PIXELS}_dq" in node.input_value(0).names:
            ends = [np.float32(0), np.float32(255)] * 2
            levels = openvino.opset13.fake_quantize(node.input_value(0), *ends, 256)
            node.input(0).replace_source_output(levels.output(0))


@cache
def _int8_saturates() -> bool:
    """As for ONNX Runtime, a product is tried; but here no setting puts it right."""
    openvino = import_openvino()
    ops, shape = openvino.opset13, [1, 16, 4, 4]
    image = ops.parameter(shape, np.float32)
    levels = ops.fake_quantize(image, *[np.float32(0), np.float32(255)] * 2, 256)
    weights = ops.constant(np.full((16, 16, 1, 1), 127, np.float32))
    rounded = ops.fake_quantize(weights, *[np.float32(-127), np.float32(127)] * 2, 255)
    product = ops.convolution(levels, rounded, [1, 1], [0, 0], [0, 0], [1, 1])
    model = _core().compile_model(openvino.Model([product], [image]), "CPU", _SETTINGS)
    return bool((model(np.full(shape, 255, np.float32))[0] != 16 * 255 * 127).any())
