"""Transposed convolutions as plain ones, which a CPU can compute in INT8.

Each position in a cell of stride x stride outputs uses its own few taps of the kernel. So it takes
one small convolution for each position, and no more products (Shi et al., "Is the deconvolution
layer the same as a convolutional layer?", 2016).
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from onnx import ModelProto, NodeProto

from rsedge_export.graph.editing import GraphBuilder, GraphView, attribute


@dataclass(frozen=True)
class _Phase:
    """Along one axis."""

    taps: list[int]  # of the kernel, in the order of the inputs that they weigh
    before: int  # padding
    after: int


def split_transposed(model: ModelProto) -> tuple[ModelProto, dict[str, str]]:
    """Also gives, for each new tensor, the old one of whose values it holds a part."""
    view = GraphView(model)
    builder = GraphBuilder(view)
    wholes = dict[str, str]()
    replaced = set[str]()
    for node in view.nodes:
        if node.name in replaced:
            continue
        if not (phases := _phases(view, node)):
            builder.copy(node)
            continue
        after = view.sole_consumer(node.output[0])
        relu = after if after and view.is_relu(after) else None
        whole = (relu or node).output[0]
        parts = []
        for number, (rows, columns) in enumerate(product(phases, phases)):
            part = _convolve(builder, node, f"{node.name}.phase{number}", rows, columns)
            if relu:
                replaced.add(relu.name)
                part = builder.add(relu.op_type, [part, *relu.input[1:]], f"{part}_relu")
            parts.append(part)
        joined = builder.add("Concat", parts, f"{node.name}.phases", axis=1)
        builder.add("DepthToSpace", [joined], whole, blocksize=len(phases))
        wholes |= dict.fromkeys([*parts, joined], whole)
    return (builder.finish() if wholes else model), wholes


def _phases(view: GraphView, node: NodeProto) -> list[_Phase]:
    """None unless it is transposed, treats both axes alike, and multiplies their sizes exactly."""
    stored = all(name in view.constants for name in node.input[1:] if name)
    if node.op_type != "ConvTranspose" or not stored:
        return []
    kernel = list(view.constants[node.input[1]].shape[2:])
    strides = attribute(node, "strides", [1])
    pads = attribute(node, "pads", [0] * 4)
    size = kernel[0]
    stride = strides[0]
    pad = pads[0]
    is_plain = (
        (kernel, strides, pads) == ([size] * 2, [stride] * 2, [pad] * 4)
        and attribute(node, "output_padding", [0, 0]) == [stride + 2 * pad - size] * 2
        and attribute(node, "dilations", [1, 1]) == [1, 1]
        and attribute(node, "group", 1) == 1
        and attribute(node, "auto_pad", b"NOTSET") == b"NOTSET"
        and attribute(node, "output_shape") is None
    )
    if not is_plain or not 1 < stride <= size:
        return []
    phases = []
    for position in range(pad, pad + stride):
        taps = list(range(position % stride, size, stride))[::-1]
        phases.append(_Phase(taps, (taps[0] - position) // stride, position // stride))
    return phases if all(phase.before >= 0 for phase in phases) else []


def _convolve(
    builder: GraphBuilder, node: NodeProto, name: str, rows: _Phase, columns: _Phase
) -> str:
    weights = builder.value(node.input[1]).swapaxes(0, 1)[:, :, rows.taps][..., columns.taps]
    stored = builder.constant(f"{name}.weight", np.ascontiguousarray(weights))
    pads = [rows.before, columns.before, rows.after, columns.after]
    return builder.add("Conv", [node.input[0], stored, *node.input[2:]], name, pads=pads)
