"""Two bundles as one, in which the first network's hard images go on to the second."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx

from rsedge_export.bundle.files import serialised, store, store_manifest
from rsedge_export.bundle.self_check import CheckSamples
from rsedge_export.bundle.validation import ValidationPlan, Validator
from rsedge_export.errors import ExportError
from rsedge_export.graph.editing import GraphBuilder, GraphView
from rsedge_export.graph.stages import joined
from rsedge_runtime import Preprocessing
from rsedge_runtime.bundle import Bundle
from rsedge_runtime.bundle.manifest import NOVELTY_NAME, OUTPUT_NAME, Graph, Manifest
from rsedge_runtime.datasets.dataset import canonical
from rsedge_runtime.errors import join_names


def require_alike(
    classes: Sequence[str], model: Preprocessing, first_classes: Sequence[str], first: Preprocessing
) -> None:
    ours, theirs = ({canonical(name) for name in each} for each in (classes, first_classes))
    alone = {"the first model": theirs - ours, "the second": ours - theirs}
    if said := [f"only {who} has {join_names(sorted(x))}" for who, x in alone.items() if x]:
        raise ExportError(
            f"A cascade's models need the same classes, and {'; '.join(said)}. "
            "Train both on the same data."
        )
    if (first.bands, first.scaled) != (model.bands, model.scaled):
        kinds = (f"{x.bands or '8-bit pictures'}{', scaled' * x.scaled}" for x in (first, model))
        raise ExportError(
            "A cascade's models need the same bands, and the first takes {}, and the second {}. "
            "Train both with the same bands.".format(*kinds)
        )


def write_cascade(folder: Path, first: Bundle, second: Bundle, plan: ValidationPlan) -> Manifest:
    small, large = first.manifest, second.manifest
    if small.task != large.task:
        raise ExportError(
            f"The first model is {small.task}, and the second {large.task}. Give two of one task."
        )
    if small.exit_macs[-1] >= large.exit_macs[-1]:
        raise ExportError(
            f"The first model costs {small.exit_macs[-1] / 1e6:,.1f} MMAC, and the second "
            f"{large.exit_macs[-1] / 1e6:,.1f}, so nothing is saved. Give the smaller as `first`."
        )
    inputs = replace(small.preprocessing, nodata=large.preprocessing.nodata), large.preprocessing
    samples = plan.load(second.task, large.classes, inputs)
    checks = CheckSamples(inputs, [each.views.pixels for each in samples])
    macs = (small.exit_macs[-1], *(small.exit_macs[-1] + x for x in large.exit_macs))

    def networks(graph: Graph) -> list[list[onnx.ModelProto]]:
        head = joined(_load(first, first.graph(graph.precision, graph.target)))
        return [[_in_order(head, small, large)], _load(second, graph)]

    graphs = []
    validator = Validator(plan, samples, networks(large.graphs[0]), macs)
    for graph in large.graphs:  # the highest precision comes first
        own, both = first.graph(graph.precision, graph.target), networks(graph)
        exact = graph.target == "cpu" and not own.reduced_range
        validated = validator.add(graph.name, both, exact)
        checks.record(graph.name, [validated.stages[:1], validated.stages[1:]], exact)
        contents = (
            serialised(stage, large.classes, inputs[min(index, 1)], large.task)
            for index, stage in enumerate(validated.stages)
        )
        stages = (
            store(folder, f"{graph.name}.stage{n}.onnx", x) for n, x in enumerate(contents, 1)
        )
        merged = _both(graph, own, validated.fp32_nodes * (graph.precision != "fp32"))
        graphs.append(replace(merged, stages=tuple(stages), **validated.fields))
    samples_file, checked = checks.store(folder, graphs)
    manifest = replace(
        large,
        model=f"{small.model}+{large.model}",
        exit_macs=macs,
        graphs=checked,
        checks=samples_file,
        first_preprocessing=inputs[0],
    )
    return store_manifest(folder, validator.finish(folder, manifest))


def _load(bundle: Bundle, graph: Graph) -> list[onnx.ModelProto]:
    return [onnx.load_from_string(bundle.read(stage)) for stage in graph.stages]


def _in_order(model: onnx.ModelProto, small: Manifest, large: Manifest) -> onnx.ModelProto:
    """With its logits in the order of the large model's classes."""
    own = [canonical(name) for name in small.classes]
    order = np.array([own.index(canonical(name)) for name in large.classes], np.int64)
    if (order == np.arange(len(order))).all():
        return model
    builder, unordered = GraphBuilder(view := GraphView(model)), f"{OUTPUT_NAME}_unordered"
    for node in view.nodes:
        builder.copy(node, outputs=[unordered if x == OUTPUT_NAME else x for x in node.output])
    builder.add("Gather", [unordered, builder.constant("class_order", order)], OUTPUT_NAME, axis=1)
    return builder.finish(view.opset)


def _both(graph: Graph, first: Graph, added: tuple[str, ...]) -> Graph:
    own = tuple(name for name in first.fp32_layers if not name.startswith(NOVELTY_NAME))
    return replace(
        graph,
        float_layers=first.float_layers + graph.float_layers,
        fp32_layers=tuple(dict.fromkeys(own + graph.fp32_layers + added)),
        tolerance=max(first.tolerance, graph.tolerance),
        reduced_range=first.reduced_range and graph.reduced_range,
        excess_loss=graph.excess_loss or first.excess_loss,
    )
