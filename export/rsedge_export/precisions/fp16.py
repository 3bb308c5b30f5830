"""The FP16 graph, with FP32 kept wherever half precision would overflow."""

from collections.abc import Collection, Mapping

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import ModelProto, NodeProto, TensorProto

from rsedge_export.graph.editing import GraphBuilder, GraphView, attribute
from rsedge_export.graph.running import Extent

_HALF = np.finfo(np.float16)
_LIMIT = float(_HALF.max) / 4  # room for scenes more extreme than those observed
# These square their input inside, where no observation reaches.
_SQUARING = {
    "InstanceNormalization",
    "LayerNormalization",
    "LpNormalization",
    "ReduceL2",
    "ReduceSumSquare",
}
# Their exponentials and the sum of those, likewise.
_EXPONENTIAL = {"LogSoftmax", "Softmax"}
_PASSING_ON = {"Expand", "Pow", "Reciprocal", "Reshape", "Sqrt", "Squeeze", "Unsqueeze"}
_AVERAGING = {"AveragePool", "GlobalAveragePool", "ReduceMean"}


def fp32_nodes(model: ModelProto, extents: Mapping[str, Extent]) -> tuple[str, ...]:
    """The nodes that half precision would spoil."""
    view = GraphView(model)
    # FP16 has 11 bits, so deep pixels are normalised before they are rounded to it.
    normalising = [node.name for node in view.deep_entry() if node.op_type in ("Add", "Mul")]
    exact = _guarded_by_epsilon(view).union(normalising)
    return tuple(n.name for n in view.nodes if n.name in exact or _may_overflow(n, view, extents))


def to_fp16(model: ModelProto, kept: Collection[str]) -> ModelProto:
    """Neighbours that are `kept` in FP32 stay joined in FP32. The logits come out as FP32."""
    view = GraphView(model)
    builder = GraphBuilder(view)
    floats = {
        *view.float_tensors(),
        *(n for n, v in view.constants.items() if v.dtype == np.float32),
    }
    floats |= {
        i.name for i in model.graph.input if i.type.tensor_type.elem_type == TensorProto.FLOAT
    }
    # For each float tensor, its name in either type.
    forms: dict[str, dict[bool, str]] = {name: {False: name} for name in floats}

    def form(name: str, half: bool) -> str:
        if name not in floats:
            return name
        if half not in forms[name]:
            new = f"{name}_fp16" if half else name
            if name in view.constants:
                builder.constant(new, view.constants[name].astype(np.float16))
            else:
                to = TensorProto.FLOAT16 if half else TensorProto.FLOAT
                builder.add("Cast", [forms[name][not half]], new, to=to)
            forms[name][half] = new
        return forms[name][half]

    for node in view.nodes:
        is_cast = node.op_type == "Cast" and attribute(node, "to") == TensorProto.FLOAT
        slots = [n in floats and _takes_half(node, i, view.opset) for i, n in enumerate(node.input)]
        half = node.name not in kept and (is_cast or any(slots))
        inputs = [form(name, half and slot) for name, slot in zip(node.input, slots, strict=True)]
        outputs = [f"{name}_fp16" if half and name in floats else name for name in node.output]
        builder.copy(
            node, inputs, outputs, **({"to": TensorProto.FLOAT16} if half and is_cast else {})
        )
        for name, new in zip(node.output, outputs, strict=True):
            forms[name] = {half: new}
    for output in model.graph.output:
        form(output.name, half=False)
    return builder.finish(view.opset)


def _may_overflow(node: NodeProto, view: GraphView, extents: Mapping[str, Extent]) -> bool:
    if node.op_type in _SQUARING | _EXPONENTIAL:
        return True
    if any(extents[name].peak > _LIMIT for name in (*node.input, *node.output) if name in extents):
        return True
    if node.op_type in _AVERAGING and node.input[0] in extents:  # the sum before the division
        source = extents[node.input[0]]
        result = extents[node.output[0]]
        return result.peak * source.size / result.size > _LIMIT
    return any(_HALF.max < np.abs(value).max() < np.inf for value in _float_constants(node, view))


def _guarded_by_epsilon(view: GraphView) -> set[str]:
    """The nodes from each tiny constant to the division that it guards. In FP16 it would be 0."""
    nodes = set()
    tiny = set[str]()
    for node in view.nodes:
        adds_epsilon = any(
            v.size == 1 and 0 < abs(v) < _HALF.tiny for v in _float_constants(node, view)
        )
        if adds_epsilon or tiny.intersection(node.input):
            nodes.add(node.name)
            if adds_epsilon or node.op_type in _PASSING_ON:
                tiny.update(node.output)
    return nodes


def _float_constants(node: NodeProto, view: GraphView) -> list[NDArray[np.float32]]:
    values = (view.constants[name] for name in node.input if name in view.constants)
    return [value for value in values if value.dtype == np.float32 and value.size]


def _takes_half(node: NodeProto, position: int, opset: int) -> bool:
    """Some inputs, such as the scales of a Resize, are FP32 whatever the data's type."""
    inputs = onnx.defs.get_schema(node.op_type, opset).inputs
    return "tensor(float16)" in inputs[min(position, len(inputs) - 1)].types
