"""ONNX Runtime on the CPU."""

from threading import Lock
from typing import Any

from ..bundle import Bundle
from ..errors import BackendError, first_line
from ..exits import Stages
from ..manifest import INPUT_NAME, OUTPUT_NAME
from ..preprocessing import Pixels
from .base import Backend, RunOptions
from .ort import Stage, failed_run, import_onnxruntime, still_needed
from .saturation import int8_saturates


def cpu_session(model: bytes, threads: int, fuse_int8: bool = True) -> Any:
    """A session with the settings that export measures with, too.

    Without `fuse_int8` it rounds where the graph says, and computes everything in float.
    """
    onnxruntime = import_onnxruntime()
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4  # errors still arrive, as exceptions
    options.intra_op_num_threads = threads
    if not fuse_int8:
        options.add_session_config_entry("session.disable_quant_qdq", "1")
    elif int8_saturates():
        options.add_session_config_entry("session.x64quantprecision", "1")
    # Threads spin between the operators of one run, and sleep between runs.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


class CpuBackend(Backend):
    """One image is quickest on all cores. A stream is quickest with an image on each core."""

    name = "cpu"
    precisions = ("int8", "fp32", "fp16")  # CPUs compute FP16 in FP32, with conversions on top

    def __init__(self, bundle: Bundle, precision: str, options: RunOptions) -> None:
        super().__init__(bundle, precision, options)
        # A larger batch only leaves the cache; it pays where the call costs as much as the image.
        height, width, _ = bundle.manifest.preprocessing.shape
        self.batch_size = min(max(224 * 224 // (height * width), 1), 16)
        self._models = [bundle.read(stage) for stage in self.graph.stages]
        self._sessions: dict[int, list[Stage]] = {}
        self._lock = Lock()
        self._load(options.threads)

    @classmethod
    def probe(cls) -> str:
        return f"ONNX Runtime {import_onnxruntime().__version__}"

    def _stages(self, images: Pixels, concurrent: bool) -> Stages:
        stages, tensors = (
            self._load(1 if concurrent else self.options.threads),
            {INPUT_NAME: images},
        )
        for index, stage in enumerate(stages):
            try:
                results = stage.session.run(stage.outputs, {n: tensors[n] for n in stage.inputs})
            except Exception as error:
                raise failed_run(error, len(images)) from error
            tensors.update(zip(stage.outputs, results, strict=True))
            rows = yield tensors.pop(OUTPUT_NAME)
            tensors = still_needed(tensors, stages[index + 1 :])
            if rows is not None:
                tensors = {name: tensor[rows] for name, tensor in tensors.items()}

    def _load(self, threads: int) -> list[Stage]:
        with self._lock:
            if threads not in self._sessions:
                try:
                    self._sessions[threads] = [Stage(cpu_session(m, threads)) for m in self._models]
                except Exception as error:
                    raise BackendError(
                        f"ONNX Runtime can't load {self.graph.name} ({first_line(error)}). "
                        "Upgrade it: pip install --upgrade onnxruntime"
                    ) from error
            return self._sessions[threads]

    def _close(self) -> None:
        with self._lock:
            self._sessions.clear()
