"""Cutting a graph with several exits into stages, each of which does only what its exit needs."""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np
from onnx import ModelProto, NodeProto, ValueInfoProto, helper

from rsedge_export.errors import ExportError
from rsedge_export.graph.editing import GraphBuilder, GraphView, attribute
from rsedge_export.graph.running import Extent, activations
from rsedge_runtime.bundle.manifest import FEATURES_NAME, INPUT_NAME, NOVELTY_NAME, OUTPUT_NAME
from rsedge_runtime.imagery.preprocessing import Pixels

_PROBING_BATCH = 3


def split(model: ModelProto, target: str, images: Pixels) -> list[ModelProto]:
    """Each stage gives `logits`, and the features that later stages take by the same names."""
    if len(model.graph.output) == 1:
        return [model]
    view = GraphView(model)
    # A CPU hands on uint8. TensorRT fuses a layer only with a Q and a DQ in its own engine.
    repeated = {"DequantizeLinear"} if target == "cpu" else {"DequantizeLinear", "QuantizeLinear"}
    parts = _partition(view, repeated)
    reads = [_inputs(view, nodes) for nodes in parts]
    crossing = sorted(set().union(*reads) - {INPUT_NAME})
    described = _describe(model, crossing, images) | {INPUT_NAME: model.graph.input[0]}

    stages = []
    for exit_, nodes, inputs in zip(model.graph.output, parts, reads, strict=True):
        builder = GraphBuilder(view)
        for node in nodes:
            builder.copy(node, outputs=[OUTPUT_NAME if n == exit_.name else n for n in node.output])
        logits = helper.make_value_info(OUTPUT_NAME, exit_.type)
        given = [described[name] for node in nodes for name in node.output if name in crossing]
        taken = [described[name] for name in inputs]
        stages.append(builder.finish(view.opset, taken, [logits, *given]))
    return stages


def joined(stages: Sequence[ModelProto]) -> ModelProto:
    """One graph that gives the last exit's logits alone. A node that stages repeat is kept once."""
    *earlier, last = stages = [_without_novelty(stage) for stage in stages]
    whole = ModelProto()
    made = set[str]()
    whole.CopyFrom(last)
    del whole.graph.node[:]
    for stage in stages:
        for node in stage.graph.node:
            if made.isdisjoint(node.output) and (stage is last or OUTPUT_NAME not in node.output):
                made.update(node.output)
                whole.graph.node.append(node)
    whole.graph.initializer.extend(x for stage in earlier for x in stage.graph.initializer)
    return GraphBuilder.extending(view := GraphView(whole)).finish(
        view.opset, stages[0].graph.input
    )


def _without_novelty(stage: ModelProto) -> ModelProto:
    outputs = [x for x in stage.graph.output if x.name not in (NOVELTY_NAME, FEATURES_NAME)]
    return GraphBuilder.extending(view := GraphView(stage)).finish(view.opset, outputs=outputs)


def exit_macs(model: ModelProto, extents: Mapping[str, Extent]) -> tuple[int, ...]:
    """The multiply-accumulates that an image has cost when it leaves at each exit."""
    view = GraphView(model)
    costs = [sum(_macs(node, view, extents) for node in nodes) for nodes in _partition(view, ())]
    if len(costs) > 1 and not all(costs):
        raise ExportError("An exit adds no layer to those before it. List the earliest exit first.")
    return tuple(np.cumsum(costs).tolist())


def _partition(view: GraphView, repeated: Collection[str]) -> list[list[NodeProto]]:
    parts = []
    done = set[str]()
    for exit_ in view.model.graph.output:
        needed = {exit_.name}
        nodes = []
        for node in reversed(view.nodes):
            if (needed - done).intersection(node.output):
                needed.update(node.input)
                nodes.append(node)
        done.update(name for node in nodes if node.op_type not in repeated for name in node.output)
        parts.append(nodes[::-1])
    return parts


def _inputs(view: GraphView, nodes: list[NodeProto]) -> list[str]:
    own = {"", *view.constants, *(name for node in nodes for name in node.output)}
    return list(dict.fromkeys(name for node in nodes for name in node.input if name not in own))


def _describe(model: ModelProto, tensors: list[str], images: Pixels) -> dict[str, ValueInfoProto]:
    exits = {output.name for output in model.graph.output}
    values = next(activations(model, tensors, images[:_PROBING_BATCH], _PROBING_BATCH))
    for name, value in values.items():
        if value.shape[:1] != (_PROBING_BATCH,) or name in exits:
            raise ExportError(
                f"A later exit needs {name}, which is not a feature with a row for each image. "
                "Compute it again after the exit."
            )
    return {
        name: helper.make_tensor_value_info(
            name, helper.np_dtype_to_tensor_dtype(value.dtype), ["batch", *value.shape[1:]]
        )
        for name, value in values.items()
    }


def _macs(node: NodeProto, view: GraphView, extents: Mapping[str, Extent]) -> int:
    def shape(name: str) -> tuple[int, ...]:
        return view.constants[name].shape if name in view.constants else extents[name].shape

    if node.op_type in ("Conv", "ConvTranspose"):
        at = node.output[0] if node.op_type == "Conv" else node.input[0]
        return math.prod(shape(at)) * math.prod(shape(node.input[1])[1:])
    if node.op_type in ("Gemm", "MatMul"):
        depth = shape(node.input[0])[0 if attribute(node, "transA") else -1]
        return math.prod(shape(node.output[0])) * depth
    return 0
