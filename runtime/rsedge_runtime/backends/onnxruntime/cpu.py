"""ONNX Runtime on the CPU."""

from collections.abc import Callable
from typing import Any

from ...bundle import Bundle
from ...errors import BackendError, first_line
from ..base import Backend, LoadRequest, Runner, Runners, Tensors, register
from .library import import_onnxruntime, refuse_both_wheels
from .saturation import int8_saturates


def cpu_session(
    model: bytes, threads: int, fuse_int8: bool = True, half: bool = False, exact: bool = False
) -> Any:
    """A session with the settings that export measures with, too.

    Without `fuse_int8` it rounds where the graph says, and computes everything in float. `half`
    says that the graph has FP16 in it, and `exact` that its weights can overflow the fast kernels.
    """
    onnxruntime = import_onnxruntime()
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4  # errors still arrive, as exceptions
    options.intra_op_num_threads = threads
    if not fuse_int8:
        options.add_session_config_entry("session.disable_quant_qdq", "1")
    elif exact and int8_saturates():
        options.add_session_config_entry("session.x64quantprecision", "1")
    # Threads spin between the operators of one run, and sleep between runs.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    # New ones would also spin all through the loading, on cores that have other work.
    options.add_session_config_entry("session.intra_op.spin_duration_us", "1000")
    # It can crash on the casts that ONNX Runtime itself puts around an FP16 MatMul.
    unsafe = ["MatmulTransposeFusion"] if half else []
    return onnxruntime.InferenceSession(
        model, options, providers=["CPUExecutionProvider"], disabled_optimizers=unsafe
    )


class CpuRunner(Runner):
    def __init__(self, session: Any) -> None:
        self.session = session
        self.inputs = [tensor.name for tensor in session.get_inputs()]
        self._outputs = [tensor.name for tensor in session.get_outputs()]

    def run(self, tensors: Tensors) -> Tensors:
        return dict(zip(self._outputs, self.session.run(self._outputs, tensors), strict=True))


@register
class CpuBackend(Backend):
    name = "cpu"
    rank = 40

    def probe(self) -> str:
        return f"ONNX Runtime {import_onnxruntime().__version__}"

    def load(self, request: LoadRequest) -> Runners:
        half = request.graph.precision == "fp16"
        exact = request.graph.precision == "int8" and request.bundle.has_full_range_int8
        models = request.models
        try:
            sessions = [cpu_session(x, request.threads, half=half, exact=exact) for x in models]
        except Exception as error:
            raise BackendError(
                f"ONNX Runtime can't load {request.graph.name} ({first_line(error)}). "
                "Upgrade it: pip install --upgrade onnxruntime"
            ) from error
        return Runners([CpuRunner(session) for session in sessions])

    def slow_int8(self, bundle: Bundle) -> str | None:
        if bundle.has_full_range_int8 and int8_saturates():
            return "this older bundle's INT8 is slow without VNNI, until it is exported again"
        return None

    def libraries(self) -> dict[str, Callable[[], str]]:
        return {"onnxruntime": _version}


def _version() -> str:
    refuse_both_wheels()
    return str(import_onnxruntime().__version__)
