"""The INT8 layout for CPUs: uint8 activations, int8 weights per channel, int32 biases.

A CPU runtime fuses a convolution only if its inputs and its output are all quantised.
"""

from collections.abc import Collection

import numpy as np
from onnx import ModelProto, NodeProto

from rsedge_export.graph.editing import GraphBuilder, GraphView
from rsedge_export.precisions.int8.bias import Means, corrected_bias
from rsedge_export.precisions.int8.layers import LEAST_SCALE, channel_axis, reduced_scales
from rsedge_export.precisions.int8.ranges import Ranges
from rsedge_runtime.bundle.manifest import PIXELS

# Operators that have an INT8 kernel and no weights. They are quantised between layers that are.
_PASSIVE = {
    "Add",
    "Mul",
    "Sigmoid",
    "Concat",
    "DepthToSpace",
    "AveragePool",
    "GlobalAveragePool",
    "MaxPool",
}


def tensors(view: GraphView, layers: Collection[str]) -> set[str]:
    """The activations that are quantised when these layers are."""
    return _plan(view, layers)[0]


def lay_out(view: GraphView, layers: Collection[str], ranges: Ranges, means: Means) -> ModelProto:
    quantised, in_int8 = _plan(view, layers)
    # A range that starts at zero does a ReLU's work, so the ReLU goes.
    absorbed = {
        _fused_output(view, node): node.output[0] for node in view.nodes if node.name in in_int8
    }
    builder = GraphBuilder(view)
    scales: dict[str, np.float32] = {}
    for node in view.nodes:
        inputs = [f"{name}_dq" if name in quantised else name for name in node.input]
        if node.name in layers:
            inputs[1:] = _quantise_parameters(builder, node, scales[node.input[0]], means)
        elif node.op_type in ("Conv", "ConvTranspose", "Gemm") and node.input[0] in quantised:
            # ONNX Runtime quantises, per tensor, the weights of a layer that it finds between a
            # DQ and a Q. A Clip that changes nothing keeps the layer in float.
            floor = builder.constant("float_floor", np.finfo(np.float32).min)
            inputs[0] = builder.add("Clip", [inputs[0], floor], f"{node.name}_input")
        builder.copy(node, inputs)
        for name in quantised.intersection(node.output):
            if name == PIXELS:  # they are their own levels
                scales[name] = _dequantise_pixels(builder, node.input[0])
            else:
                scales[name] = _quantise(builder, name, absorbed.get(name, name), *ranges[name])
    return builder.finish()


def _plan(view: GraphView, layers: Collection[str]) -> tuple[set[str], set[str]]:
    """The quantised tensors, and the names of the nodes that compute in INT8."""
    wanted: set[str] = set()  # tensors from which passive operators alone lead to a layer
    for node in reversed(view.nodes):
        passive = node.op_type in _PASSIVE and _fused_output(view, node) in wanted
        if passive or node.name in layers:
            wanted.update(node.input)
    quantised = {node.input[0] for node in view.nodes if node.name in layers}
    in_int8 = set()
    for node in view.nodes:
        output = _fused_output(view, node)
        passive = node.op_type in _PASSIVE and output in wanted and quantised.issuperset(node.input)
        # A linear layer can give floats, and a transformer's have outliers that 8 bits can't span.
        if passive or (node.name in layers and (node.op_type == "Conv" or output in wanted)):
            quantised.add(output)
            in_int8.add(node.name)
    return quantised, in_int8


def _fused_output(view: GraphView, node: NodeProto) -> str:
    """The node's output, or that of the ReLU or ReLU6 that alone reads it."""
    after = view.sole_consumer(node.output[0])
    if after is None or node.op_type in ("MaxPool", "DepthToSpace"):
        return str(node.output[0])
    return str((after if view.is_relu(after) else node).output[0])


def _quantise(builder: GraphBuilder, name: str, source: str, low: float, high: float) -> np.float32:
    scale = np.float32(max((high - low) / 255, LEAST_SCALE))
    parameters = [
        builder.constant(f"{name}_scale", scale),
        builder.constant(f"{name}_zero", np.uint8(round(-low / float(scale)))),
    ]
    levels = builder.add("QuantizeLinear", [source, *parameters], f"{name}_q")
    builder.add("DequantizeLinear", [levels, *parameters], f"{name}_dq")
    return scale


def _dequantise_pixels(builder: GraphBuilder, pixels: str) -> np.float32:
    scale = np.float32(1)
    zero = np.uint8(0)
    parameters = (
        builder.constant(f"{PIXELS}_scale", scale),
        builder.constant(f"{PIXELS}_zero", zero),
    )
    builder.add("DequantizeLinear", [pixels, *parameters], f"{PIXELS}_dq")
    return scale


def _quantise_parameters(
    builder: GraphBuilder, layer: NodeProto, input_scale: np.float32, means: Means
) -> list[str]:
    weights = builder.view.constants[layer.input[1]]
    axis = channel_axis(layer)
    scales = reduced_scales(layer, weights)
    if (bias := corrected_bias(builder.view, layer, scales, means)) is not None:
        # A dead channel's scale is so small that its bias would overflow int32.
        scales = np.maximum(scales, np.abs(bias) / (input_scale * np.float32(2**30)))
    along_axis = np.expand_dims(scales, [i for i in range(weights.ndim) if i != axis])

    name = f"{layer.name}.weight"
    stored = [
        builder.constant(f"{name}_q", np.round(weights / along_axis).astype(np.int8)),
        builder.constant(f"{name}_scale", scales),
        builder.constant(f"{name}_zero", np.zeros(len(scales), np.int8)),
    ]
    inputs = [builder.add("DequantizeLinear", stored, f"{name}_dq", axis=axis)]
    if bias is not None:
        name = f"{layer.name}.bias"
        scales = scales * input_scale
        stored = [
            builder.constant(f"{name}_q", np.round(bias / scales).astype(np.int32)),
            builder.constant(f"{name}_scale", scales),
        ]
        inputs.append(builder.add("DequantizeLinear", stored, f"{name}_dq", axis=0))
    return inputs
