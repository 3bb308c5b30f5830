"""Evening out the channels that a transformer's linear layers read.

A few of them are tens of times as large as the rest, which one scale would round away. Each is
divided by a factor, and its weights are multiplied by it. From Xiao et al., "SmoothQuant: Accurate
and Efficient Post-Training Quantization for Large Language Models", ICML 2023.
"""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from onnx import ModelProto, NodeProto

from rsedge_export.graph.editing import GraphBuilder, GraphView, attribute
from rsedge_export.graph.running import Extent, Floats
from rsedge_export.precisions.int8.layers import channel_axis, quantisable_layers

# The share of the unevenness that moves into the weights. At the usual 0.5, ViT-B's symmetric
# layout diverges from FP32 eight times as far.
_STRENGTH = 0.75
_MOST_FACTOR = 64  # either way, which FP16 holds too


def smooth(
    model: ModelProto, extents: Mapping[str, Extent]
) -> tuple[ModelProto, Mapping[str, Extent]]:
    """The same function, and the extents of its tensors on the calibration images."""
    view = GraphView(model)
    readers = defaultdict[str, list[NodeProto]](list)
    for layer in quantisable_layers(view):
        source = extents[layer.input[0]]
        has_tokens = source.size > source.shape[-1]
        if layer.op_type != "Conv" and has_tokens and not attribute(layer, "transA"):
            readers[layer.input[0]].append(layer)
    if not readers:
        return model, extents

    builder = GraphBuilder(view)
    smoothed = dict(extents)
    factors = dict[str, Floats]()
    for name in readers:
        low, high = extents[name].ends or np.zeros((2, 1), np.float32)
        peaks = [
            np.abs(view.constants[x.input[1]]).max(axis=channel_axis(x)) for x in readers[name]
        ]
        factors[name] = factor = _factors(np.maximum(-low, high), np.max(peaks, axis=0))
        ends = float((low / factor).min()), float((high / factor).max())
        smoothed[f"{name}_smooth"] = Extent(*ends, extents[name].shape)
    written = set()
    chosen = {layer.name for layers in readers.values() for layer in layers}
    for node in view.nodes:
        if node.name not in chosen:
            builder.copy(node)
            continue
        name, weights, *bias = node.input
        if name not in written:
            inverse = builder.constant(f"{name}_evening", 1 / factors[name])
            builder.add("Mul", [name, inverse], f"{name}_smooth")
            written.add(name)
        scaled = view.constants[weights] * np.expand_dims(factors[name], channel_axis(node))
        builder.copy(
            node, [f"{name}_smooth", builder.constant(f"{node.name}.smooth", scaled), *bias]
        )
    return builder.finish(), smoothed


def _factors(activations: Floats, weights: Floats) -> Floats:
    # A channel that was quiet on these images may not be on others, so none is raised by much.
    seen = np.maximum(activations, max(float(np.median(activations)) / 2, 1e-6))
    factors = seen**_STRENGTH / np.maximum(weights, 1e-6) ** (1 - _STRENGTH)
    return np.asarray(
        np.clip(factors / np.median(factors), 1 / _MOST_FACTOR, _MOST_FACTOR), np.float32
    )
