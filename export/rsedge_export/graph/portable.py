"""The form of a graph that most compilers take: NCHW floats, a fixed batch and opset 13."""

import numpy as np
import onnx
import onnxsim
from onnx import ModelProto, NodeProto, TensorProto, helper

from rsedge_export.errors import ExportError
from rsedge_export.graph.editing import GraphBuilder, GraphView, attribute
from rsedge_export.graph.simplifying import number_namesakes
from rsedge_runtime.bundle.manifest import INPUT_NAME

PORTABLE_OPSET = 13
_BANDS_FIRST = [0, 3, 1, 2]
_ELEMENTWISE = ("Add", "Sub", "Mul", "Div")
# Attributes that came after opset 13, and change nothing once all shapes are fixed.
_NEUTRAL = ("allowzero", "training_mode")


def portable(model: ModelProto, batch_size: int) -> ModelProto:
    """From a float graph whose `image` is NHWC. Its input has the same values, as floats."""
    model = _with_bands_first(model, batch_size)
    number_namesakes(model)
    return _lowered(onnxsim.simplify(model)[0])


def _with_bands_first(model: ModelProto, batch_size: int) -> ModelProto:
    view = GraphView(model)
    builder = GraphBuilder(view)
    _, height, width, bands = view.shapes()[INPUT_NAME]
    entry = _entry(view, (height, width, bands))
    as_given = builder.add("Transpose", [INPUT_NAME], "image_bands_last", perm=(0, 2, 3, 1))
    for node in view.nodes:
        if node not in entry:
            builder.copy(node, [as_given if name == INPUT_NAME else name for name in node.input])
        elif node.op_type in _ELEMENTWISE:
            builder.copy(node, [_per_band(builder, name, bands) for name in node.input])
        else:
            builder.add("Identity", node.input, node.output[0])
    shape = [batch_size, bands, height, width]
    image = helper.make_tensor_value_info(INPUT_NAME, TensorProto.FLOAT, shape)
    result = builder.finish(view.opset, [image])
    for output in result.graph.output:
        output.type.tensor_type.shape.dim[0].dim_value = batch_size
    return result


def _entry(view: GraphView, shape: tuple[int, int, int]) -> list[NodeProto]:
    """The nodes up to the graph's own transpose, if they only normalise each band. Or else none.

    They then work on NCHW as well, and no transpose is left, which an NPU would do slowly.
    """
    nodes = []
    tensor = INPUT_NAME
    while readers := [node for node in view.consumers[tensor] if node.op_type != "Shape"]:
        node, *others = readers
        nodes.append(node)
        if others or not all(map(_reads_only_batch, view.consumers[tensor])):
            break
        if node.op_type == "Transpose" and attribute(node, "perm") == _BANDS_FIRST:
            return nodes
        values = [view.constants[name] for name in node.input if name in view.constants]
        if node.op_type in _ELEMENTWISE and len(values) == 1:
            spread = np.broadcast_to(values[0], (1, *shape))
            if (spread != spread[:, :1, :1]).any():
                break
        elif node.op_type != "Cast":
            break
        tensor = node.output[0]
    return []


def _reads_only_batch(node: NodeProto) -> bool:
    """False for a node that asks for a size which the other layout would change."""
    return node.op_type != "Shape" or attribute(node, "end") == 1


def _per_band(builder: GraphBuilder, tensor: str, bands: int) -> str:
    if (value := builder.view.constants.get(tensor)) is None:
        return tensor
    first = value.reshape(-1, value.shape[-1] if value.ndim else 1)[0]
    column = np.broadcast_to(first, bands).reshape(1, bands, 1, 1)
    return builder.constant(f"{tensor}_per_band", column)


def _lowered(model: ModelProto) -> ModelProto:
    view = GraphView(model)
    builder = GraphBuilder(view)
    shapes = view.shapes()
    for node in view.nodes:
        if node.op_type == "LayerNormalization":  # which TensorRT has only from 8.6
            _spell_out_layer_norm(builder, node, len(shapes[node.input[0]]))
        elif node.op_type == "HardSwish":
            gate = builder.add("HardSigmoid", node.input, f"{node.name}_gate", alpha=1 / 6)
            builder.add("Mul", [node.input[0], gate], node.output[0])
        elif onnx.defs.has(node.op_type, PORTABLE_OPSET):
            builder.copy(node, None, None, **dict.fromkeys(_NEUTRAL))
        else:
            raise ExportError(
                f"The network uses {node.op_type} (in {node.name}), which is not in ONNX opset "
                f'{PORTABLE_OPSET}. Use `for_="onnx"`, or choose another model.'
            )
    return builder.finish(PORTABLE_OPSET)


def _spell_out_layer_norm(builder: GraphBuilder, node: NodeProto, rank: int) -> None:
    """In the pattern that PyTorch wrote before opset 17, which compilers fuse again."""
    x, scale, *bias = filter(None, node.input)
    y = node.output[0]
    axes = list(range(attribute(node, "axis", -1) % rank - rank, 0))
    epsilon = builder.constant(f"{y}_epsilon", np.float32(attribute(node, "epsilon", 1e-5)))
    mean = builder.reduce("ReduceMean", x, axes, f"{y}_mean", keep=True)
    centred = builder.add("Sub", [x, mean], f"{y}_centred")
    squares = builder.add("Pow", [centred, builder.constant("two", np.float32(2))], f"{y}_squares")
    variance = builder.reduce("ReduceMean", squares, axes, f"{y}_variance", keep=True)
    guarded = builder.add("Add", [variance, epsilon], f"{y}_guarded")
    unit = builder.add("Div", [centred, builder.add("Sqrt", [guarded], f"{y}_std")], f"{y}_unit")
    scaled = builder.add("Mul", [unit, scale], f"{y}_scaled" if bias else y)
    if bias:
        builder.add("Add", [scaled, *bias], y)
