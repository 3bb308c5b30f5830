"""The rules that an INT8 graph must follow for TensorRT to parse it and fuse its layers.

TensorRT reports few breaches: most give an engine that computes in float, or with the wrong scales.
So the finished graph is read here without reference to how it was laid out.
"""

from collections.abc import Iterator, Mapping

import numpy as np
from onnx import ModelProto, NodeProto, TensorProto

from rsedge_export.checks.verification import check_finite
from rsedge_export.errors import WITHOUT_INT8, ExportError
from rsedge_export.graph.editing import (
    FP16_QDQ_OPSET,
    LAYERS,
    OPSET,
    Converted,
    GraphView,
    attribute,
)
from rsedge_export.precisions.int8.layers import channel_axis
from rsedge_export.precisions.int8.squeeze_excite import squeeze_excite_blocks
from rsedge_runtime.bundle.manifest import NOVELTY_NAME
from rsedge_runtime.errors import join_names
from rsedge_runtime.imagery.preprocessing import Pixels

_Q = "QuantizeLinear"
_DQ = "DequantizeLinear"
_READERS = (*LAYERS, "Add", "Cast")


def check_layouts(graphs: Mapping[str, Converted], images: Pixels) -> None:
    """Raise unless TensorRT's graphs follow the rules, and their FP16 parts stay finite."""
    remedy = WITHOUT_INT8
    check_finite(graphs["tensorrt11"].model, images, "int8-tensorrt11", remedy)
    for target in ("tensorrt", "tensorrt11"):
        check_rules(graphs[target].model, target)


def check_rules(model: ModelProto, target: str) -> None:
    if found := list(breaches(model, half=target == "tensorrt11")):
        raise ExportError(
            f"int8-{target} breaks TensorRT's rules: {join_names(found, 3, '; ')}. "
            f"{WITHOUT_INT8} Please report this network."
        )


def breaches(model: ModelProto, half: bool) -> Iterator[str]:
    view = GraphView(model)
    if view.opset != (expected := FP16_QDQ_OPSET if half else OPSET):
        yield f"the opset is {view.opset}, not {expected}"
    for value in model.graph.input:
        readers = {node.op_type for node in view.consumers[value.name]}
        if value.type.tensor_type.elem_type == TensorProto.UINT8 and readers != {"Cast"}:
            yield f"the uint8 input {value.name} is read by more than a Cast"
    blocks = squeeze_excite_blocks(view)
    gated = {node.name for block in blocks for node in (block.product, *block.pools)}
    for node in view.nodes:
        if node.op_type in (_Q, _DQ):
            faults = _parameters(view, node, np.float16 if half else np.float32, gated)
        else:
            faults = _layer(view, node) if node.op_type in LAYERS else _residual(view, node)
        yield from (f"{node.name} {fault}" for fault in faults)


def _source(view: GraphView, tensor: str) -> str:
    return view.producer[tensor].op_type if tensor in view.producer else ""


def _parameters(
    view: GraphView, node: NodeProto, scale_type: type, gated: set[str]
) -> Iterator[str]:
    if len(node.input) != 3 or not set(node.input[1:]) <= view.constants.keys():
        yield "lacks a constant scale or zero point"
        return
    scale, zero = (view.constants[name] for name in node.input[1:])
    if zero.dtype != np.int8 or zero.any():
        yield "is not symmetric int8"
    if scale.dtype != scale_type or not (np.isfinite(scale) & (scale > 0)).all():
        yield f"has a scale that is not a positive {scale_type.__name__}"
    readers = view.consumers[node.output[0]]
    if node.op_type == _Q:
        if scale.ndim and node.input[0] not in view.constants:
            yield "quantises an activation per channel"
    elif _source(view, node.input[0]) != _Q:
        yield "reads stored integers, not float weights"
    elif node.name.startswith(NOVELTY_NAME):
        return  # a second reader of a layer's INT8 input, which leaves that layer's fusion whole
    elif not readers or not all(r.op_type in _READERS or r.name in gated for r in readers):
        yield "is on an output, not on the input of a layer, a residual sum or a squeeze-excite"


def _layer(view: GraphView, node: NodeProto) -> Iterator[str]:
    image, weights, *bias = (_source(view, name) == _DQ for name in node.input)
    if any(bias):
        yield "has a quantised bias"
    if image != weights:
        yield "has only one of its input and its weights in INT8"
    elif weights and node.op_type == "ConvTranspose":
        yield "is a ConvTranspose in INT8, on whose axis the versions disagree"
    elif weights:
        dequantise = view.producer[node.input[1]]
        for step in (dequantise, view.producer.get(dequantise.input[0], dequantise)):
            if attribute(step, "axis") != channel_axis(node):
                yield f"needs a weight scale per channel, on axis {channel_axis(node)}"
                break


def _residual(view: GraphView, node: NodeProto) -> Iterator[str]:
    if node.op_type != "Add" or not all(name in view.producer for name in node.input):
        return
    sources = [view.producer[name] for name in node.input]
    fusable = any(
        source.op_type == "Conv"
        and _source(view, source.input[1]) == _DQ
        and view.sole_consumer(source.output[0])
        for source in sources
    )
    quantised = sum(source.op_type == _DQ for source in sources)
    if fusable and not quantised:
        yield "is a residual sum whose skip input is not in INT8"
    if quantised == 2:
        yield "is a residual sum that is cut off from its convolution"
