"""From opset 18, the oldest that PyTorch's exporter writes, or a later one, down to 17.

Neither that exporter nor ONNX's converter makes this step for a graph with a reduction in it. Later
opsets mostly add types; the checker and the comparison with the source catch what else they change.
"""

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import ModelProto, NodeProto, TensorProto, helper, inliner

from rsedge_export.errors import ExportError
from rsedge_export.graph.editing import OPSET, GraphBuilder, GraphView, attribute
from rsedge_export.graph.running import fetch, open_session

# Attributes that came after opset 17, and the values at which they change nothing.
_NEUTRAL = {
    "antialias": 0,
    "dilations": [1, 1],
    "keep_aspect_ratio_policy": b"stretch",
    "noop_with_empty_axes": 0,
    "round_mode": b"up",
    "saturate": 1,
}


def spell_out_functions(model: ModelProto) -> ModelProto:
    """The file's own functions, and later operators such as Attention, by their definitions."""
    model = inliner.inline_local_functions(model) if model.functions else model
    used = {node.op_type for node in model.graph.node if not node.domain} - {"Gelu"}
    if later := [("", name) for name in used if not onnx.defs.has(name, OPSET)]:
        typed = onnx.shape_inference.infer_shapes(model)
        model = inliner.inline_selected_functions(typed, later, inline_schema_functions=True)
    return model


def lower(model: ModelProto) -> ModelProto:
    view = GraphView(model)
    builder = GraphBuilder(view)
    shapes = view.shapes()
    for node in view.nodes:
        if node.op_type == "Gelu":
            _spell_out_gelu(builder, node)
            continue
        if node.op_type == "Resize" and attribute(node, "antialias"):
            _resize_by_products(builder, node, shapes[node.input[0]], shapes[node.output[0]])
            continue
        _refuse_unsupported(node)
        inputs = list(node.input)
        changes: dict[str, object] = {
            name: None for name, value in _NEUTRAL.items() if attribute(node, name) == value
        }
        if node.op_type.startswith("Reduce") and node.op_type != "ReduceSum" and any(inputs[1:]):
            changes["axes"] = view.constants[inputs.pop()].reshape(-1).tolist()
        if node.op_type == "Split" and attribute(node, "num_outputs"):
            changes["num_outputs"] = None
            axis = attribute(node, "axis", 0)
            sizes = [shapes[name][axis] if shapes[name] else 0 for name in node.output]
            if len(set(sizes)) > 1:  # without sizes, opset 17 splits evenly
                inputs[1:] = [
                    builder.constant(f"{node.output[0]}_sizes", np.array(sizes, np.int64))
                ]
        builder.copy(node, inputs, None, **changes)
    return builder.finish()


def _spell_out_gelu(builder: GraphBuilder, node: NodeProto) -> None:
    (x,) = node.input
    (y,) = node.output

    def step(operator: str, left: str, right: str | float, name: str) -> str:
        if not isinstance(right, str):
            right = builder.constant(f"{y}_{name}_constant", np.float32(right))
        return builder.add(operator, [left, right], f"{y}_{name}")

    if attribute(node, "approximate") == b"tanh":
        cubic = step("Mul", step("Pow", x, 3, "cube"), 0.044715, "cubic")
        inner = step("Mul", step("Add", x, cubic, "sum"), np.sqrt(2 / np.pi), "scaled")
        curve = builder.add("Tanh", [inner], f"{y}_curve")
    else:
        curve = builder.add("Erf", [step("Div", x, np.sqrt(2), "scaled")], f"{y}_curve")
    builder.add("Mul", [x, step("Mul", step("Add", curve, 1, "lifted"), 0.5, "gate")], y)


def _resize_by_products(
    builder: GraphBuilder, node: NodeProto, before: tuple[int, ...], after: tuple[int, ...]
) -> None:
    """An antialiased resize is a matrix from the left and one from the right."""
    if len(before) != 4 or len(after) != 4 or 0 in before[2:] + after[2:]:
        raise ExportError(
            f"The antialiased resize {node.name} has no fixed size, which opset {OPSET} needs. "
            "Take it out of the network, and let rsedge resize."
        )
    x, *_ = node.input
    (y,) = node.output
    down, across = (
        _resize_matrix(node, *sizes) for sizes in zip(before[2:], after[2:], strict=True)
    )
    narrower = builder.add(
        "MatMul", [x, builder.constant(f"{y}_across", across.T)], f"{y}_narrower"
    )
    builder.add("MatMul", [builder.constant(f"{y}_down", down), narrower], y)


def _resize_matrix(node: NodeProto, before: int, after: int) -> NDArray[np.float32]:
    """What the node itself makes of the identity."""
    kept = {a.name: helper.get_attribute_value(a) for a in node.attribute if a.name != "axes"}
    resize = helper.make_node("Resize", ["x", "", "", "sizes"], ["y"], **kept)
    sizes = helper.make_tensor("sizes", TensorProto.INT64, [4], [1, 1, after, before])
    x, y = (helper.make_tensor_value_info(name, TensorProto.FLOAT, None) for name in "xy")
    graph = helper.make_graph([resize], "resize", [x], [y], [sizes])
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 19)], ir_version=9)
    identity = np.eye(before, dtype=np.float32)[None, None]
    return np.asarray(fetch(open_session(model, 1), ["y"], {"x": identity})["y"][0, 0])


def _refuse_unsupported(node: NodeProto) -> None:
    branches = any(a.type == onnx.AttributeProto.GRAPH for a in node.attribute)
    if branches or node.domain or not onnx.defs.has(node.op_type, OPSET):
        raise ExportError(
            f"The network uses {node.op_type} (in {node.name}), which rsedge can't write in "
            f"ONNX opset {OPSET}. Replace that operation, or choose another model."
        )
