"""A patched bundle's head as nodes of its last stage, for hosts that run nothing but a graph."""

import numpy as np
from onnx import ModelProto, TensorProto, helper

from rsedge_export.calibration.ood.nodes import NodeWriter
from rsedge_export.graph.editing import GraphBuilder, GraphView
from rsedge_runtime.bundle.head import LEAST_DISTANCE, Head, Prototypes
from rsedge_runtime.bundle.manifest import FEATURES_NAME, NOVELTY_NAME, OUTPUT_NAME

PREFIX = "rsedge_head_"  # of its nodes' names
HEAD_SCORE = f"{PREFIX}score"  # an output: `Prototypes.ood_scores`

_NETWORK_LOGITS = f"{PREFIX}network_logits"


def for_hosts(stage: ModelProto, head: Head | None, tells_unknown: bool) -> ModelProto:
    """Without the features as an output, and with any head's logits in place of its own."""
    dropped = {FEATURES_NAME} if tells_unknown else {FEATURES_NAME, NOVELTY_NAME}
    outputs = [x for x in stage.graph.output if x.name not in dropped]
    if len(outputs) == len(stage.graph.output):
        return stage
    view = GraphView(stage)
    if head is None or FEATURES_NAME not in view.producer:
        return GraphBuilder.extending(view).finish(view.opset, outputs=outputs)

    builder = GraphBuilder(view)
    for node in view.nodes:
        sides = node.input, node.output
        builder.copy(
            node, *([_NETWORK_LOGITS if x == OUTPUT_NAME else x for x in s] for s in sides)
        )
    nodes = NodeWriter(builder, PREFIX)
    scaled = nodes("Mul", nodes("Sub", FEATURES_NAME, head.scaler.centre), head.scaler.gain)
    old = nodes(
        "Gemm", _NETWORK_LOGITS, head.carry_over.T, np.zeros_like(head.biases[1:]), transB=1
    )
    new = nodes("Gemm", scaled, head.weights[:-1], head.biases[:-1], transB=1)
    gate = nodes("Clip", nodes("Gemm", scaled, head.weights[-1:], head.biases[-1:], transB=1), 0, 1)
    change = nodes("Mul", nodes("Sub", new, old), gate)
    builder.add("Identity", [nodes("Add", old, change)], OUTPUT_NAME)
    shape: list[int | str] = ["batch", len(head.weights) - 1]
    logits = helper.make_tensor_value_info(OUTPUT_NAME, TensorProto.FLOAT, shape)
    outputs = [logits if x.name == OUTPUT_NAME else x for x in outputs]
    if tells_unknown:
        builder.reduce("ReduceMin", _scores(nodes, scaled, head.prototypes), [1], HEAD_SCORE)
        outputs.append(helper.make_tensor_value_info(HEAD_SCORE, TensorProto.FLOAT, ["batch"]))
    return builder.finish(view.opset, outputs=outputs)


def _scores(nodes: NodeWriter, scaled: str, prototypes: Prototypes) -> str:
    means = prototypes.features
    crossed = nodes("Gemm", scaled, -2 * means, np.square(means).sum(axis=1), transB=1)
    lengths = nodes.reduce("ReduceSum", nodes("Mul", scaled, scaled))
    distances = nodes("Add", nodes("Relu", nodes("Add", crossed, lengths)), LEAST_DISTANCE)
    return nodes(
        "Add", nodes("Mul", nodes("Log", distances), prototypes.slopes), prototypes.offsets
    )
