"""Writing a formula over rows of features as ONNX nodes."""

from typing import Any

import numpy as np

from rsedge_export.graph.editing import GraphBuilder


class NodeWriter:
    """Adds nodes to a graph, and numbers them and their constants after a prefix."""

    def __init__(self, builder: GraphBuilder, prefix: str) -> None:
        self._builder = builder
        self._prefix = prefix
        self._count = 0

    def __call__(self, op: str, *inputs: Any, **attributes: Any) -> str:
        names = [x if isinstance(x, str) else self.constant(x) for x in inputs]
        return self._builder.add(op, names, self._name(), **attributes)

    def reduce(self, op: str, x: str) -> str:
        return self._builder.reduce(op, x, [1], self._name(), keep=True)

    def squared_length(self, x: str, least: float) -> str:
        return self("Add", self.reduce("ReduceSum", self("Mul", x, x)), least)

    def constant(self, value: Any) -> str:
        return self._builder.constant(self._name(), np.asarray(value, np.float32))

    def _name(self) -> str:
        self._count += 1
        return f"{self._prefix}{self._count}"
