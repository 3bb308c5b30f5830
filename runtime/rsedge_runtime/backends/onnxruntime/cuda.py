"""ONNX Runtime on an NVIDIA GPU."""

import io
import math
import sys
from collections.abc import Iterable
from contextlib import ExitStack, redirect_stdout
from typing import Any

import numpy as np

from ...bundle import Bundle
from ...bundle.manifest import INPUT_NAME, RESULT_NAMES, StoredFile
from ...device import remedies
from ...device.cuda import Cuda
from ...device.jetson import detect_jetson
from ...device.memory import CudaStream
from ...errors import BackendError, UnavailableError, first_line
from ...extras import install_line, installed_version
from ...imagery.preprocessing import Pixels
from ...progress import log
from ..base import Backend, RunOptions
from ..batch import Batch, Rows, Second
from ..exits import Output, Stages
from ..host import failed_run, still_needed
from ..padding import Padding
from ..probes import FLOAT, one_node
from .library import Stage, import_onnxruntime, refuse_both_wheels

_PROVIDER = "CUDAExecutionProvider"
_CUDA_MAJORS = (12, 13)


class CudaBackend(Backend):
    name = "cuda"
    precisions = ("fp16", "fp32")  # its provider has no INT8 convolution
    on_gpu = True
    batch_size = 32

    def __init__(self, bundle: Bundle, precision: str, options: RunOptions) -> None:
        super().__init__(bundle, precision, options)
        onnxruntime, self._cuda = import_onnxruntime(), Cuda(options.device)
        self._cuda.select()
        _preload(onnxruntime)
        self._sessions = [self._open(onnxruntime, stage) for stage in self.graph.stages]
        file = self.graph.resizer
        self._resizer = self._open(onnxruntime, file) if file else None
        self._paddings = [Padding() for _ in self._sessions]

    @classmethod
    def probe(cls) -> str:
        refuse_both_wheels()
        if (version := installed_version("onnxruntime-gpu")) is None:
            cause = "onnxruntime-gpu is not installed"
            raise UnavailableError(cause, _remedy(), installed=False)
        # Its own list of providers names CUDA even on a machine with no GPU.
        built_for, cuda = str(getattr(import_onnxruntime(), "cuda_version", "")), Cuda()
        if (major := built_for.partition(".")[0]).isdigit():
            cuda.require_driver_for(f"onnxruntime-gpu {version}", int(major))
            _refuse_mixed_cuda(version, int(major), cuda)
        return f"ONNX Runtime {version} on {cuda.describe().name}"

    @classmethod
    def examine(cls, device: int | None = None) -> str:
        cls.probe()
        _preload(onnxruntime := import_onnxruntime())
        cuda, model = Cuda(device), one_node("Relu", {"x": FLOAT}, FLOAT, ("batch", 4))
        _cuda_session(onnxruntime, model, {"device_id": str(cuda.device)}, gpu_only=False)
        return f"ONNX Runtime {installed_version('onnxruntime-gpu')} on {cuda.describe().name}"

    def _open(self, onnxruntime: Any, file: StoredFile) -> Stage:
        model = self.bundle.read(file)
        settings = {
            "device_id": str(self._cuda.device),
            "cudnn_conv_algo_search": "HEURISTIC",  # the default times every kernel at each size
            # Off, it also keeps FP16 convolutions from the tensor cores.
            "use_tf32": "0"
            if self.graph.precision == "fp32" or file == self.graph.resizer
            else "1",
        }
        try:
            return Stage(_cuda_session(onnxruntime, model, settings, gpu_only=True))
        except BackendError:
            session = _cuda_session(onnxruntime, model, settings, gpu_only=False)
        log.warning("ONNX Runtime computes some nodes of %s on the CPU.", file.file)
        return Stage(session)

    def resize_frame(self, frame: Pixels) -> Pixels:
        resizer = self._resizer
        self.require_open()
        assert resizer is not None
        self._cuda.select()
        try:
            return np.asarray(resizer([np.ascontiguousarray(frame[None])])[0][0])
        except Exception as error:
            raise failed_run(self.name, error, 1) from error

    def _stages(self, images: Pixels, concurrent: bool, second: Second | None = None) -> Stages:
        stages, features, count = self._sessions, dict[str, Any](), len(images)
        batch, rows = Batch(images, second), None
        self._cuda.select()
        for index, stage in enumerate(stages):
            if index and (pixels := batch.fresh_input(index, rows)) is not None:
                images = pixels[np.arange(len(images)) % count]
            try:
                features |= self._compute(stage, images, features)
            except Exception as error:
                raise failed_run(self.name, error, len(images)) from error
            results = (features.pop(name) for name in RESULT_NAMES if name in features)
            rows = yield Output(*(each.numpy()[:count].copy() for each in results))
            features = still_needed(features, stages[index + 1 :])
            if rows is not None:
                # The rows beyond the last that goes on are of images that have left.
                count, size = len(rows), self._paddings[index].size_for(len(rows), len(images))
                images = images[np.r_[rows, count:size]]
                self._keep_rows(features.values(), rows)

    def _compute(self, stage: Stage, images: Pixels, features: dict[str, Any]) -> dict[str, Any]:
        """Features stay on the GPU. Only their first `len(images)` rows count."""
        binding, device = stage.session.io_binding(), self._cuda.device
        for name in stage.inputs:
            if name == INPUT_NAME:
                binding.bind_cpu_input(name, images)
            else:
                value = features[name]
                shape = len(images), *value.shape()[1:]
                binding.bind_input(name, "cuda", device, _type(value), shape, value.data_ptr())
        for name in stage.outputs:
            binding.bind_output(name, *(("cpu", 0) if name in RESULT_NAMES else ("cuda", device)))
        stage.session.run_with_iobinding(binding)
        binding.synchronize_outputs()
        return dict(zip(stage.outputs, binding.get_outputs(), strict=True))

    def _keep_rows(self, features: Iterable[Any], rows: Rows) -> None:
        with ExitStack() as resources:
            stream = CudaStream(self._cuda, resources)
            resources.callback(stream.wait)
            for value in features:
                row_bytes = math.prod(value.shape()[1:]) * np.dtype(_type(value)).itemsize
                stream.keep_rows(value.data_ptr(), row_bytes, rows)

    def _close(self) -> None:
        self._sessions, self._resizer = [], None


def _preload(onnxruntime: Any) -> None:
    """Find CUDA and cuDNN in their pip packages. ONNX Runtime tells how that went on stdout."""
    if hasattr(onnxruntime, "preload_dlls"):
        with redirect_stdout(io.StringIO()) as said:
            onnxruntime.preload_dlls()
        for line in said.getvalue().splitlines():
            log.debug("ONNX Runtime: %s", line)


def _refuse_mixed_cuda(version: str, major: int, cuda: Cuda) -> None:
    """Each CUDA's cuDNN has the same file names, so PyTorch's would be loaded for ONNX Runtime."""
    for other in (each for each in _CUDA_MAJORS if each != major):
        if installed_version(f"nvidia-cudnn-cu{other}"):
            raise UnavailableError(
                f"onnxruntime-gpu {version} is for CUDA {major}, beside a cuDNN for CUDA {other}",
                remedies.for_cuda_bindings(cuda.call("cudaDriverGetVersion") // 1000),
            )


def _type(value: Any) -> type:
    return np.float16 if value.data_type() == "tensor(float16)" else np.float32


def _cuda_session(onnxruntime: Any, model: bytes, settings: dict[str, str], gpu_only: bool) -> Any:
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    options.intra_op_num_threads = 1
    options.add_session_config_entry("session.disable_cpu_ep_fallback", str(int(gpu_only)))
    providers = [(_PROVIDER, settings)]
    try:
        session = onnxruntime.InferenceSession(model, options, providers, enable_fallback=0)
    except Exception as error:  # ONNX Runtime's errors have no base of their own
        cause = f"ONNX Runtime can't load the graph on the GPU ({first_line(error)})"
        raise UnavailableError(cause, _remedy()) from error
    # When CUDA fails to start, it hands back a working CPU session.
    if session.get_providers()[0] != _PROVIDER:
        cause = "ONNX Runtime's CUDA provider didn't start, most likely for lack of CUDA or cuDNN"
        raise UnavailableError(cause, _remedy())
    session.disable_fallback()
    return session


def _remedy() -> str:
    if detect_jetson():
        return 'Use `backend="tensorrt"`, or install the onnxruntime-gpu built for your JetPack.'
    if remedies.lacks_nvidia():
        return remedies.for_gpu_extra()
    if sys.version_info < (3, 11):
        return f"On Python 3.10 it is only for CUDA 12. {install_line('gpu-cu12')}"
    return f"First run: pip uninstall -y onnxruntime onnxruntime-gpu. {remedies.for_gpu_extra()}"
