"""From opset 18, the oldest that PyTorch's exporter writes, down to 17.

Neither that exporter nor ONNX's converter makes this step for a graph with a reduction in it.
"""

import onnx
from onnx import ModelProto, NodeProto

from rsedge_export.errors import ExportError
from rsedge_export.graphs import OPSET, GraphBuilder, GraphView, attribute

# Attributes that came with opset 18, and the values at which they change nothing.
_NEUTRAL = {"noop_with_empty_axes": 0, "antialias": 0, "keep_aspect_ratio_policy": b"stretch"}


def lower(model: ModelProto) -> ModelProto:
    view = GraphView(model)
    builder = GraphBuilder(view)
    for node in view.nodes:
        _refuse_unsupported(node)
        inputs = list(node.input)
        changes: dict[str, object] = {
            name: None for name, value in _NEUTRAL.items() if attribute(node, name) == value
        }
        if node.op_type.startswith("Reduce") and node.op_type != "ReduceSum" and len(inputs) > 1:
            changes["axes"] = view.constants[inputs.pop()].reshape(-1).tolist()
        if node.op_type == "Split":  # without sizes, opset 17 splits evenly too
            changes["num_outputs"] = None
        builder.copy(node, inputs, None, **changes)
    return builder.finish()


def _refuse_unsupported(node: NodeProto) -> None:
    branches = any(a.type == onnx.AttributeProto.GRAPH for a in node.attribute)
    if branches or node.domain or not onnx.defs.has(node.op_type, OPSET):
        raise ExportError(
            f"The network uses {node.op_type} (in {node.name}), which rsedge can't write in "
            f"ONNX opset {OPSET}. Replace that operation, or choose another model."
        )
