"""Where a stage's features are read, and the nodes that pool them to a row for each image."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from onnx import NodeProto, TensorProto

from rsedge_export.graph.editing import GraphBuilder, GraphView, attribute
from rsedge_runtime.bundle.manifest import NOVELTY_NAME, OUTPUT_NAME

Role = Literal["early", "deep", "last"]

_EARLY = (0.2, 0.36)  # of the way through the layers: past the stem, and still about texture
_DEEP = 0.9
_LEAST_CHANNELS = 4
_LEAST_VARIANCE = 1e-4


@dataclass(frozen=True)
class FeatureHook:
    """A layer's input, which every precision and engine has in memory anyway."""

    role: Role
    tensor: str
    axes: tuple[int, ...]  # those of its positions, over which it is pooled
    channels: int

    @property
    def pooled(self) -> str:
        return f"{NOVELTY_NAME}_{self.role}"

    @property
    def width(self) -> int:
        """Of a pooled row."""
        return 2 * self.channels if self.role == "early" else self.channels


class _Input(NamedTuple):
    tensor: str
    channels: int
    positions: int
    axes: tuple[int, ...]


def find_feature_hooks(view: GraphView) -> list[FeatureHook]:
    """The classifier's input, a map or tokens shortly before it, and some near the start."""
    inputs = _layer_inputs(view)
    chosen: dict[_Input, Role] = dict.fromkeys(inputs[-1:], "last")
    if maps := [each for each in inputs if each.positions > 1]:
        end = len(maps) - 1
        # Where blocks widen inside, the narrow tensors are their outputs.
        deep = maps[math.floor(_DEEP * end) :]
        narrow = min(each.channels for each in deep)
        chosen[next(x for x in reversed(deep) if x.channels <= 2 * narrow)] = "deep"
        early = maps[math.floor(_EARLY[0] * end) : math.floor(_EARLY[1] * end) + 1]
        chosen[min(reversed(early), key=lambda each: each.channels)] = "early"
    return [FeatureHook(role, x.tensor, x.axes, x.channels) for x, role in chosen.items()]


def _layer_inputs(view: GraphView) -> list[_Input]:
    """On the way to the logits, those that have a row for each image."""
    shapes = view.shapes()
    leading = {OUTPUT_NAME}
    found = []
    for node in reversed(view.nodes):
        if not leading.intersection(node.output):
            continue
        leading.update(node.input)
        batch, *sizes = shapes[node.input[0]] or (1,) if _has_weights(node, view) else (1,)
        axis = 0 if node.op_type == "Conv" else len(sizes) - 1
        if not batch and sizes and all(sizes) and sizes[axis] >= _LEAST_CHANNELS:
            axes = tuple(other + 1 for other in range(len(sizes)) if other != axis)
            found.append(_Input(node.input[0], sizes[axis], math.prod(sizes) // sizes[axis], axes))
    return found[::-1]


def pool(builder: GraphBuilder, hook: FeatureHook) -> str:
    """In FP32: each channel's mean and, of the early hook, the logarithm of its variance."""
    add = builder.add
    name = hook.pooled
    x = hook.tensor
    if (source := builder.view.producer.get(x)) and source.op_type == "DequantizeLinear":
        x = add(source.op_type, source.input, f"{name}_dq")  # the layer's own is fused into it
    if builder.view.types().get(hook.tensor) == TensorProto.FLOAT16:
        x = add("Cast", [x], f"{name}_wide", to=TensorProto.FLOAT)
    if hook.role != "early":
        return _mean(builder, x, hook.axes, name)
    means = _mean(builder, x, hook.axes, f"{name}_means")
    squares = _mean(builder, add("Mul", [x, x], f"{name}_squared"), hook.axes, f"{name}_squares")
    variances = add("Sub", [squares, add("Mul", [means, means], f"{name}_bias")], f"{name}_spread")
    # Where it is less, the subtraction leaves mostly rounding errors.
    least = builder.constant(f"{name}_least", np.float32(_LEAST_VARIANCE))
    floor = add("Add", [add("Mul", [squares, least], f"{name}_share"), least], f"{name}_floor")
    logs = add("Log", [add("Max", [variances, floor], f"{name}_variances")], f"{name}_logs")
    return add("Concat", [means, logs], name, axis=1)


def _mean(builder: GraphBuilder, x: str, axes: tuple[int, ...], name: str) -> str:
    return (
        builder.reduce("ReduceMean", x, axes, name) if axes else builder.add("Identity", [x], name)
    )


def _has_weights(node: NodeProto, view: GraphView) -> bool:
    """Of its own, and over all channels."""
    if node.op_type not in ("Conv", "Gemm", "MatMul") or attribute(node, "transA"):
        return False
    weights = node.input[1]
    while (source := view.producer.get(weights)) and source.op_type.endswith(("Linear", "Cast")):
        weights = source.input[0]
    is_stored = weights in view.constants and node.input[0] not in view.constants
    return is_stored and attribute(node, "group", 1) == 1
