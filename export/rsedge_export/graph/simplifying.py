"""The form that every graph is brought to before it is measured or converted."""

from collections import Counter

import onnx
import onnxsim
from onnx import ModelProto, NodeProto

from rsedge_export.graph.editing import GraphBuilder, GraphView, attribute
from rsedge_export.graph.opset import lower
from rsedge_runtime.bundle.manifest import INPUT_NAME


def simplify(model: ModelProto) -> ModelProto:
    """At opset 17, with constants folded and a name of its own for each node."""
    number_namesakes(model)
    model = onnxsim.simplify(model)[0]
    for rewrite in (lower, _cast_first, _multiply_first, pool_globally, scale_after_averaging):
        model = rewrite(model)
    onnx.checker.check_model(model, full_check=True)
    number_namesakes(model)
    return model


def number_namesakes(model: ModelProto) -> None:
    uses = Counter(node.name for node in model.graph.node)
    for index, node in enumerate(model.graph.node):
        if not node.name or uses[node.name] > 1:
            node.name = f"{node.name or node.op_type}_{index}"


def _cast_first(model: ModelProto) -> ModelProto:
    """TensorRT lets nothing but a Cast read uint8, not even for the batch size."""
    view = GraphView(model)
    builder = GraphBuilder(view)
    readers = view.consumers[INPUT_NAME]
    if (cast := next((node for node in readers if node.op_type == "Cast"), None)) is None:
        return model
    builder.copy(cast)
    for node in view.nodes:
        if node is not cast:
            builder.copy(node, [cast.output[0] if n == INPUT_NAME else n for n in node.input])
    return builder.finish()


def _multiply_first(model: ModelProto) -> ModelProto:
    """A linear layer comes before a reordering of its tokens, as in `nn.MultiheadAttention`.

    The other way round, in FP16, ONNX Runtime's MatmulTransposeFusion crashes on the CPU.
    """
    view = GraphView(model)
    builder = GraphBuilder(view)
    for node in view.nodes:
        before = view.producer.get(node.input[0]) if node.op_type == "MatMul" else None
        order = attribute(before, "perm", []) if before and before.op_type == "Transpose" else []
        weights = view.constants.get(node.input[1]) if order else None
        if before and weights is not None and weights.ndim == 2 and order[-1] == len(order) - 1:
            builder.copy(
                node, [before.input[0], node.input[1]], [product := f"{node.output[0]}_as_is"]
            )
            builder.add("Transpose", [product], node.output[0], perm=order)
        else:
            builder.copy(node)
    return builder.finish()


def pool_globally(model: ModelProto) -> ModelProto:
    """A mean over the map becomes a GlobalAveragePool, which unlike ReduceMean runs in INT8."""
    view = GraphView(model)
    builder = GraphBuilder(view)
    shapes = view.shapes()
    for node in view.nodes:
        axes = sorted(axis % 4 for axis in attribute(node, "axes", ()))
        if node.op_type != "ReduceMean" or axes != [2, 3] or len(shapes[node.input[0]]) != 4:
            builder.copy(node)
        elif attribute(node, "keepdims", 1):
            builder.add("GlobalAveragePool", node.input, node.output[0])
        else:
            pooled = builder.add("GlobalAveragePool", node.input, f"{node.output[0]}_pooled")
            builder.add("Flatten", [pooled], node.output[0])
    return builder.finish()


def scale_after_averaging(model: ModelProto) -> ModelProto:
    """The average of a gated map is the gate times its average, which an SE block has already."""
    view = GraphView(model)
    builder = GraphBuilder(view)
    shapes = view.shapes()
    averages: dict[str, str] = {}
    for node in view.nodes:
        if node.op_type != "GlobalAveragePool":
            builder.copy(node)
            continue
        product = view.producer.get(node.input[0])
        if product and view.sole_consumer(node.input[0]) and (found := _gated(product, shapes)):
            features, gate = found
            if features not in averages:
                name = f"{features}_average"
                averages[features] = builder.add("GlobalAveragePool", [features], name)
            builder.add("Mul", [averages[features], gate], node.output[0])
        else:
            builder.copy(node)
        averages[node.input[0]] = node.output[0]
    return builder.finish()


def _gated(node: NodeProto, shapes: dict[str, tuple[int, ...]]) -> tuple[str, str] | None:
    """The map and the gate, if the node scales each channel of a map by one number."""
    if node.op_type == "Mul":
        for features, gate in (node.input, node.input[::-1]):
            if len(shapes[features]) == len(shapes[gate]) == 4 and shapes[gate][2:] == (1, 1):
                return features, gate
    return None
