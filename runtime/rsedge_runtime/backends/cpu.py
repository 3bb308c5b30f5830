"""ONNX Runtime on the CPU."""

from threading import Lock
from typing import Any

from ..bundle import Bundle, Logits
from ..errors import BackendError, RsedgeError, first_line
from ..extras import require
from ..manifest import INPUT_NAME, Graph
from ..preprocessing import Pixels
from .base import Backend
from .saturation import int8_saturates


def cpu_session(model: bytes, threads: int) -> Any:
    """A session with the settings that export measures with, too."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4  # errors still arrive, as exceptions
    options.intra_op_num_threads = threads
    if int8_saturates():
        options.add_session_config_entry("session.x64quantprecision", "1")
    # Threads spin between the operators of one run, and sleep between runs.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


class CpuBackend(Backend):
    """One image is quickest on all cores. A stream is quickest with an image on each core."""

    name = "cpu"
    target = "cpu"
    precisions = ("int8", "fp32", "fp16")  # CPUs compute FP16 in FP32, with conversions on top

    def __init__(self, bundle: Bundle, graph: Graph, threads: int) -> None:
        super().__init__(bundle, graph, threads)
        # A larger batch only leaves the cache; it pays where the call costs as much as the image.
        height, width, _ = bundle.manifest.preprocessing.shape
        self.batch_size = min(max(224 * 224 // (height * width), 1), 16)
        self._model = bundle.read(graph.stages[0])
        self._sessions: dict[int, Any] = {}
        self._lock = Lock()
        self._session(threads)

    @classmethod
    def obstacle(cls) -> str | None:
        try:
            require("Running on the CPU", "cpu")
        except RsedgeError as error:
            return str(error)
        return None

    def _run(self, images: Pixels, concurrent: bool) -> Logits:
        session = self._session(1 if concurrent else self.threads)
        try:
            logits: Logits = session.run(None, {INPUT_NAME: images})[0]
        except Exception as error:  # ONNX Runtime's errors have no base of their own
            raise BackendError(
                f"ONNX Runtime failed on a batch of {len(images)} ({first_line(error)}). "
                "Try a smaller batch."
            ) from error
        return logits

    def _session(self, threads: int) -> Any:
        with self._lock:
            if threads not in self._sessions:
                try:
                    self._sessions[threads] = cpu_session(self._model, threads)
                except Exception as error:
                    raise BackendError(
                        f"ONNX Runtime can't load {self.graph.name} ({first_line(error)}). "
                        "Upgrade it: pip install --upgrade onnxruntime"
                    ) from error
            return self._sessions[threads]

    def _close(self) -> None:
        with self._lock:
            self._sessions.clear()
