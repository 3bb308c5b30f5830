"""From the FP32 graph to a checked bundle. None of it needs PyTorch."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from onnx import ModelProto

from rsedge_export.bundle.files import store_manifest
from rsedge_export.bundle.validation import ValidationPlan, Validator
from rsedge_export.bundle.writer import BundleWriter
from rsedge_export.checks.samples import Samples, require_scenes
from rsedge_export.checks.verification import check_fp16, check_fp32
from rsedge_export.graph.editing import Converted
from rsedge_export.graph.running import observe, run
from rsedge_export.graph.stages import exit_macs, split
from rsedge_export.precisions.fp16 import fp32_nodes, to_fp16
from rsedge_export.precisions.int8.rules import check_layouts
from rsedge_export.precisions.int8.search import quantise
from rsedge_export.splits import ENOUGH_TO_VALIDATE, ValidationSplit
from rsedge_runtime import Preprocessing
from rsedge_runtime.bundle import Logits
from rsedge_runtime.bundle.manifest import Calibration, Graph, Manifest, with_excess_losses
from rsedge_runtime.progress import log


@dataclass(frozen=True)
class Model:
    name: str
    classes: tuple[str, ...]
    preprocessing: Preprocessing
    graph: ModelProto
    # The source's own answers to `Samples.for_checks` and `Samples.for_report`.
    checked: Logits
    reported: Logits


@dataclass(frozen=True)
class Targets:
    precisions: tuple[str, ...]
    calibration_method: str
    max_drop: float


def write_bundle(
    folder: Path,
    model: Model,
    samples: Samples,
    targets: Targets,
    plan: ValidationPlan,
) -> Manifest:
    fp32, checks = model.graph, samples.for_checks
    check_fp32(stages := split(fp32, "any", checks), checks, model.checked)
    # The generated tiles count for overflow, but never for INT8's ranges.
    real = observe(fp32, samples.calibration.pixels) if samples.calibration else {}
    extents = observe(fp32, checks, real)
    macs, exact = exit_macs(fp32, extents), fp32_nodes(fp32, extents)
    logits = run(fp32, samples.for_report.pixels, label="fp32")
    described = model.classes, model.preprocessing
    trust = plan.load(samples.probes.task, model.classes, [model.preprocessing])
    validator = Validator(plan, trust, [stages], macs)
    scored, source = samples, model.reported
    if rows := _unseen_rows(samples, plan.roles):
        scored = replace(samples, test=samples.for_report.subset(rows))
        source, logits = source[:, rows], logits[:, rows]
    writer = BundleWriter(folder, *described, scored, macs, source, logits, validator)
    if "fp32" in targets.precisions:
        writer.add("fp32", "any", Converted(fp32))

    if "fp16" in targets.precisions:
        log.info("Converting to FP16.")
        fp16 = to_fp16(fp32, exact)
        check_fp16(fp16, checks, run(fp32, checks))
        writer.add("fp16", "any", Converted(fp16, exact, exact))

    record, method, max_drop = None, targets.calibration_method, targets.max_drop
    expected_losses: dict[str, float] = {}
    if "int8" in targets.precisions:
        calibration, held_out = require_scenes(samples)
        sizes = len(calibration), len(held_out)
        log.info("Calibrating INT8 on %d images, and validating it on %d others.", *sizes)
        graphs = quantise(fp32, calibration, held_out, real, method, max_drop, exact)
        check_layouts(graphs, checks)
        for target, int8 in graphs.items():
            writer.add("int8", target, int8)
            expected_losses[target] = int8.expected_loss
        metric = "agreement" if held_out.truth is None else held_out.task.metric
        record = Calibration(method, *sizes, metric, max_drop)
    manifest = with_excess_losses(writer.finish(model.name, record), max_drop)
    if samples.test is None or len(samples.test) < ENOUGH_TO_VALIDATE:
        manifest = _with_expected_losses(manifest, expected_losses, max_drop)
    for graph in manifest.graphs:
        if graph.why_not_default:
            log.warning(
                "%s. It runs only when its precision is named. For one that is the default, export "
                "with labelled `calibration` scenes that the network has not seen, or raise "
                "`max_drop`.",
                graph.why_not_default,
            )
    if plan.temperature and plan.roles.validation and not plan.roles.unseen:
        log.info(
            "The calibration scenes may have trained the model, so they raise no confidence, and "
            'set no threshold for `keep` or `budget`. If none did, add `trained_on="none"`.'
        )
    return store_manifest(folder, manifest)


def _unseen_rows(samples: Samples, roles: ValidationSplit) -> list[int]:
    """Training images fill up a small validation set for INT8's search, but not for the score."""
    if samples.test is not None or not roles.seen:
        return []
    return [row for row, scene in enumerate(samples.for_report.scenes) if scene not in roles.seen]


def _with_expected_losses(
    manifest: Manifest, by_target: Mapping[str, float], max_drop: float
) -> Manifest:
    """Where no test set could show a loss, the one that is expected of INT8 decides."""

    def marked(graph: Graph) -> Graph:
        loss = by_target.get(graph.target, 0)
        if graph.excess_loss is None and loss > max_drop:
            return replace(graph, excess_loss=loss)
        return graph

    return replace(manifest, graphs=tuple(map(marked, manifest.graphs)))
