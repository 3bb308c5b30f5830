"""From the FP32 graph to a checked and measured graph in each precision."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from onnx import ModelProto

from rsedge_export.checks.samples import Sample, require_scenes
from rsedge_export.checks.verification import check_fp16, check_fp32, points, tolerance
from rsedge_export.graph.editing import Converted
from rsedge_export.graph.running import observe, run
from rsedge_export.graph.stages import exit_macs, split
from rsedge_export.loading import Reference
from rsedge_export.options import PrecisionOptions
from rsedge_export.precisions.fp16 import fp32_nodes, to_fp16
from rsedge_export.precisions.int8.rules import check_layouts
from rsedge_export.precisions.int8.search import quantise
from rsedge_export.splits import ENOUGH_TO_VALIDATE
from rsedge_runtime import Preprocessing
from rsedge_runtime.bundle import Logits
from rsedge_runtime.bundle.manifest import Calibration, Graph, Verification
from rsedge_runtime.progress import log
from rsedge_runtime.tasks import Task

Networks = Sequence[Sequence[ModelProto]]  # the stages of each; only a cascade has two


@dataclass(frozen=True, kw_only=True)
class ConvertedGraph:
    """A model in one precision and layout."""

    record: Graph  # for the manifest. It gets its files when they are written.
    networks: Networks
    logits: Logits | None = None  # of its last exit, for `ConvertedModel.report`
    needs_exact_kernels: bool = False  # its INT8 weights can overflow the fast ones


@dataclass(frozen=True, kw_only=True)
class GraphSet:
    """A model's graphs in memory, with the highest precision first."""

    name: str
    classes: tuple[str, ...]
    task: Task
    inputs: tuple[Preprocessing, ...]  # of each network
    exit_macs: tuple[int, ...]
    graphs: tuple[ConvertedGraph, ...]


@dataclass(frozen=True, kw_only=True)
class ConvertedModel(GraphSet):
    best: Networks  # in the highest precision there is, also if that is not to be written
    report: Sample  # the images on which the graphs were measured
    verification: Verification
    int8_calibration: Calibration | None


def convert(reference: Reference, options: PrecisionOptions) -> ConvertedModel:
    fp32 = reference.graph
    samples = reference.samples
    checks = samples.for_checks
    fp32_stages = split(fp32, "any", checks)
    check_fp32(fp32_stages, checks, reference.check_logits)
    # The generated tiles count for overflow, but never for INT8's ranges.
    scene_extents = observe(fp32, samples.calibration.pixels) if samples.calibration else {}
    extents = observe(fp32, checks, scene_extents)
    kept_in_fp32 = fp32_nodes(fp32, extents)
    meter = _Meter(reference, options.max_drop)

    graphs = []
    if "fp32" in options.precisions:
        graphs.append(meter.measure("fp32", "any", Converted(fp32), fp32_stages))

    if "fp16" in options.precisions:
        log.info("Converting to FP16.")
        fp16 = to_fp16(fp32, kept_in_fp32)
        check_fp16(fp16, checks, run(fp32, checks))
        converted = Converted(fp16, float_layers=kept_in_fp32, fp32_layers=kept_in_fp32)
        graphs.append(meter.measure("fp16", "any", converted, split(fp16, "any", checks)))

    int8_calibration = None
    if "int8" in options.precisions:
        calibration, held_out = require_scenes(samples)
        log.info(
            "Calibrating INT8 on %d images, and validating it on %d others.",
            len(calibration),
            len(held_out),
        )
        layouts = quantise(
            fp32,
            calibration,
            held_out,
            scene_extents,
            options.calibration_method,
            options.max_drop,
            kept_in_fp32,
        )
        check_layouts(layouts, checks)
        for target, int8 in layouts.items():
            stages = split(int8.model, target, checks)
            graphs.append(meter.measure("int8", target, int8, stages, int8.expected_loss))
        int8_calibration = Calibration(
            method=options.calibration_method,
            images=len(calibration),
            held_out_images=len(held_out),
            judged_by="agreement" if held_out.truth is None else held_out.task.metric,
            max_drop=options.max_drop,
        )

    for graph in graphs:
        if graph.record.why_not_default:
            log.warning(
                "%s. It runs only when its precision is named. For one that is the default, export "
                "with labelled `calibration` scenes that the network has not seen, or raise "
                "`max_drop`.",
                graph.record.why_not_default,
            )
    return ConvertedModel(
        name=reference.name,
        classes=reference.classes,
        task=meter.sample.task,
        inputs=(reference.preprocessing,),
        exit_macs=exit_macs(fp32, extents),
        graphs=tuple(graphs),
        best=[fp32_stages],
        report=meter.sample,
        verification=meter.verification,
        int8_calibration=int8_calibration,
    )


def excess_loss(
    graph: Graph, source: Verification, task: Task, max_drop: float, expected: float = 0
) -> float | None:
    """The points that a graph lost, or else is `expected` to lose, if that is over `max_drop`."""
    if graph.precision == "fp32":  # there is nothing better to run
        return None
    if task.metric == "accuracy":
        before, after = source.source_accuracy, graph.accuracy
    else:
        before, after = source.source_mean_average_precision, graph.mean_average_precision
    measured = 0.0
    if graph.accuracy is None and graph.precision == "int8":
        measured = points(1, graph.agreement)  # any changed answer may be a loss
    elif before is not None and after is not None:
        measured = points(before, after)
    # Among a few validation scenes, one is worth points by chance. The expected loss is steadier.
    is_few = source.part != "test" and source.images < ENOUGH_TO_VALIDATE
    if is_few and measured <= points(1 / max(source.images, 1), 0):
        measured = 0.0
    return next((loss for loss in (measured, expected) if loss > max_drop), None)


class _Meter:
    """Measures graphs on the report sample: FP32 against its source, and the others against it."""

    def __init__(self, reference: Reference, max_drop: float) -> None:
        samples = reference.samples
        self._max_drop = max_drop
        self._has_test_set = samples.test is not None and len(samples.test) >= ENOUGH_TO_VALIDATE
        self.sample = samples.for_report
        self._source = reference.report_logits
        self._fp32 = run(reference.graph, self.sample.pixels, label="fp32")
        if rows := samples.unseen_rows:
            self.sample = self.sample.subset(rows)
            self._source = self._source[:, rows]
            self._fp32 = self._fp32[:, rows]
        self.verification = Verification(
            part=self.sample.part,
            images=len(self.sample),
            source_accuracy=self.sample.accuracy(self._source[-1]),
            source_mean_average_precision=self.sample.mean_average_precision(self._source[-1]),
        )

    def measure(
        self,
        precision: str,
        target: str,
        converted: Converted,
        stages: Sequence[ModelProto],
        expected_loss: float = 0,
    ) -> ConvertedGraph:
        name = precision if target == "any" else f"{precision}-{target}"
        sample = self.sample
        if precision == "fp32":
            logits = self._fp32
            reference = self._source
        else:
            logits = run(stages, sample.pixels, label=name)
            reference = self._fp32
        record = Graph(
            name=name,
            precision=precision,
            target=target,
            stages=(),
            float_layers=converted.float_layers,
            fp32_layers=converted.fp32_layers,
            agreement=sample.agreement(logits[-1], reference[-1]),
            accuracy=sample.accuracy(logits[-1]),
            tolerance=tolerance(logits, self._fp32) if sample.scenes else 0.0,
            operating_points=(),
            mean_average_precision=sample.mean_average_precision(logits[-1]),
            reduced_range=True if target == "cpu" else None,
        )
        # Where no test set could show a loss, the one that is expected of INT8 decides.
        expected = 0 if self._has_test_set else expected_loss
        excess = excess_loss(record, self.verification, sample.task, self._max_drop, expected)
        return ConvertedGraph(
            record=replace(record, excess_loss=excess), networks=[stages], logits=logits[-1]
        )
