"""The layers that INT8 can compute, and the scales of their weights."""

import numpy as np
from numpy.typing import NDArray
from onnx import NodeProto

from rsedge_export.graph.editing import GraphView, attribute

# A dead channel has no range, and TensorRT refuses a scale of zero.
LEAST_SCALE = 1e-7


def quantisable_layers(view: GraphView) -> list[NodeProto]:
    """Convolutions and linear layers, but not the classifier: it is cheap and it is sensitive.

    Nor the first layer on deep pixels, which would cut them to 8 bits.
    """
    layers = []
    leads_to_layer = set[str]()
    entry = {node.name for node in view.deep_entry()}
    for node in reversed(view.nodes):
        inner = not leads_to_layer.isdisjoint(node.output)
        if _is_layer(node, view) and inner and node.name not in entry:
            layers.append(node)
        if _is_layer(node, view) or inner:
            leads_to_layer.update(node.input)
    return layers[::-1]


def stranded_layers(view: GraphView) -> list[str]:
    """Convolutions that stay in float: transposed, with computed weights, or on deep pixels."""
    convolutions = (node for node in view.nodes if node.op_type in ("Conv", "ConvTranspose"))
    entry = {node.name for node in view.deep_entry()}
    return [node.name for node in convolutions if node.name in entry or not _is_layer(node, view)]


def channel_axis(layer: NodeProto) -> int:
    """The axis of the weights along which the output channels lie."""
    return 0 if layer.op_type == "Conv" or attribute(layer, "transB") else 1


def weight_scales(weights: NDArray[np.float32], axis: int) -> NDArray[np.float32]:
    """One symmetric scale for each output channel."""
    peaks = np.abs(np.moveaxis(weights, axis, 0)).reshape(weights.shape[axis], -1).max(axis=1)
    scales: NDArray[np.float32] = np.maximum(peaks / 127, LEAST_SCALE).astype(np.float32)
    return scales


def reduced_scales(layer: NodeProto, weights: NDArray[np.float32]) -> NDArray[np.float32]:
    """Scales at which the two largest weights of one sign add up to 128 at most.

    x86 without VNNI adds pairs of uint8 x int8 products in 16 bits. These weights keep that sum
    within 255 x 128, whichever two a kernel pairs. A depthwise kernel widens each product first.
    """
    axis = channel_axis(layer)
    scales = weight_scales(weights, axis)
    if 1 < attribute(layer, "group", 1) == len(weights) and weights.shape[1] == 1:
        return scales
    rows = np.sort(np.moveaxis(weights, axis, 0).reshape(len(scales), -1), axis=1)
    pairs = np.maximum(rows[:, -2:].sum(axis=1), -rows[:, :2].sum(axis=1))
    return np.asarray(
        np.maximum(scales, pairs / np.float32(127))
    )  # each of the two may be rounded up


def _is_layer(node: NodeProto, view: GraphView) -> bool:
    if node.op_type not in ("Conv", "Gemm", "MatMul") or node.input[0] in view.constants:
        return False
    if not all(name in view.constants for name in node.input[1:] if name):
        return False
    weights, *bias = (view.constants[name] for name in node.input[1:] if name)
    plain = attribute(node, "alpha", 1) == attribute(node, "beta", 1) == 1
    per_channel = all(b.shape == (weights.shape[channel_axis(node)],) for b in bias)
    return plain and per_channel and (node.op_type == "Conv" or weights.ndim == 2)
