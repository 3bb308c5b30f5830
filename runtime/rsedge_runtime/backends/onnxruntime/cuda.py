"""ONNX Runtime on an NVIDIA GPU."""

import io
import math
import sys
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stdout
from typing import Any

import numpy as np

from ...bundle.manifest import FEATURES_NAME, FRAME_NAME, INPUT_NAME, RESULT_NAMES, StoredFile
from ...device import remedies
from ...device.cuda import Cuda
from ...device.jetson import detect_jetson
from ...device.memory import CudaStream
from ...errors import BackendError, UnavailableError, first_line
from ...extras import install_line, installed_version
from ...progress import log
from ..base import Backend, LoadRequest, Rows, Runner, Runners, Tensors, register
from ..padding import Padding
from ..probes import FLOAT, one_node
from .library import import_onnxruntime, refuse_both_wheels

_PROVIDER = "CUDAExecutionProvider"
_CUDA_MAJORS = (12, 13)


@register
class CudaBackend(Backend):
    name = "cuda"
    rank = 20
    precisions = ("fp16", "fp32")  # its provider has no INT8 convolution
    on_gpu = True

    def probe(self) -> str:
        refuse_both_wheels()
        version = installed_version("onnxruntime-gpu")
        if version is None:
            cause = "onnxruntime-gpu is not installed"
            raise UnavailableError(cause, _remedy(), installed=False)
        # Its own list of providers names CUDA even on a machine with no GPU.
        built_for = str(getattr(import_onnxruntime(), "cuda_version", ""))
        cuda = Cuda()
        if (major := built_for.partition(".")[0]).isdigit():
            cuda.require_driver_for(f"onnxruntime-gpu {version}", int(major))
            _refuse_mixed_cuda(version, int(major), cuda)
        return f"ONNX Runtime {version} on {cuda.describe().name}"

    def load(self, request: LoadRequest) -> Runners:
        cuda = Cuda(request.options.device)
        cuda.select()
        _preload(import_onnxruntime())
        graph = request.graph
        results = (*RESULT_NAMES, FEATURES_NAME) if request.features else RESULT_NAMES
        stages = [_StageRunner(_open(request, file, cuda), cuda, results) for file in graph.stages]
        if graph.resizer is None:
            return Runners(stages)
        return Runners(stages, _ResizeRunner(_open(request, graph.resizer, cuda), cuda))

    def examine(self, device: int | None) -> str:
        self.probe()
        onnxruntime = import_onnxruntime()
        _preload(onnxruntime)
        cuda = Cuda(device)
        model = one_node("Relu", {"x": FLOAT}, FLOAT, ("batch", 4))
        _cuda_session(onnxruntime, model, {"device_id": str(cuda.device)}, gpu_only=False)
        return f"ONNX Runtime {installed_version('onnxruntime-gpu')} on {cuda.describe().name}"


class _StageRunner(Runner):
    """The pixels are an array on the host. Features stay on the GPU, as ONNX Runtime's values."""

    def __init__(self, session: Any, cuda: Cuda, results: Sequence[str]) -> None:
        self._results = results  # the outputs that come to the host
        self.inputs = [tensor.name for tensor in session.get_inputs()]
        self._outputs = [tensor.name for tensor in session.get_outputs()]
        self._session = session
        self._cuda = cuda
        self._padding = Padding()

    def run(self, tensors: Tensors) -> Tensors:
        self._cuda.select()
        first = tensors[self.inputs[0]]
        count = len(first) if isinstance(first, np.ndarray) else first.shape()[0]
        return self._compute(tensors, count=count, padded=count)

    def resume(self, carried: Tensors, fresh: Tensors, rows: Rows, batch_size: int) -> Tensors:
        self._cuda.select()
        features = [value for name, value in carried.items() if name != INPUT_NAME]
        # The rows beyond the last that goes on are of images that have left.
        room = min([batch_size, *(value.shape()[0] for value in features)])
        padded = self._padding.size_for(len(rows), room)
        self._keep_rows(features, rows)
        tensors = carried | fresh
        if INPUT_NAME in tensors:
            going_on = np.arange(len(rows)) if INPUT_NAME in fresh else rows
            tensors[INPUT_NAME] = tensors[INPUT_NAME][np.resize(going_on, padded)]
        return tensors | self._compute(tensors, count=len(rows), padded=padded)

    def _compute(self, tensors: Tensors, count: int, padded: int) -> Tensors:
        """It computes `padded` rows, and gives the results of the first `count`."""
        binding = self._session.io_binding()
        device = self._cuda.device
        for name in self.inputs:
            value = tensors[name]
            if name == INPUT_NAME:
                binding.bind_cpu_input(name, value)
            else:
                shape = padded, *value.shape()[1:]
                binding.bind_input(name, "cuda", device, _type(value), shape, value.data_ptr())
        for name in self._outputs:
            if name in self._results:
                binding.bind_output(name, "cpu", 0)
            else:
                binding.bind_output(name, "cuda", device)
        self._session.run_with_iobinding(binding)
        binding.synchronize_outputs()
        return {
            name: value.numpy()[:count].copy() if name in self._results else value
            for name, value in zip(self._outputs, binding.get_outputs(), strict=True)
        }

    def _keep_rows(self, features: Sequence[Any], rows: Rows) -> None:
        with ExitStack() as resources:
            stream = CudaStream(self._cuda, resources)
            resources.callback(stream.wait)
            for value in features:
                row_bytes = math.prod(value.shape()[1:]) * np.dtype(_type(value)).itemsize
                stream.keep_rows(value.data_ptr(), row_bytes, rows)


class _ResizeRunner(Runner):
    inputs = (FRAME_NAME,)

    def __init__(self, session: Any, cuda: Cuda) -> None:
        self._session = session
        self._cuda = cuda

    def run(self, tensors: Tensors) -> Tensors:
        self._cuda.select()
        frames = np.ascontiguousarray(tensors[FRAME_NAME])
        (resized,) = self._session.run([INPUT_NAME], {FRAME_NAME: frames})
        return {INPUT_NAME: resized}


def _open(request: LoadRequest, file: StoredFile, cuda: Cuda) -> Any:
    onnxruntime = import_onnxruntime()
    model = request.bundle.read(file)
    is_fp32 = request.graph.precision == "fp32" or file == request.graph.resizer
    settings = {
        "device_id": str(cuda.device),
        "cudnn_conv_algo_search": "HEURISTIC",  # the default times every kernel at each size
        # Off, it also keeps FP16 convolutions from the tensor cores.
        "use_tf32": "0" if is_fp32 else "1",
    }
    try:
        return _cuda_session(onnxruntime, model, settings, gpu_only=True)
    except BackendError:
        session = _cuda_session(onnxruntime, model, settings, gpu_only=False)
    log.warning("ONNX Runtime computes some nodes of %s on the CPU.", file.file)
    return session


def _preload(onnxruntime: Any) -> None:
    """Find CUDA and cuDNN in their pip packages. ONNX Runtime tells how that went on stdout."""
    if hasattr(onnxruntime, "preload_dlls"):
        with redirect_stdout(io.StringIO()) as printed:
            onnxruntime.preload_dlls()
        for line in printed.getvalue().splitlines():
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
