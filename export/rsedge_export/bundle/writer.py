"""Writing a calibrated model as a bundle. No other part of export writes a file."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import onnx

from rsedge_export.bundle.features import Featured, with_features
from rsedge_export.bundle.resizer import Resizer
from rsedge_export.bundle.self_check import choose_check_samples
from rsedge_export.calibration.validator import CalibratedGraph, CalibratedModel
from rsedge_export.isolation import name_step
from rsedge_runtime import __version__
from rsedge_runtime.bundle import CHECKS, MANIFEST, RESIZER
from rsedge_runtime.bundle.folder import VALIDATION
from rsedge_runtime.bundle.manifest import Features, Graph, Manifest, StoredFile, Validation
from rsedge_runtime.bundle.memory import MEMORY
from rsedge_runtime.bundle.validation import pack_validation_answers
from rsedge_runtime.storage import records

_INCOMPLETE = (
    "This is one part of an rsedge bundle, and gives other answers without the rest. "
    "For one file that is the whole classifier, package its bundle for onnx, with `rsedge package`."
)


def write(folder: Path, model: CalibratedModel, resizer: Resizer | None) -> Manifest:
    featured = with_features(model)
    model = featured.model
    name_step("Writing the bundle")
    converted = model.converted
    checks = choose_check_samples(model)
    resizer_file = None
    if resizer is not None:
        resizer_file = _store(folder, RESIZER, resizer.graph.SerializeToString())
    graphs = []
    for graph in model.graphs:
        record = _write_graph(folder, graph, model)
        tolerance = max(record.tolerance, checks.tolerances[record.name])
        graphs.append(replace(record, tolerance=tolerance, resizer=resizer_file))
    *earlier_inputs, last_input = converted.inputs
    manifest = Manifest(
        model=converted.name,
        classes=converted.classes,
        preprocessing=last_input,
        exit_macs=converted.exit_macs,
        graphs=tuple(graphs),
        checks=_store(folder, CHECKS, checks.content),
        verification=converted.verification,
        calibration=converted.int8_calibration,
        task=converted.task.name,
        first_preprocessing=earlier_inputs[0] if earlier_inputs else None,
        frame_size=resizer.frame_size if resizer else None,
        validation=_write_validation(folder, model),
        no_unknown=model.no_unknown,
        label_thresholds=model.label_thresholds,
        generated_checks=True,
        features=_write_features(folder, featured, graphs),
    )
    (folder / MANIFEST).write_text(manifest.to_json() + "\n", encoding="utf-8")
    return manifest


def with_metadata(model: onnx.ModelProto, entries: Mapping[str, object]) -> onnx.ModelProto:
    """The model itself, checked, with each entry as JSON."""
    model.producer_name = "rsedge"
    model.producer_version = __version__
    texts = {key: json.dumps(records.plain(x), ensure_ascii=False) for key, x in entries.items()}
    onnx.helper.set_model_props(model, texts)
    onnx.checker.check_model(model, full_check=True)
    return model


def _metadata(graph: CalibratedGraph, model: CalibratedModel) -> dict[str, object]:
    """Only a file that gives the bundle's probabilities and labels by itself names its classes."""
    converted = model.converted
    if len(converted.exit_macs) > 1 or graph.temperatures or model.label_thresholds:
        return {"incomplete": _INCOMPLETE}
    return {
        "classes": converted.classes,
        "preprocessing": converted.inputs[-1],
        "task": converted.task.name,
    }


def _write_graph(folder: Path, graph: CalibratedGraph, model: CalibratedModel) -> Graph:
    record = graph.converted.record
    stages = [stage for network in graph.networks for stage in network]
    files = []
    for number, stage in enumerate(stages, 1):
        suffix = f".stage{number}" if stages[1:] else ""
        content = with_metadata(stage, _metadata(graph, model)).SerializeToString()
        files.append(_store(folder, f"{record.name}{suffix}.onnx", content))
    fp32_layers = record.fp32_layers
    if record.precision != "fp32":
        fp32_layers += graph.ood_nodes
    return replace(
        record,
        stages=tuple(files),
        fp32_layers=fp32_layers,
        temperatures=graph.temperatures,
        calibration_error=graph.calibration_error,
        operating_points=graph.operating_points,
        auto_budget=graph.auto_budget,
    )


def _write_validation(folder: Path, model: CalibratedModel) -> Validation | None:
    answers = {x.converted.record.name: x.answers for x in model.graphs if x.answers is not None}
    if not answers:
        return None
    return Validation(
        images=len(model.split.scenes),
        unseen=model.split.unseen,
        answers=_store(folder, VALIDATION, pack_validation_answers(model.truth, answers)),
    )


def _write_features(folder: Path, featured: Featured, graphs: Sequence[Graph]) -> Features | None:
    if not featured.blocks:
        return None
    checksums = " ".join(stage.sha256 for graph in graphs for stage in graph.stages)
    return Features(
        blocks=featured.blocks,
        network=hashlib.sha256(checksums.encode()).hexdigest(),
        memory=_store(folder, MEMORY, featured.memory.pack()) if featured.memory else None,
    )


def _store(folder: Path, name: str, content: bytes) -> StoredFile:
    (folder / name).write_bytes(content)
    return StoredFile.of(name, content)
