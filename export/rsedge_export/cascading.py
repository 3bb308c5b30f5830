"""A cascade: getting the graphs of its first model, and joining them to the second's in memory."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import ModelProto

from rsedge_export.conversion import ConvertedGraph, ConvertedModel, GraphSet, convert
from rsedge_export.description.data import SceneSources, located
from rsedge_export.errors import ExportError
from rsedge_export.graph.editing import GraphBuilder, GraphView
from rsedge_export.graph.running import run
from rsedge_export.graph.stages import joined
from rsedge_export.isolation import isolated
from rsedge_export.loading import LoadedModel, confirm, describe, load
from rsedge_export.options import EXPORT_GROUPS, ExportOptions
from rsedge_export.sources.base import NetworkArgument
from rsedge_export.splits import Split, ValidationSplit, list_scenes, split, without_first_training
from rsedge_runtime import Preprocessing
from rsedge_runtime.bundle import BUNDLE, MANIFEST, Bundle
from rsedge_runtime.bundle.manifest import NOVELTY_NAME, OUTPUT_NAME, Graph
from rsedge_runtime.bundle.validation import read_validation_answers
from rsedge_runtime.datasets import Dataset, Scenes
from rsedge_runtime.datasets.dataset import canonical
from rsedge_runtime.errors import join_names
from rsedge_runtime.imagery.matching.summary import input_summary
from rsedge_runtime.options import DataOptions
from rsedge_runtime.progress import log
from rsedge_runtime.tasks import TASKS

_SAME_ANSWER = 0.1  # of a graph's tolerance, which is meant for other devices
_KEYWORDS = {each.name for group in EXPORT_GROUPS for each in group.declared()}
_OF_THE_WHOLE = {"first", "first_trained_on", "default_budget", "frame_size"}
_FIRST_KEYWORDS = _KEYWORDS - _OF_THE_WHOLE | {"network", "overwrite"}


@dataclass(frozen=True, kw_only=True)
class FirstModel:
    """The argument `first`: a finished bundle, or a network with options of its own."""

    network: NetworkArgument
    bundle: Bundle | None
    options: ExportOptions
    shares_split: bool  # the split of `calibration` was given as that of both models

    @property
    def files(self) -> Iterator[Path]:
        if isinstance(self.network, (str, os.PathLike)):
            path = Path(self.network)
            yield from BUNDLE.own_files(path) if self.bundle else [path]

    def own_scenes(self, second: LoadedModel) -> Dataset:
        """Its own `calibration`, if it has one."""
        return list_scenes(self.options.scenes.calibration, second.task, second.classes)

    def require_alike(self, second: LoadedModel) -> None:
        """As far as that is known before the slow steps."""
        classes = self.options.model.classes
        preprocessing = self.options.input.preprocessing
        if isinstance(classes, (list, tuple)) and preprocessing is not None:
            _require_alike(classes, preprocessing, second)

    def training_scenes(self, second: LoadedModel, roles: Split, own: Dataset) -> Scenes:
        """The scenes that trained it, as far as they may be among the second model's."""
        if (trained_on := self.options.scenes.trained_on) is not None:
            data = located({"trained_on": trained_on}, DataOptions())["trained_on"]
            return list_scenes(data, second.task, second.classes).train
        if own.train or self.shares_split or not roles.validation.scenes:
            return own.train
        if self.bundle is not None:
            compare = partial(_was_validated_by, self.bundle, roles.validation)
            if isolated("Comparing the models' validation sets", compare):
                log.debug("The first model has the second's validation set, and so its split.")
                return ()
        raise ExportError(
            "Nothing says which scenes trained the first model, so it may have seen the second's "
            "validation and test images. Give `first` its run, or name its scenes with "
            '`first_trained_on`, or give `first_trained_on="none"` if it has seen none of these.'
        )

    def graphs(self, second: LoadedModel, calibration: Dataset) -> GraphSet:
        """Those of the bundle, or else new ones that are made with these scenes."""
        if self.bundle is not None:
            manifest = self.bundle.manifest
            _require_alike(manifest.classes, manifest.preprocessing, second)
            found = _read_graphs(self.bundle, self.options.precision.precisions)
        else:
            found = self._converted(calibration)
            _require_alike(found.classes, found.inputs[0], second)
        # The gaps in an image are the same for both.
        preprocessing = replace(found.inputs[0], nodata=second.preprocessing.nodata)
        return replace(found, inputs=(preprocessing,))

    def _converted(self, calibration: Dataset) -> GraphSet:
        log.info("Exporting the first model.")
        scenes = replace(self.options.scenes, calibration=calibration, trained_on=None)
        options = replace(self.options, scenes=scenes)
        try:
            sources = SceneSources.of(options)
            model = load(describe(self.network, options), options)
            roles = split(sources, model.task, model.classes, options.precision.calibration_images)
            reference = confirm(model, roles, options)
            return isolated(
                "Checking FP32", lambda: _graphs_alone(convert(reference, options.precision))
            )
        except ExportError as error:  # the arguments that it names would go to the second model
            raise ExportError(
                "The first model can't be exported as it is. Export it by itself, and give `first` "
                f"its bundle. {error}"
            ) from error


def first_model(options: ExportOptions) -> FirstModel | None:
    """It gets the precisions and the rendering of the second, unless it has its own."""
    cascade = options.cascade
    if cascade.first is None:
        if cascade.first_trained_on is not None:
            raise ExportError("`first_trained_on` is for a cascade. Add `first`.")
        return None
    own: dict[str, Any] = {"network": cascade.first}
    if isinstance(cascade.first, Mapping):
        own = dict(cascade.first)
    if "network" not in own or own.keys() - _FIRST_KEYWORDS:
        raise ExportError("As a dict, `first` has a network, and the arguments describing it.")
    if cascade.first_trained_on is not None:
        own["trained_on"] = cascade.first_trained_on
    shared = options.precision.keywords() | options.rendering.keywords()
    return FirstModel(
        network=own["network"],
        bundle=_open_bundle(own["network"]),
        options=ExportOptions.among(shared | own),
        shares_split=options.scenes.trained_on is None,
    )


def prepare(
    first: FirstModel, second: LoadedModel, roles: Split
) -> tuple[GraphSet, ValidationSplit]:
    """The first model's graphs, and the validation set that trained neither model."""
    first.require_alike(second)
    own = first.own_scenes(second)
    validation = without_first_training(roles, first.training_scenes(second, roles, own))
    calibration = own if own.scenes else replace(roles.dataset, test=())
    return first.graphs(second, calibration), validation


def join(first: GraphSet, second: ConvertedModel) -> ConvertedModel:
    """One model, in which the first network's hard images go on to the second."""
    if first.task.name != second.task.name:
        raise ExportError(
            f"The first model is {first.task.name}, and the second {second.task.name}. "
            "Give two of one task."
        )
    first_macs = first.exit_macs[-1]
    if first_macs >= second.exit_macs[-1]:
        raise ExportError(
            f"The first model costs {first_macs / 1e6:,.1f} MMAC, and the second "
            f"{second.exit_macs[-1] / 1e6:,.1f}, so nothing is saved. Give the smaller as `first`."
        )
    graphs = []
    for large in second.graphs:
        small = _counterpart(first, large.record)
        network = _in_class_order(joined(small.networks[0]), first.classes, second.classes)
        graphs.append(
            ConvertedGraph(
                record=_joined_record(small.record, large.record),
                networks=[[network], *large.networks],
                logits=large.logits,
                needs_exact_kernels=large.record.target == "cpu" and not small.record.reduced_range,
            )
        )
    return replace(
        second,
        name=f"{first.name}+{second.name}",
        inputs=first.inputs + second.inputs,
        exit_macs=(first_macs, *(first_macs + each for each in second.exit_macs)),
        graphs=tuple(graphs),
        best=graphs[0].networks,
    )


def _open_bundle(network: object) -> Bundle | None:
    if not isinstance(network, (str, os.PathLike)):
        return None
    if not os.path.isfile(Path(network) / MANIFEST):  # noqa: PTH113  # it may be too long for one
        return None
    bundle = Bundle.open(network)
    if len(bundle.manifest.inputs) > 1:
        raise ExportError(f"{network} is a cascade itself. Give `first` a single model.")
    if bundle.manifest.patch:
        raise ExportError(f"{network} is patched. Give `first` the bundle that export wrote.")
    return bundle


def _read_graphs(bundle: Bundle, precisions: Sequence[str]) -> GraphSet:
    manifest = bundle.manifest
    for precision in precisions:
        bundle.graph(precision, "cpu")  # which says so if it has none
    return GraphSet(
        name=manifest.model,
        classes=manifest.classes,
        task=TASKS[manifest.task],
        inputs=manifest.inputs,
        exit_macs=manifest.exit_macs,
        graphs=tuple(
            ConvertedGraph(record=graph, networks=[_read_stages(bundle, graph)])
            for graph in manifest.graphs
            if graph.precision in precisions
        ),
    )


def _read_stages(bundle: Bundle, graph: Graph) -> list[ModelProto]:
    return [onnx.load_from_string(bundle.read(stage)) for stage in graph.stages]


def _graphs_alone(model: ConvertedModel) -> GraphSet:
    """Without its images, which need not be sent to another process."""
    return GraphSet(**{each.name: getattr(model, each.name) for each in fields(GraphSet)})


def _require_alike(classes: Sequence[str], first: Preprocessing, second: LoadedModel) -> None:
    """`classes` and `first` are the first model's."""
    of_first = {canonical(name) for name in classes}
    of_second = {canonical(name) for name in second.classes}
    alone = {"the first model": of_first - of_second, "the second": of_second - of_first}
    if differences := [f"only {who} has {join_names(sorted(x))}" for who, x in alone.items() if x]:
        raise ExportError(
            f"A cascade's models need the same classes, and {'; '.join(differences)}. "
            "Train both on the same data."
        )
    large = second.preprocessing
    if not first.is_fed_like(large):
        raise ExportError(
            "A cascade's models need the same bands, "
            f"and the first takes {input_summary(first)}, and "
            f"the second {input_summary(large)}. Train both with the same bands."
        )


def _counterpart(first: GraphSet, wanted: Graph) -> ConvertedGraph:
    for graph in first.graphs:
        record = graph.record
        if record.precision == wanted.precision and record.target in ("any", wanted.target):
            return graph
    raise ExportError(
        f"The first model has no {wanted.name} graph. Export it again with {wanted.precision} "
        "among its `precisions`, or leave that precision out."
    )


def _in_class_order(model: ModelProto, own: Sequence[str], wanted: Sequence[str]) -> ModelProto:
    names = [canonical(name) for name in own]
    order = np.array([names.index(canonical(name)) for name in wanted], np.int64)
    if (order == np.arange(len(order))).all():
        return model
    view = GraphView(model)
    builder = GraphBuilder(view)
    unordered = f"{OUTPUT_NAME}_unordered"
    for node in view.nodes:
        builder.copy(node, outputs=[unordered if x == OUTPUT_NAME else x for x in node.output])
    builder.add("Gather", [unordered, builder.constant("class_order", order)], OUTPUT_NAME, axis=1)
    return builder.finish(view.opset)


def _joined_record(first: Graph, second: Graph) -> Graph:
    without_ood = tuple(name for name in first.fp32_layers if not name.startswith(NOVELTY_NAME))
    return replace(
        second,
        float_layers=first.float_layers + second.float_layers,
        fp32_layers=tuple(dict.fromkeys(without_ood + second.fp32_layers)),
        tolerance=max(first.tolerance, second.tolerance),
        reduced_range=first.reduced_range and second.reduced_range,
        excess_loss=second.excess_loss or first.excess_loss,
    )


def _was_validated_by(bundle: Bundle, validation: ValidationSplit) -> bool:
    """Whether the answers that a bundle stores for its unseen scenes are those for these."""
    manifest = bundle.manifest
    if not (manifest.validation and manifest.validation.unseen):
        return False
    graph = manifest.graphs[0]
    stored = read_validation_answers(bundle, graph).logits
    if stored is None or stored.shape[1] != len(validation.scenes):
        return False
    pixels = validation.reader.read(validation.scenes, manifest.preprocessing)
    logits = run(_read_stages(bundle, graph), pixels)
    return bool(np.abs(logits - stored).max() <= _SAME_ANSWER * graph.tolerance)
