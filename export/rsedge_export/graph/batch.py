"""Freeing the batch size of a graph that has it written into its constants.

The batch's axis is followed from node to node. Where a reshape leaves a choice, the usual one is
taken; the comparison with the source, at several batch sizes, catches a wrong one.
"""

import math

import numpy as np
import onnx
from onnx import ModelProto, NodeProto, TensorProto, helper, numpy_helper

from rsedge_export.graph.editing import GraphBuilder, GraphView

Shape = tuple[int, ...]

_RESHAPING = ("Flatten", "Reshape", "Squeeze", "Unsqueeze")
_BROADCASTING = ("Add", "Div", "Max", "Min", "Mul", "Sub", "Where")
_GROWTH = 101  # of the batch, in order to see which axis of an output grows with it


def spare_the_batch(model: ModelProto) -> ModelProto:
    """A Squeeze with no axes would take the batch's too, whenever that is 1."""
    view = GraphView(model)
    builder = GraphBuilder(view)
    shapes = view.shapes()
    for node in view.nodes:
        if node.op_type == "Squeeze" and len(node.input) == 1 and shapes[node.input[0]]:
            axes = np.flatnonzero(np.equal(shapes[node.input[0]][1:], 1)) + 1
            if axes.size:
                builder.copy(
                    node, [node.input[0], builder.constant(f"{node.output[0]}_axes", axes)]
                )
            else:
                builder.add("Identity", node.input, node.output[0])
        else:
            builder.copy(node)
    return builder.finish(view.opset)


def free_batch(model: ModelProto) -> ModelProto:
    """Of a folded graph in which every shape is known. Its input and output stay as declared."""
    return _Freeing(model).run()


class _Freeing:
    def __init__(self, model: ModelProto) -> None:
        self._view = view = GraphView(model)
        self._builder = GraphBuilder(view)
        self._shapes = view.shapes()
        self._types = view.types()
        image = model.graph.input[0].name
        self._batch = self._shapes[image][0]
        self._axes = {image: 0}

    def run(self) -> ModelProto:
        for node in self._view.nodes:
            if not (axes := [self._axes[name] for name in node.input if name in self._axes]):
                self._builder.copy(node)
            elif node.op_type in _RESHAPING:
                self._reshape(node)
            elif node.op_type in ("Concat", "Expand", "Resize"):
                getattr(self, f"_{node.op_type.lower()}")(node, axes[0])
            else:
                inputs = [self._unbatched(node, name) for name in node.input]
                self._builder.copy(node, inputs)
                self._follow(node, inputs)
        return self._builder.finish(self._view.opset)

    def _reshape(self, node: NodeProto) -> None:
        source = node.input[0]
        result = node.output[0]
        shape = list(self._shapes[result])
        axis = _batch_axis(self._shapes[source], self._axes[source], tuple(shape), self._batch)
        if axis is None:  # it was squeezed away
            shape = [1, *shape]
            axis = 0
        self._shapes[result] = tuple(shape)
        self._axes[result] = axis
        shape[axis] = -1
        free = self._builder.constant(f"{result}_shape", np.array(shape, np.int64))
        self._builder.add("Reshape", [source, free], result)

    def _concat(self, node: NodeProto, axis: int) -> None:
        """A constant, such as a class token, is repeated for each image."""
        result = node.output[0]
        inputs = list(node.input)
        sized = next(name for name in inputs if name in self._axes)
        for index, name in enumerate(inputs):
            if (value := self._view.constants.get(name)) is not None:
                one = self._builder.constant(f"{result}_part{index}", value.take([0], axis))
                repeats = self._sizes(sized, axis, (1,) * value.ndim, f"{one}_repeats")
                inputs[index] = self._builder.add("Expand", [one, repeats], f"{one}_all")
        self._builder.copy(node, inputs)
        self._axes[result] = axis

    def _expand(self, node: NodeProto, axis: int) -> None:
        result = node.output[0]
        shape = list(self._shapes[node.output[0]])
        self._axes[result] = axis = axis + len(shape) - len(self._shapes[node.input[0]])
        shape[axis] = 1
        free = self._builder.constant(f"{result}_shape", np.array(shape, np.int64))
        self._builder.copy(node, [node.input[0], free])

    def _resize(self, node: NodeProto, axis: int) -> None:
        result = node.output[0]
        inputs = list(node.input)
        if inputs[3:]:
            inputs[3] = self._sizes(inputs[0], axis, self._shapes[result], f"{result}_sizes")
        self._builder.copy(node, inputs)
        self._axes[result] = axis

    def _sizes(self, tensor: str, axis: int, sizes: Shape, name: str) -> str:
        """These sizes, but with the tensor's own along its batch's axis."""
        parts = [self._builder.add("Shape", [tensor], f"{name}_batch", start=axis, end=axis + 1)]
        for place, rest in ((0, sizes[:axis]), (2, sizes[axis + 1 :])):
            if rest:
                parts.insert(
                    place, self._builder.constant(f"{name}{place}", np.array(rest, np.int64))
                )
        return self._builder.add("Concat", parts, name, axis=0)

    def _unbatched(self, node: NodeProto, name: str) -> str:
        """A constant that was folded for each image is kept for one, and broadcast."""
        value = self._view.constants.get(name)
        sized = next(x for x in node.input if x in self._axes)
        if value is None or node.op_type not in _BROADCASTING:
            return name
        axis = self._axes[sized] - len(self._shapes[sized])
        if value.ndim < -axis or value.shape[axis] != self._batch or self._batch == 1:
            return name
        return self._builder.constant(f"{node.output[0]}_{name}", value.take([0], axis))

    def _follow(self, node: NodeProto, inputs: list[str]) -> None:
        """Find the batch's axis in each output, by ONNX's own rules for shapes."""
        types = {}
        values = dict[str, TensorProto]()
        for old, new in zip(node.input, inputs, strict=True):
            if old in self._view.constants:
                value = self._builder.value(new)
                kind = int(helper.np_dtype_to_tensor_dtype(value.dtype))
                shape = list(value.shape)
                values |= {old: numpy_helper.from_array(value, old)} if value.size < 64 else {}
            else:
                kind = self._types.get(old, TensorProto.FLOAT)
                shape = list(self._shapes[old])
            if old in self._axes:
                shape[self._axes[old]] *= _GROWTH
            types[old] = helper.make_tensor_type_proto(kind, shape)
        schema = onnx.defs.get_schema(node.op_type, self._view.opset)
        types.pop("", None)
        for name, found in onnx.shape_inference.infer_node_outputs(
            schema, node, types, values
        ).items():
            sizes = [dim.dim_value for dim in found.tensor_type.shape.dim]
            if grown := [axis for axis, size in enumerate(sizes) if self._grew(name, sizes, axis)]:
                self._axes[name] = grown[0]
                sizes[grown[0]] //= _GROWTH
                self._shapes[name] = tuple(sizes)

    def _grew(self, name: str, sizes: list[int], axis: int) -> bool:
        fixed = self._shapes[name]
        fixed = (1,) * (len(sizes) - len(fixed)) + fixed  # its batch's axis was squeezed away
        return sizes[axis] == fixed[axis] * _GROWTH


def _batch_axis(before: Shape, axis: int, after: Shape, batch: int) -> int | None:
    """Which axis of a reshape's output takes the batch, by where each lies in memory."""
    outer = math.prod(before[axis:])
    inner = math.prod(before[axis + 1 :])
    spans = [(math.prod(after[i:]), math.prod(after[i + 1 :])) for i in range(len(after))]
    own = [
        i for i, (hi, lo) in enumerate(spans) if after[i] == batch and inner <= lo and hi <= outer
    ]
    # Merged, it is mostly with the heads or windows after it, and otherwise with the tokens before
    # it. The last axis holds the features, which a layer's weights fix.
    merged = [i for i, (hi, lo) in enumerate(spans[:-1]) if lo < outer <= hi]
    before_it = [i for i, (_, lo) in enumerate(spans[:-1]) if lo == inner]
    return next(iter(own + merged + before_it[-1:]), None)
