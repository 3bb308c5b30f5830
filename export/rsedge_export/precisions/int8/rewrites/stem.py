"""Folding the normalisation into the first convolution, which then reads the pixels themselves.

On a CPU that saves four passes over the image, and one rounding. TensorRT has to begin with a Cast.
"""

import numpy as np
from numpy.typing import NDArray
from onnx import ModelProto, NodeProto, TensorProto

from rsedge_export.graph.editing import GraphBuilder, GraphView, attribute
from rsedge_runtime.bundle.manifest import INPUT_NAME, PIXELS


def fold_normalisation(model: ModelProto) -> ModelProto:
    """The model itself unless it starts with a gain and an offset per band, and a convolution."""
    view = GraphView(model)
    if (chain := _entry(view)) is None:
        return model
    _, scale, shift, _, convolution = chain
    gain, offset = (_per_band(view, node) for node in (scale, shift))
    if gain is None or offset is None or np.any(np.abs(offset / gain + 127.5) > 127.5):
        return model

    builder = GraphBuilder(view)
    grey = np.rint(-offset / gain).astype(np.uint8)  # what becomes the zero that pads the image
    pixels = _pad(builder, attribute(convolution, "pads", [0] * 4), grey)
    bands_first = builder.add("Transpose", [pixels], "image_bands_first", perm=(0, 3, 1, 2))
    weights, *bias = (view.constants[name] for name in convolution.input[1:] if name)
    shifted = weights.sum(axis=(2, 3)) @ offset + (bias[0] if bias else 0)
    inputs = [
        builder.add("Cast", [bands_first], PIXELS, to=TensorProto.FLOAT),
        builder.constant(f"{convolution.name}.folded_weight", weights * gain[:, None, None]),
        builder.constant(f"{convolution.name}.folded_bias", shifted),
    ]
    for node in view.nodes:
        builder.copy(node, inputs, pads=None) if node is convolution else builder.copy(node)
    return builder.finish()


def _entry(view: GraphView) -> list[NodeProto] | None:
    chain = []
    tensor = INPUT_NAME
    for operator in ("Cast", "Mul", "Add", "Transpose", "Conv"):
        if (node := view.sole_consumer(tensor)) is None or node.op_type != operator:
            return None
        chain.append(node)
        tensor = node.output[0]
    first = chain[-1]
    plain = (
        attribute(first, "group", 1) == 1 and attribute(first, "auto_pad", b"NOTSET") == b"NOTSET"
    )
    stored = all(name in view.constants for name in first.input[1:] if name)
    return chain if plain and stored and attribute(chain[3], "perm") == [0, 3, 1, 2] else None


def _per_band(view: GraphView, node: NodeProto) -> NDArray[np.float32] | None:
    row = next((view.constants[name] for name in node.input if name in view.constants), None)
    return row[0] if row is not None and row.ndim == 2 and (row == row[0]).all() else None


def _pad(builder: GraphBuilder, pads: list[int], colour: NDArray[np.uint8]) -> str:
    """ONNX's Pad has one value for all bands, so the borders are joined on."""
    size = [dim.dim_value for dim in builder.view.model.graph.input[0].type.tensor_type.shape.dim]
    image = INPUT_NAME
    batch = builder.add("Shape", [INPUT_NAME], "image_count", end=1)
    ones = builder.constant("image_ones", np.ones(3, np.int64))
    repeats = builder.add("Concat", [batch, ones], "image_repeats", axis=0)
    for axis, widths in ((1, pads[0::2]), (2, pads[1::2])):
        parts = [image]
        for side, width in enumerate(widths):
            if width:
                shape = [1, *size[1:axis], width, *size[axis + 1 :]]
                border = builder.constant(f"border_{axis}{side}", np.full(shape, colour))
                parts.insert(2 * side, builder.add("Expand", [border, repeats], f"{border}_all"))
        if parts[1:]:
            image = builder.add("Concat", parts, f"image_padded_{axis}", axis=axis)
        size[axis] += sum(widths)
    return image
