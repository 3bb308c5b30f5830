"""What the report shows of a bundle, a benchmark and an evaluation, as data for the templates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import ClassVar

from rsedge.report import charts, tables
from rsedge.report.charts import Chart
from rsedge.report.mistakes import MistakeCard
from rsedge.report.tables import Table, percent
from rsedge.training.metrics import Metrics
from rsedge_runtime.benchmarking.results import Benchmark, BudgetResult
from rsedge_runtime.bundle.manifest import Graph, Manifest
from rsedge_runtime.inference.evaluation import Evaluation
from rsedge_runtime.tasks import TASKS


@dataclass(frozen=True, kw_only=True)
class BundleView:
    template: ClassVar[str] = "bundle.html"

    figures: dict[str, str]
    graphs: Table
    note: str

    @classmethod
    def of(cls, manifest: Manifest) -> "BundleView":
        graph = _shipped_graph(manifest)
        figures = _percentages(
            {
                "accuracy": graph.accuracy,
                "mAP": graph.mean_average_precision,
                "calibration error": graph.calibration_error,
            }
        )
        if figures:
            figures[f"{manifest.verification.part} images"] = f"{manifest.verification.images:,}"
        figures[f"MB in {graph.name}"] = f"{graph.size / 1e6:.1f}"
        figures["classes"] = str(len(manifest.classes))
        return cls(
            figures=figures,
            graphs=tables.graph_rows(manifest),
            note=f"{manifest.model}. {tables.graph_note(manifest)}",
        )


@dataclass(frozen=True, kw_only=True)
class BenchmarkView:
    template: ClassVar[str] = "benchmark.html"

    heading: str
    tables: dict[str, Table]
    power_note: str | None
    early_exit_curves: list[Chart]

    @classmethod
    def of(cls, result: Benchmark) -> "BenchmarkView":
        return cls(
            heading=tables.benchmark_heading(result),
            tables=tables.benchmark_tables(result),
            power_note=tables.power_note(result),
            early_exit_curves=_early_exit_curves(result.budgets) if result.budgets else [],
        )


@dataclass(frozen=True, kw_only=True)
class TrainingView:
    """What a run has beside its evaluation."""

    summary: str
    curves: list[Chart]

    @classmethod
    def of(cls, run: Metrics) -> "TrainingView":
        return cls(summary=_training_summary(run), curves=_training_curves(run))


@dataclass(frozen=True, kw_only=True)
class EvaluationView:
    template: ClassVar[str] = "evaluation.html"

    result: Evaluation
    is_checkpoint: bool
    has_bundle: bool  # whose figures are then the report's headline, and not a checkpoint's
    figures: dict[str, str]
    training: TrainingView | None
    notes: list[str]
    corruptions: Table | None
    classes: Table
    reliability: Chart | None
    mistakes: list[MistakeCard]

    @classmethod
    def of(cls, result: Evaluation, thumbnails: bool, has_bundle: bool) -> "EvaluationView":
        is_checkpoint = result.backend == "pytorch"
        return cls(
            result=result,
            is_checkpoint=is_checkpoint,
            has_bundle=has_bundle,
            figures=_evaluation_figures(result, is_checkpoint),
            training=TrainingView.of(result) if isinstance(result, Metrics) else None,
            notes=[*tables.reliability_notes(result), *TASKS[result.task].accuracy_notes],
            corruptions=tables.corruption_rows(result),
            classes=tables.class_rows(result),
            reliability=charts.reliability(result.reliability) if result.reliability else None,
            mistakes=[MistakeCard.of(mistake, thumbnails) for mistake in result.mistakes],
        )


def _percentages(shares: Mapping[str, float | None]) -> dict[str, str]:
    return {name: percent(share) for name, share in shares.items() if share is not None}


def _shipped_graph(manifest: Manifest) -> Graph:
    """INT8 for the CPU, unless it lost too much; and otherwise the most exact."""
    usable = [graph for graph in manifest.graphs if not graph.why_not_default] or manifest.graphs
    return next((graph for graph in usable if graph.target == "cpu"), usable[0])


def _early_exit_curves(points: Sequence[BudgetResult]) -> list[Chart]:
    """Accuracy against work and against time, with a line for each precision."""
    against_work: charts.Series = {}
    against_time: charts.Series = {}
    for point in points:
        mean_mmacs = point.exits.mean_macs / 1e6
        against_work.setdefault(point.precision, []).append((mean_mmacs, point.accuracy))
        against_time.setdefault(point.precision, []).append((point.ms_per_image, point.accuracy))
    return [
        charts.lines(against_work, "mean MMAC", "accuracy"),
        charts.lines(against_time, "ms an image", "accuracy"),
    ]


def _evaluation_figures(result: Evaluation, is_checkpoint: bool) -> dict[str, str]:
    figures = _percentages(
        {
            "accuracy": result.accuracy,
            "top-5": result.top5_accuracy,
            "mAP": result.mean_average_precision,
            "macro F1": result.macro_f1,
            # A checkpoint's is no figure of a bundle, whose confidence export calibrates.
            "calibration error": None if is_checkpoint else result.calibration_error,
        }
    )
    figures["test images"] = f"{result.images:,}"
    figures["classes"] = str(len(result.classes))
    if isinstance(result, Metrics) and (repeats := result.repeats):
        spread = f"{percent(repeats.mean)} ± {100 * repeats.std:.2f}"
        figures[f"over {len(repeats.seeds)} seeds"] = spread
    return figures


def _training_summary(run: Metrics) -> str:
    settings = run.settings
    images = f"{run.training_images:,} images"
    if run.unlabelled_images:
        images += f" and {run.unlabelled_images:,} unlabelled ones"
    summary = (
        f"{settings.model} at {settings.image_size} px: {len(run.history)} epochs of the "
        f"{settings.recipe} recipe on {images}, on {run.hardware}."
    )
    if settings.teacher:
        summary += f" Its teacher was {PurePath(settings.teacher).name}."
    return summary


def _training_curves(run: Metrics) -> list[Chart]:
    curves: charts.Series = {
        "training loss": [(each.epoch, each.loss) for each in run.history],
        "training accuracy": [(each.epoch, each.accuracy) for each in run.history],
    }
    validation: list[charts.Point] = [
        (each.epoch, each.validation) for each in run.history if each.validation is not None
    ]
    if validation:
        curves[f"validation {TASKS[run.task].metric}"] = validation
    return [charts.lines({name: points}, "epoch", name) for name, points in curves.items()]
