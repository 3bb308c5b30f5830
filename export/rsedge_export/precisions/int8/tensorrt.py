"""The INT8 layout for TensorRT: symmetric int8 on the inputs of layers, float weights and biases.

TensorRT picks each layer's output type itself, and refuses zero points and int32 biases.
"""

from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray
from onnx import ModelProto, version_converter

from rsedge_export.graph.editing import FP16_QDQ_OPSET, GraphBuilder, GraphView
from rsedge_export.precisions.fp16 import to_fp16
from rsedge_export.precisions.int8.bias import Means, corrected_bias
from rsedge_export.precisions.int8.layers import LEAST_SCALE, channel_axis, weight_scales
from rsedge_export.precisions.int8.ranges import Ranges
from rsedge_export.precisions.int8.squeeze_excite import SqueezeExcite, squeeze_excite_blocks


def gate_layers(view: GraphView) -> set[str]:
    """Those of squeeze-excite gates. They see one position, so INT8 would save no time on them."""
    return {name for block in squeeze_excite_blocks(view) for name in block.gate_layers}


def tensors(view: GraphView, layers: Collection[str]) -> set[str]:
    """The activations that are quantised when these layers are, or any of them.

    Which side of a residual sum is the skip depends on which of its convolutions are in INT8.
    """
    blocks = squeeze_excite_blocks(view)
    reads = (_quantised_inputs(view, blocks, [layer]) for layer in layers)
    return {name for each in reads for names in each.values() for name in names}


def lay_out(view: GraphView, layers: Collection[str], ranges: Ranges, means: Means) -> ModelProto:
    reads = _quantised_inputs(view, squeeze_excite_blocks(view), layers)
    builder = GraphBuilder(view)
    rounded: dict[str, str] = {}
    for node in view.nodes:
        inputs = list(node.input)
        for name in reads.get(node.name, ()):
            if name not in rounded:
                low, high = ranges[name]
                scale = _held_by_fp16(np.array(max(-low / 127, high / 127, LEAST_SCALE)))
                rounded[name] = _round_trip(builder, name, name, scale)
            inputs[inputs.index(name)] = rounded[name]
        if node.name in layers:
            axis = channel_axis(node)
            scales = _held_by_fp16(weight_scales(view.constants[inputs[1]], axis))
            inputs[1] = _round_trip(builder, inputs[1], f"{node.name}.weight", scales, axis=axis)
            if (bias := corrected_bias(view, node, scales, means)) is not None:
                inputs[2:] = [builder.constant(f"{node.name}.corrected_bias", bias)]
        builder.copy(node, inputs)
    return builder.finish()


def strongly_typed(model: ModelProto, fp32_nodes: Collection[str]) -> ModelProto:
    """The same for TensorRT 11, which computes what is not quantised in the graph's own type."""
    return to_fp16(version_converter.convert_version(model, FP16_QDQ_OPSET), fp32_nodes)


def _quantised_inputs(
    view: GraphView, blocks: Sequence[SqueezeExcite], layers: Collection[str]
) -> dict[str, tuple[str, ...]]:
    """For each node that reads activations in INT8, those activations.

    A convolution gives INT8 only if all its readers take that, as a squeeze-excite block's pool and
    product then must. A residual Add fuses into what is before it only if its other input is INT8.
    """
    reads: dict[str, tuple[str, ...]] = {}
    products = set()
    for block in blocks:
        if not block.sources.isdisjoint(layers):
            products.add(block.product.name)
            reads[block.product.name] = block.features, block.gate
            reads |= {x.name: (x.input[0],) for x in block.pools if x.input[0] == block.features}

    def fuses(branch: str) -> bool:
        source = view.producer[branch]
        in_int8 = source.name in products or (source.op_type == "Conv" and source.name in layers)
        return in_int8 and view.sole_consumer(branch) is not None

    depth = dict[str, int]()
    for node in view.nodes:
        deepest = max(node.input, key=lambda name: depth.get(name, 0), default="")
        depth.update(dict.fromkeys(node.output, depth.get(deepest, 0) + 1))
        if node.name in layers:
            reads[node.name] = (node.input[0],)
        elif node.op_type == "Add" and all(name in view.producer for name in node.input):
            # A projected skip's convolution takes the sum in, which spares a pass over the map.
            ranks = {x: (view.producer[x].op_type == "Conv", depth[x]) for x in node.input}
            if branch := max(filter(fuses, node.input), key=ranks.__getitem__, default=None):
                reads[node.name] = tuple(name for name in node.input if name != branch)
    return reads


def _held_by_fp16(scale: NDArray[np.float32]) -> NDArray[np.float32]:
    """Rounded up, so that both graphs get the same levels, and no scale becomes 0."""
    half = np.minimum(scale, np.finfo(np.float16).max).astype(np.float16)
    return np.where(half < scale, np.nextafter(half, np.float16(np.inf)), half).astype(np.float32)


def _round_trip(
    builder: GraphBuilder, source: str, name: str, scale: NDArray[np.float32], **axis: int
) -> str:
    # TensorRT 8 needs the zero point although it is zero, and has another default axis than ONNX.
    parameters = [
        builder.constant(f"{name}_scale", scale),
        builder.constant(f"{name}_zero", np.zeros(scale.shape, np.int8)),
    ]
    levels = builder.add("QuantizeLinear", [source, *parameters], f"{name}_q", **axis)
    return builder.add("DequantizeLinear", [levels, *parameters], f"{name}_dq", **axis)
