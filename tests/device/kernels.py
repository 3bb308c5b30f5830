"""The stand-in TensorRT on a real GPU: an engine launches kernels on the stream that it is given.

Each node of an FP32 graph is computed by PyTorch's elementwise and reduction kernels. cuBLAS and
cuDNN are avoided, as each thread makes its own handle for them, which a capture doesn't allow.
PyTorch keeps a stream's freed memory for that stream, so a captured graph may go on using it.
"""

from functools import reduce
from types import SimpleNamespace

import numpy as np
import onnx
import torch
from cuda.bindings import runtime

from tests.device import machine, tensorrt
from tests.device.machine import demand


class RealDevice(machine.Device):
    def view(self, kind, address, size):
        found = runtime.cudaPointerGetAttributes(address)[1].type
        demand(found == runtime.cudaMemoryType.cudaMemoryTypeDevice, f"it is {found} memory")


def execute_async_v3(context, stream_handle):
    """Takes the place of the stand-in's own."""
    device, engine = tensorrt.current.device, context._engine
    if _is_capturing(stream_handle):
        demand(context._warm, "captured before a first run at this shape")
        if "capture" in device.faults:  # as a layer does that needs a result on the host
            (status,) = runtime.cudaStreamSynchronize(stream_handle)
            return tensorrt._fail(engine._logger, status.name, False)
    if not context._warm:
        _prepare(context)
    _launch(stream_handle, context._graph, context._constants, context._views)
    device.runs.append((tuple(context._shapes), len(context._views[context._graph.input[0].name])))
    return True


def _prepare(context):
    """Outside the engine's stream, whose free memory its captured graphs write to."""
    engine = context._engine
    if not hasattr(context, "_graph"):
        context._graph = onnx.load_from_string(engine._build.model).graph
        context._constants = {x.name: _constant(x) for x in context._graph.initializer}
    (images,) = {shape[0] for shape in context._shapes.values()}
    context._views = {
        name: _tensor_at(context._addresses[name], tensorrt._NUMPY[kind], (images, *shape[1:]))
        for name, (kind, shape) in engine._tensors.items()
    }
    context._warm = True


def _is_capturing(stream_handle):
    status = runtime.cudaStreamIsCapturing(stream_handle)[1]
    return status != runtime.cudaStreamCaptureStatus.cudaStreamCaptureStatusNone


def _constant(initializer):
    values = onnx.numpy_helper.to_array(initializer)
    return values.tolist() if values.dtype == np.int64 else torch.tensor(values).cuda()


def _tensor_at(address, dtype, shape):
    layout = {"data": (address, False), "shape": shape, "typestr": np.dtype(dtype).str}
    memory = SimpleNamespace(__cuda_array_interface__={"version": 2, "strides": None, **layout})
    tensor = torch.as_tensor(memory, device="cuda")
    demand(tensor.data_ptr() == address, "PyTorch has made a copy")
    return tensor


def _launch(stream_handle, graph, constants, views):
    with torch.cuda.stream(torch.cuda.ExternalStream(stream_handle)):
        _compute(graph, constants, views)


def _compute(graph, constants, views):
    values = constants | views
    for node in graph.node:
        attributes = {x.name: onnx.helper.get_attribute_value(x) for x in node.attribute}
        inputs = [values[name] for name in node.input]
        values[node.output[0]] = _OPERATORS[node.op_type](*inputs, **attributes)
    for output in graph.output:
        views[output.name].copy_(values[output.name])


def _matmul(left, right):
    return (left.unsqueeze(-1) * right.unsqueeze(-3)).sum(-2)


def _gemm(x, weights, bias=0, *, transB=0, **_):
    return _matmul(x, weights.T if transB else weights) + bias


def _conv(x, weights, bias, *, pads, strides, group, **_):
    top, left, bottom, right = pads
    x = torch.nn.functional.pad(x, (left, right, top, bottom))
    windows = x.unfold(2, weights.shape[2], strides[0]).unfold(3, weights.shape[3], strides[1])
    rows, columns = windows.shape[2:4]
    patches = windows.permute(0, 1, 4, 5, 2, 3).reshape(len(x), group, -1, rows * columns)
    sums = _matmul(weights.reshape(group, len(weights) // group, -1), patches)
    return sums.reshape(len(x), -1, rows, columns) + bias[:, None, None]


_OPERATORS = {
    "Add": torch.add,
    "Cast": lambda x, to: x.to({1: torch.float32, 2: torch.uint8}[to]),
    "Clip": torch.clamp,
    "Concat": lambda *parts, axis: torch.cat(parts, axis),
    "Conv": _conv,
    "Div": torch.div,
    "Flatten": lambda x, axis=1: x.flatten(axis),
    "Gather": lambda x, indices, axis: torch.stack([x.select(axis, i) for i in indices], axis),
    "Gemm": _gemm,
    "GlobalAveragePool": lambda x: x.mean((2, 3), keepdim=True),
    "Identity": lambda x: x,
    "Log": torch.log,
    "MatMul": _matmul,
    "Max": lambda *parts: reduce(torch.maximum, parts),
    "Min": lambda *parts: reduce(torch.minimum, parts),
    "Mul": torch.mul,
    "ReduceMax": lambda x, axes, keepdims=1: x.amax(axes, bool(keepdims)),
    "ReduceMean": lambda x, axes, keepdims=1: x.mean(axes, bool(keepdims)),
    "ReduceSum": lambda x, axes, keepdims=1: x.sum(axes, bool(keepdims)),
    "Relu": torch.relu,
    "Round": torch.round,
    "Slice": lambda x, starts, ends, axes: x.narrow(*axes, *starts, ends[0] - starts[0]),
    "Sqrt": torch.sqrt,
    "Sub": torch.sub,
    "Transpose": lambda x, perm: x.permute(perm),
}
