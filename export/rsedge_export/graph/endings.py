"""The end of a classifier's graph. The runtime wants logits, and applies the activation itself."""

import numpy as np
from onnx import ModelProto

from rsedge_export.graph.editing import LAYERS, GraphBuilder, GraphView
from rsedge_runtime.bundle import Logits

_ACTIVATIONS = ("Softmax", "LogSoftmax", "Sigmoid")
_RESHAPING = ("Cast", "Flatten", "Identity", "Reshape", "Squeeze", "Unsqueeze")
# None of these can hold a layer's output between 0 and 1.
_UNBOUNDED = (
    *_RESHAPING,
    "Add",
    "AveragePool",
    "BatchNormalization",
    "Concat",
    "Gather",
    "GlobalAveragePool",
    "GlobalMaxPool",
    "LeakyRelu",
    "MaxPool",
    "Mul",
    "Neg",
    "ReduceMax",
    "ReduceMean",
    "ReduceSum",
    "Relu",
    "Shape",
    "Slice",
    "Split",
    "Sub",
    "Transpose",
)
# The least probability, so that a logit is finite. FP16 resolves less near 1 than near 0.
_FLOORS = {"Softmax": 1e-7, "Sigmoid": 1e-4}


def drop_activations(model: ModelProto) -> dict[str, str]:
    """In place. Returns the operator that each output ended in, for those that had one."""
    view = GraphView(model)
    found = {}
    for output in model.graph.output:
        node = view.producer.get(output.name)
        while node is not None and node.op_type in _RESHAPING:
            node = view.producer.get(node.input[0])
        if node is not None and node.op_type in _ACTIVATIONS:
            found[output.name] = node, node.op_type
    for node, _ in found.values():
        node.op_type = "Identity"
        del node.attribute[:]
    return {name: operator for name, (_, operator) in found.items()}


def is_unbounded(model: ModelProto) -> bool:
    """Whether nothing after the last layers limits the outputs, which so are no probabilities."""
    view = GraphView(model)
    seen = set[str]()
    pending = [output.name for output in model.graph.output]
    while pending:
        node = view.producer.get(tensor := pending.pop())
        if tensor in seen or node is None or node.op_type in LAYERS:
            continue
        seen.add(tensor)
        is_scaling = node.op_type == "Div" and node.input[1] in view.constants
        if node.op_type not in _UNBOUNDED and not is_scaling:
            return False
        pending += node.input
    return True


def undo_activation(probabilities: Logits, activation: str) -> Logits:
    """The logits of which a "Softmax" or a "Sigmoid" gives these."""
    floor = np.float32(_FLOORS[activation])
    logits: Logits = np.log(np.maximum(probabilities, floor))
    if activation == "Sigmoid":
        logits -= np.log(np.maximum(1 - probabilities, floor))
    return logits


def with_activation_undone(model: ModelProto, activation: str) -> ModelProto:
    """With `undo_activation` after each exit."""
    builder, earlier = _continued(model, "probabilities")
    floor = builder.constant("least_probability", np.float32(_FLOORS[activation]))

    def logarithm(tensor: str, name: str) -> str:
        return builder.add("Log", [builder.add("Max", [tensor, floor], f"{name}_floored")], name)

    for output, chances in earlier.items():
        if activation == "Softmax":
            logarithm(chances, output)
            continue
        one = builder.constant("certainty", np.float32(1))
        rest = builder.add("Sub", [one, chances], f"{output}_rest")
        odds = [logarithm(chances, f"{output}_for"), logarithm(rest, f"{output}_against")]
        builder.add("Sub", odds, output)
    return builder.finish(builder.view.opset)


def with_two_logits(model: ModelProto) -> ModelProto:
    """Each exit's one logit z becomes 0 and z."""
    builder, single = _continued(model, "single")
    factors = builder.constant("zero_and_one", np.array([0, 1], np.float32))
    for output, logit in single.items():
        builder.add("Mul", [logit, factors], output)
    result = builder.finish(builder.view.opset)
    for value in result.graph.output:
        value.type.tensor_type.shape.dim[1].dim_value = 2
    return result


def _continued(model: ModelProto, suffix: str) -> tuple[GraphBuilder, dict[str, str]]:
    """A copy in which each output has a new name, so that more nodes can follow it."""
    builder = GraphBuilder(GraphView(model))
    renamed = {output.name: f"{output.name}_{suffix}" for output in model.graph.output}
    for node in builder.view.nodes:
        builder.copy(
            node, *([renamed.get(x, x) for x in names] for names in (node.input, node.output))
        )
    return builder, renamed
