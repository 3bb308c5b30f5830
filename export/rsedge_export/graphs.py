"""Reading an ONNX graph, and building a changed copy of it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import ModelProto, NodeProto, helper, numpy_helper

# What TensorRT 8.6 (JetPack 6.0) parses.
OPSET, IR_VERSION = 17, 8


@dataclass(frozen=True)
class Converted:
    """A graph in a lower precision, and the layers that were kept out of it."""

    model: ModelProto
    float_layers: tuple[str, ...]


class GraphView:
    """Look-ups on a model, which must not change while the view is in use."""

    def __init__(self, model: ModelProto) -> None:
        self.model = model
        self.nodes = [node for node in model.graph.node if node.op_type != "Constant"]
        self.constants = {t.name: numpy_helper.to_array(t) for t in model.graph.initializer}
        self.constants |= {
            n.output[0]: _value(n) for n in model.graph.node if n.op_type == "Constant"
        }
        self.producer = {name: node for node in self.nodes for name in node.output}
        self.consumers: dict[str, list[NodeProto]] = defaultdict(list)
        for node in self.nodes:
            for name in node.input:
                self.consumers[name].append(node)

    def sole_consumer(self, tensor: str) -> NodeProto | None:
        readers = self.consumers[tensor]
        return readers[0] if len(readers) == 1 else None

    def float_tensors(self) -> list[str]:
        """The computed tensors that are FP32 or FP16."""
        graph = onnx.shape_inference.infer_shapes(self.model).graph
        floats = (onnx.TensorProto.FLOAT, onnx.TensorProto.FLOAT16)
        typed = (*graph.value_info, *graph.output)
        names = (v.name for v in typed if v.type.tensor_type.elem_type in floats)
        return [name for name in dict.fromkeys(names) if name in self.producer]


class GraphBuilder:
    """A new graph with the same inputs and outputs, written node by node in running order."""

    def __init__(self, view: GraphView) -> None:
        self.view = view
        self._nodes: list[NodeProto] = []
        self._constants = dict(view.constants)

    def constant(self, name: str, value: NDArray[Any] | np.generic) -> str:
        self._constants[name] = np.asarray(value)
        return name

    def add(self, op: str, inputs: Sequence[str], output: str, **attributes: Any) -> str:
        self._nodes.append(helper.make_node(op, inputs, [output], name=output, **attributes))
        return output

    def copy(
        self,
        node: NodeProto,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        **attributes: Any,
    ) -> None:
        """Add a node like this one, but for what is given."""
        kept = {a.name: helper.get_attribute_value(a) for a in node.attribute}
        self._nodes.append(
            helper.make_node(
                node.op_type,
                node.input if inputs is None else inputs,
                node.output if outputs is None else outputs,
                name=node.name,
                **{name: v for name, v in (kept | attributes).items() if v is not None},
            )
        )

    def finish(self, opset: int = OPSET) -> ModelProto:
        """The model, without the nodes and constants that nothing reads."""
        source = self.view.model.graph
        used, nodes = {output.name for output in source.output}, []
        for node in reversed(self._nodes):
            if used.intersection(node.output):
                used.update(node.input)
                nodes.append(node)
        constants = [numpy_helper.from_array(v, k) for k, v in self._constants.items() if k in used]
        graph = helper.make_graph(nodes[::-1], "rsedge", source.input, source.output, constants)
        return helper.make_model(
            graph, opset_imports=[helper.make_opsetid("", opset)], ir_version=IR_VERSION
        )


def _value(constant: NodeProto) -> NDArray[Any]:
    (stored,) = constant.attribute
    value = helper.get_attribute_value(stored)
    if stored.name == "value":
        return numpy_helper.to_array(value)
    return np.array(value, np.float32 if "float" in stored.name else np.int64)


def attribute(node: NodeProto, name: str, default: Any = None) -> Any:
    found = (helper.get_attribute_value(a) for a in node.attribute if a.name == name)
    return next(found, default)
