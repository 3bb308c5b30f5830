"""Finding squeeze-and-excitation blocks: a map times a gate that is computed from its mean."""

from dataclasses import dataclass

from onnx import NodeProto

from rsedge_export.graph.editing import LAYERS, GraphView

_POOLS = ("GlobalAveragePool", "GlobalMaxPool")  # `simplify` leaves no mean over a map


@dataclass(frozen=True)
class SqueezeExcite:
    features: str  # the map
    gate: str  # its factor for each channel
    product: NodeProto
    pools: tuple[NodeProto, ...]
    gate_layers: frozenset[str]
    sources: frozenset[str]  # the layers that compute the map


def squeeze_excite_blocks(view: GraphView) -> list[SqueezeExcite]:
    blocks = []
    fixed = set(view.constants) | {""}  # and all that depends on shapes alone
    pooled: dict[str, list[NodeProto]] = {}  # each with the nodes that lead from the pools to it
    for node in view.nodes:
        inputs = [name for name in node.input if name not in fixed]
        maps = [name for name in inputs if name not in pooled]
        steps = {step.name: step for name in inputs for step in pooled.get(name, ())}.values()
        layers = frozenset(step.name for step in steps if step.op_type in LAYERS)
        if node.op_type == "Shape" or not inputs:
            fixed.update(node.output)
        elif not maps or node.op_type in _POOLS:
            pooled |= {name: [*steps, node] for name in node.output}
        elif node.op_type == "Mul" and layers:
            (features,) = maps
            block = SqueezeExcite(
                features=features,
                gate=next(name for name in inputs if name != features),
                product=node,
                pools=tuple(step for step in steps if step.op_type in _POOLS),
                gate_layers=layers,
                sources=_sources(view, features),
            )
            blocks.append(block)
    return blocks


def _sources(view: GraphView, features: str) -> frozenset[str]:
    """The nearest layers before it, past activations, sums and concatenations."""
    nodes = [view.producer[features]] if features in view.producer else []
    while nodes and not any(node.op_type in LAYERS for node in nodes):
        names = {name for node in nodes for name in node.input}
        nodes = [view.producer[name] for name in names if name in view.producer]
    return frozenset(node.name for node in nodes if node.op_type in LAYERS)
