"""Reading an ONNX graph, and building a changed copy of it."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import ModelProto, NodeProto, TensorProto, ValueInfoProto, helper, numpy_helper

from rsedge_runtime.bundle.manifest import OUTPUT_NAME

OPSET = 17  # the newest that TensorRT 8.6 (JetPack 6.0) parses
FP16_QDQ_OPSET = 19  # the oldest in which FP16 can be quantised
LAYERS = ("Conv", "ConvTranspose", "Gemm", "MatMul")


def exit_names(count: int) -> list[str]:
    """The outputs of a graph that is not yet cut into stages."""
    return [*(f"{OUTPUT_NAME}.{number}" for number in range(1, count)), OUTPUT_NAME]


def is_exit(tensor: str) -> bool:
    return re.fullmatch(rf"{OUTPUT_NAME}(\.\d+)?", tensor) is not None


@dataclass(frozen=True)
class Converted:
    """A graph in a lower precision, and the layers that were kept out of it."""

    model: ModelProto
    float_layers: tuple[str, ...] = ()
    fp32_layers: tuple[str, ...] = ()  # the nodes that FP16 would spoil


class GraphView:
    """Look-ups on a model, which must not change while the view is in use."""

    def __init__(self, model: ModelProto) -> None:
        self.model = model
        self.opset = next(o.version for o in model.opset_import if o.domain in ("", "ai.onnx"))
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

    def is_relu(self, node: NodeProto) -> bool:
        """A ReLU, or one with a ceiling."""
        floor = self.constants.get(node.input[1]) if len(node.input) > 1 else None
        return bool(node.op_type == "Relu" or (node.op_type == "Clip" and floor == 0))

    def float_tensors(self) -> list[str]:
        """The computed tensors that are FP32 or FP16."""
        floats = (TensorProto.FLOAT, TensorProto.FLOAT16)
        names = (v.name for v in self._inferred if v.type.tensor_type.elem_type in floats)
        return [name for name in dict.fromkeys(names) if name in self.producer]

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of inputs and computed tensors. An unknown size is 0, and an unknown shape is empty."""
        dims = {value.name: value.type.tensor_type.shape.dim for value in self._inferred}
        return defaultdict(tuple, {k: tuple(d.dim_value for d in v) for k, v in dims.items()})

    def types(self) -> dict[str, int]:
        """Each tensor's element type, where it is known."""
        return {value.name: value.type.tensor_type.elem_type for value in self._inferred}

    def deep_entry(self) -> list[NodeProto]:
        """If the pixels have more than 8 bits, the nodes from them up to the first layers."""
        image = self.model.graph.input[0]
        nodes = []
        raw = {image.name} if image.type.tensor_type.elem_type != TensorProto.UINT8 else set()
        for node in self.nodes:
            if raw.intersection(node.input):
                nodes.append(node)
                raw.update(() if node.op_type in LAYERS else node.output)
        return nodes

    @cached_property
    def _inferred(self) -> list[ValueInfoProto]:
        graph = onnx.shape_inference.infer_shapes(self.model, data_prop=True).graph
        return [*graph.input, *graph.value_info, *graph.output]


class GraphBuilder:
    """A changed copy of a graph, written node by node in running order."""

    def __init__(self, view: GraphView) -> None:
        self.view = view
        self._nodes: list[NodeProto] = []
        self._constants = dict(view.constants)
        self._taken = {node.name for node in view.nodes}

    @classmethod
    def extending(cls, view: GraphView) -> "GraphBuilder":
        """With all the graph's nodes in it already."""
        builder = cls(view)
        for node in view.nodes:
            builder.copy(node)
        return builder

    def constant(self, name: str, value: NDArray[Any] | np.generic) -> str:
        self._constants[name] = np.asarray(value)
        return name

    def value(self, constant: str) -> NDArray[Any]:
        return np.asarray(self._constants[constant])

    def add(self, op: str, inputs: Sequence[str], output: str, **attributes: Any) -> str:
        name = f"{output}_{op}" if output in self._taken else output
        self._nodes.append(helper.make_node(op, inputs, [output], name=name, **attributes))
        return output

    def reduce(self, op: str, x: str, axes: Sequence[int], output: str, keep: bool = False) -> str:
        """Opset 18 made the axes of each reduction an input, as ReduceSum's already were."""
        if op != "ReduceSum" and self.view.opset < 18:
            return self.add(op, [x], output, axes=list(axes), keepdims=int(keep))
        named = self.constant(f"{output}_axes", np.array(axes, np.int64))
        return self.add(op, [x, named], output, keepdims=int(keep))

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

    def finish(
        self,
        opset: int = OPSET,
        inputs: Sequence[ValueInfoProto] = (),
        outputs: Sequence[ValueInfoProto] = (),
    ) -> ModelProto:
        """The model, without what nothing reads. By default its inputs and outputs are the same."""
        source = self.view.model.graph
        inputs = inputs or source.input
        outputs = outputs or source.output
        used = {output.name for output in outputs}
        nodes = []
        for node in reversed(self._nodes):
            if used.intersection(node.output):
                used.update(node.input)
                nodes.append(node)
        constants = [numpy_helper.from_array(v, k) for k, v in self._constants.items() if k in used]
        graph = helper.make_graph(nodes[::-1], "rsedge", inputs, outputs, constants)
        opsets = [helper.make_opsetid("", opset)]
        oldest = helper.find_min_ir_version_for(opsets)
        return helper.make_model(graph, opset_imports=opsets, ir_version=oldest)


def _value(constant: NodeProto) -> NDArray[Any]:
    (stored,) = constant.attribute
    value = helper.get_attribute_value(stored)
    if stored.name == "value":
        return numpy_helper.to_array(value)
    return np.array(value, np.float32 if "float" in stored.name else np.int64)


def attribute(node: NodeProto, name: str, default: Any = None) -> Any:
    found = (helper.get_attribute_value(a) for a in node.attribute if a.name == name)
    return next(found, default)
