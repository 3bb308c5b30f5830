"""Writing a new ONNX graph, with its branches and loops, as if it were array code."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from onnx import (
    GraphProto,
    ModelProto,
    NodeProto,
    TensorProto,
    ValueInfoProto,
    helper,
    numpy_helper,
)

Operand: TypeAlias = "Tensor | ArrayLike"
Named: TypeAlias = "dict[str, Tensor]"


@dataclass(frozen=True)
class Tensor:
    """A value of the graph. A Python number beside it takes its type."""

    writer: "GraphWriter"
    name: str
    dtype: np.dtype[Any]

    def apply(
        self, operator: str, *others: Operand, gives: DTypeLike | None = None, **attributes: Any
    ) -> "Tensor":
        """The result of a node whose first input this is. It has this type, or else `gives`."""
        inputs = [self, *map(self.beside, others)]
        dtype = self.dtype if gives is None else gives
        return self.writer.node(operator, inputs, dtype, **attributes)

    def beside(self, other: Operand) -> "Tensor":
        if isinstance(other, Tensor):
            return other
        is_number = type(other) in (int, float)
        return self.writer.constant(other, self.dtype if is_number else None)

    def cast(self, dtype: DTypeLike) -> "Tensor":
        """A float is cut towards zero."""
        if self.dtype == np.dtype(dtype):
            return self
        return self.apply("Cast", gives=dtype, to=_element(dtype))

    def reshape(self, *sizes: "int | Tensor") -> "Tensor":
        """A size that is a tensor has the shape [1]."""
        if all(isinstance(size, int) for size in sizes):
            return self.apply("Reshape", np.array(sizes, np.int64))
        parts = [x if isinstance(x, Tensor) else self.writer.constant([x], np.int64) for x in sizes]
        return self.apply("Reshape", parts[0].apply("Concat", *parts[1:], axis=0))

    def length(self, axis: int) -> "Tensor":
        """With the shape [1]."""
        return self.apply("Shape", gives=np.int64, start=axis, end=axis + 1)

    def count_up(self) -> "Tensor":
        """As `np.arange`, of this one number."""
        return self.beside(0).apply("Range", self.reshape(), 1)

    def take(self, indices: Operand, axis: int = 0) -> "Tensor":
        if not isinstance(indices, Tensor):
            indices = np.asarray(indices, np.int64)
        return self.apply("Gather", indices, axis=axis)

    def reduce(self, operator: str, *axes: int, keep: bool = True) -> "Tensor":
        """Opset 18 made the axes of each reduction an input, as ReduceSum's already were."""
        if operator == "ReduceSum" or self.writer.opset >= 18:
            return self.apply(operator, np.array(axes, np.int64), keepdims=int(keep))
        return self.apply(operator, axes=axes, keepdims=int(keep))

    def choose(self, chosen: "Tensor", otherwise: Operand) -> "Tensor":
        """As `np.where`, with this as the condition."""
        return self.apply("Where", chosen, chosen.beside(otherwise), gives=chosen.dtype)

    def equals(self, other: Operand) -> "Tensor":
        return self.apply("Equal", other, gives=bool)

    def __add__(self, other: Operand) -> "Tensor":
        return self.apply("Add", other)

    def __sub__(self, other: Operand) -> "Tensor":
        return self.apply("Sub", other)

    def __rsub__(self, other: float) -> "Tensor":
        return self.beside(other) - self

    def __mul__(self, other: Operand) -> "Tensor":
        return self.apply("Mul", other)

    def __truediv__(self, other: Operand) -> "Tensor":
        return self.apply("Div", other)

    def __rtruediv__(self, other: float) -> "Tensor":
        return self.beside(other) / self

    __floordiv__ = __truediv__  # for integers that are not negative

    def __abs__(self) -> "Tensor":
        return self.apply("Abs")

    def __lt__(self, other: Operand) -> "Tensor":
        return self.apply("Less", other, gives=bool)

    def __le__(self, other: Operand) -> "Tensor":
        return self.apply("LessOrEqual", other, gives=bool)

    def __gt__(self, other: Operand) -> "Tensor":
        return self.apply("Greater", other, gives=bool)

    def __ge__(self, other: Operand) -> "Tensor":
        return self.apply("GreaterOrEqual", other, gives=bool)

    def __and__(self, other: "Tensor") -> "Tensor":
        return self.apply("And", other)

    def __or__(self, other: "Tensor") -> "Tensor":
        return self.apply("Or", other)

    def __invert__(self) -> "Tensor":
        return self.apply("Not")


@dataclass
class _Scope:
    """The main graph, a branch or a loop's body."""

    nodes: list[NodeProto] = field(default_factory=list)
    constants: list[TensorProto] = field(default_factory=list)

    def graph(
        self, name: str, inputs: Sequence[ValueInfoProto], outputs: Sequence[ValueInfoProto]
    ) -> GraphProto:
        """Without what nothing reads."""
        used = {output.name for output in outputs}
        nodes = []
        for node in reversed(self.nodes):
            if used.intersection(node.output):
                used.update(_reads(node))
                nodes.append(node)
        constants = [constant for constant in self.constants if constant.name in used]
        return helper.make_graph(nodes[::-1], name, inputs, outputs, constants)


class GraphWriter:
    """Nodes go into the branch that is being written, and are named after the current part."""

    def __init__(self, opset: int) -> None:
        self.opset = opset
        self._inputs: list[ValueInfoProto] = []
        self._scopes = [_Scope()]
        self._part = ""
        self._numbers = count(1)

    @contextmanager
    def part(self, prefix: str) -> Iterator[None]:
        outer = self._part
        self._part = prefix
        try:
            yield
        finally:
            self._part = outer

    def input(self, name: str, dtype: DTypeLike, shape: Sequence[int | str]) -> Tensor:
        self._inputs.append(helper.make_tensor_value_info(name, _element(dtype), shape))
        return Tensor(self, name, np.dtype(dtype))

    def constant(self, value: ArrayLike, dtype: DTypeLike | None = None) -> Tensor:
        array = np.asarray(value, dtype)
        tensor = self._new("constant", array.dtype)
        self._scopes[-1].constants.append(numpy_helper.from_array(array, tensor.name))
        return tensor

    def node(
        self,
        operator: str,
        inputs: Sequence[Tensor],
        dtype: DTypeLike,
        name: str | None = None,
        **attributes: Any,
    ) -> Tensor:
        """A `name` shows in the host's error, if the node fails."""
        result = self._new(name or operator, dtype)
        self._add(operator, inputs, [result], **attributes)
        return result

    def branch(
        self, condition: Tensor, then: Callable[[], Named], otherwise: Callable[[], Named]
    ) -> Named:
        """Only one of the two is computed. They give tensors under the same keys."""
        then_graph, given = self._subgraph([], then)
        else_graph, _ = self._subgraph([], otherwise)
        results = {key: self._new("If", tensor.dtype) for key, tensor in given.items()}
        outputs = list(results.values())
        self._add("If", [condition], outputs, then_branch=then_graph, else_branch=else_graph)
        return results

    def either(
        self, condition: Tensor, then: Callable[[], Tensor], otherwise: Callable[[], Tensor]
    ) -> Tensor:
        """As `branch`, for one tensor."""
        return self.branch(condition, lambda: {"": then()}, lambda: {"": otherwise()})[""]

    def scan(self, step: Callable[..., Tensor], sequences: Sequence[Tensor], rank: int) -> Tensor:
        """The stacked results of `step` on each row of the sequences. Each has `rank` axes."""
        rows = [self._new("row", sequence.dtype) for sequence in sequences]
        body, given = self._subgraph(rows, lambda: {"": step(*rows)})
        # ONNX Runtime 1.23 can't always infer that, and then fails.
        body.output[0].CopyFrom(_typed(given[""], [None] * rank))
        return self.node("Scan", sequences, given[""].dtype, body=body, num_scan_inputs=len(rows))

    def inline(self, model: ModelProto, tensors: Mapping[str, Tensor]) -> Named:
        """Add a model that has no branches. It takes its inputs from `tensors`, by their names."""
        graph = model.graph
        given = {value.name: tensors[value.name].name for value in graph.input}

        def renamed(tensor: str) -> str:
            return tensor and given.get(tensor, self._part + tensor)

        scope = self._scopes[-1]
        for original in graph.initializer:
            constant = TensorProto()
            constant.CopyFrom(original)
            constant.name = renamed(original.name)
            scope.constants.append(constant)
        for source in graph.node:
            inputs = list(map(renamed, source.input))
            outputs = list(map(renamed, source.output))
            node = helper.make_node(source.op_type, inputs, outputs, renamed(source.name))
            node.attribute.extend(source.attribute)
            scope.nodes.append(node)
        kinds = {value.name: value.type.tensor_type.elem_type for value in graph.output}
        return {
            name: Tensor(self, renamed(name), helper.tensor_dtype_to_np_dtype(kind))
            for name, kind in kinds.items()
        }

    def finish(
        self, name: str, outputs: Named, shapes: Mapping[str, Sequence[int | str]]
    ) -> ModelProto:
        described = []
        for key, tensor in outputs.items():
            self._add("Identity", [tensor], [Tensor(self, key, tensor.dtype)])
            kind = _element(tensor.dtype)
            described.append(helper.make_tensor_value_info(key, kind, shapes[key]))
        graph = self._scopes[0].graph(name, self._inputs, described)
        opsets = [helper.make_opsetid("", self.opset)]
        oldest = helper.find_min_ir_version_for(opsets)
        return helper.make_model(graph, opset_imports=opsets, ir_version=oldest)

    def _subgraph(
        self, inputs: Sequence[Tensor], write: Callable[[], Named]
    ) -> tuple[GraphProto, Named]:
        self._scopes.append(_Scope())
        # An output must be made in the subgraph itself.
        results = {key: tensor.apply("Identity") for key, tensor in sorted(write().items())}
        name = f"{self._part}graph_{next(self._numbers)}"
        outputs = list(map(_typed, results.values()))
        return self._scopes.pop().graph(name, list(map(_typed, inputs)), outputs), results

    def _new(self, stem: str, dtype: DTypeLike) -> Tensor:
        return Tensor(self, f"{self._part}{stem}_{next(self._numbers)}", np.dtype(dtype))

    def _add(
        self, operator: str, inputs: Sequence[Tensor], outputs: Sequence[Tensor], **attributes: Any
    ) -> None:
        taken = [tensor.name for tensor in inputs]
        given = [tensor.name for tensor in outputs]
        node = helper.make_node(operator, taken, given, given[0], **attributes)
        self._scopes[-1].nodes.append(node)


def _element(dtype: DTypeLike) -> int:
    return int(helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))


def _typed(tensor: Tensor, shape: Sequence[None] | None = None) -> ValueInfoProto:
    return helper.make_tensor_value_info(tensor.name, _element(tensor.dtype), shape)


def _reads(node: NodeProto) -> Iterator[str]:
    yield from node.input
    for attribute in node.attribute:
        for inner in attribute.g.node:
            yield from _reads(inner)
