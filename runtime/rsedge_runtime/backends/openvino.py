"""OpenVINO on the CPU."""

import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np

from ..bundle import Bundle
from ..bundle.manifest import INPUT_NAME, PIXELS
from ..errors import BackendError, UnavailableError, first_line
from ..extras import install_line, is_installed, load
from ..options import RunOptions
from .base import Backend, LoadRequest, Runner, Runners, Tensors, cpu_batch_size, register

# Left to itself, it computes float layers in bfloat16 where it can, and binds threads to cores.
_SETTINGS = {"INFERENCE_PRECISION_HINT": "f32", "ENABLE_CPU_PINNING": False}
_BATCHED_FROM = 16
_LARGE_BYTES = 16_000_000  # of an INT8 graph
_LEAST_IMAGES = 256  # make up for its start, which takes a second longer than ONNX Runtime's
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


@register
class OpenVinoBackend(Backend):
    name = "openvino"
    rank = 30

    def probe(self) -> str:
        return f"OpenVINO {import_openvino().__version__.partition('-')[0]}"

    def load(self, request: LoadRequest) -> Runners:
        if request.graph.precision == "int8" and self.slow_int8(request.bundle):
            raise BackendError(f"{_OVERFLOWS}. {_USE_CPU} Or export the bundle again.")
        return Runners([OpenVinoRunner(model, request) for model in request.models])

    def drawback(self, bundle: Bundle | None, options: RunOptions) -> str | None:
        if not is_installed("openvino"):
            return None
        if options.image_count < _LEAST_IMAGES:
            return "OpenVINO starts too slowly for so few images"
        from ..device.machine import cpu_flags

        is_x86 = platform.machine().lower() in ("amd64", "x86_64")
        if is_x86 and bundle is not None and _is_large(bundle):
            return None
        flags = cpu_flags()
        # Where the system tells, the trial is spared, whose libraries stay in memory.
        if not is_x86 or (flags and flags.isdisjoint(_VNNI)) or _int8_saturates():
            return "OpenVINO is known to be the faster only on x86, with VNNI or a large network"
        return None

    def slow_int8(self, bundle: Bundle) -> str | None:
        return _OVERFLOWS if bundle.has_full_range_int8 and _int8_saturates() else None


class OpenVinoRunner(Runner):
    """Each thread that is computing has an inference request of its own."""

    def __init__(self, model: bytes, request: LoadRequest) -> None:
        self._model = model
        self._request = request
        self.compiled = _compile(model, request)
        self.inputs = [port.any_name for port in self.compiled.inputs]
        self._outputs = [_own_name(port) for port in self.compiled.outputs]
        self._one_by_one = self.compiled.inputs[0].partial_shape.is_static
        self._idle = SimpleQueue[Any]()
        self._idle.put(self.compiled.create_infer_request())

    def run(self, tensors: Tensors) -> Tensors:
        try:
            inference = self._idle.get_nowait()
        except Empty:
            inference = self._new_inference()
        arrays = [tensors[name] for name in self.inputs]
        parts = [arrays]
        if self._one_by_one:
            parts = [[array[row : row + 1] for array in arrays] for row in range(len(arrays[0]))]
        results = [inference.infer(part, share_inputs=True).to_tuple() for part in parts]
        self._idle.put(inference)
        joined = map(np.concatenate, zip(*results, strict=True))
        return dict(zip(self._outputs, joined, strict=True))

    def reserve(self, threads: int) -> None:
        for _ in range(threads - self._idle.qsize()):
            self._idle.put(self._new_inference())

    def _new_inference(self) -> Any:
        # With a copy of the model, each thread computes by itself. OpenVINO's own streams would
        # take the work over from it, which costs a tenth of the speed.
        if self._request.concurrent:
            return _compile(self._model, self._request).create_infer_request()
        return self.compiled.create_infer_request()


def _compile(model: bytes, request: LoadRequest) -> Any:
    try:
        graph = _core().read_model(model)
        _mark_pixels_as_levels(import_openvino(), graph)
        if _takes_one(graph, request.bundle):
            graph.reshape({port: [1, *list(port.partial_shape)[1:]] for port in graph.inputs})
        settings = _SETTINGS | {"INFERENCE_NUM_THREADS": request.threads, "NUM_STREAMS": 1}
        return _core().compile_model(graph, "CPU", settings)
    except RuntimeError as error:
        reason = str(error).strip().rpartition("\n")[2]
        raise BackendError(
            f"OpenVINO can't load {request.graph.name} ({reason}). {_USE_CPU}"
        ) from error


def _takes_one(graph: Any, bundle: Bundle) -> bool:
    """A fixed shape is a sixth faster. Small images gain more from being batched."""
    shapes = (port.partial_shape for port in graph.inputs if INPUT_NAME in port.names)
    sizes = ((shape[1].get_length(), shape[2].get_length()) for shape in shapes)
    height, width = next(sizes, bundle.manifest.preprocessing.shape[:2])
    return cpu_batch_size(height, width) < _BATCHED_FROM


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
    ops = openvino.opset13
    shape = [1, 16, 4, 4]
    image = ops.parameter(shape, np.float32)
    levels = ops.fake_quantize(image, *[np.float32(0), np.float32(255)] * 2, 256)
    weights = ops.constant(np.full((16, 16, 1, 1), 127, np.float32))
    rounded = ops.fake_quantize(weights, *[np.float32(-127), np.float32(127)] * 2, 255)
    product = ops.convolution(levels, rounded, [1, 1], [0, 0], [0, 0], [1, 1])
    model = _core().compile_model(openvino.Model([product], [image]), "CPU", _SETTINGS)
    return bool((model(np.full(shape, 255, np.float32))[0] != 16 * 255 * 127).any())
