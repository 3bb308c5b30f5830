"""A bundle and a benchmark as tables, for the terminal and for the report."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from rsedge_runtime.benchmarking.results import (
    LEAST_PROCESSOR_SHARE,
    Benchmark,
    BenchmarkResult,
    BudgetResult,
    Conditions,
)
from rsedge_runtime.bundle.manifest import Manifest
from rsedge_runtime.inference.evaluation import Evaluation, Robustness

Row = Mapping[str, object]

_PARTS = {
    "test": "test images",
    "held-out": "images that did not calibrate INT8 (too kind if the network trained on them)",
    "generated": "generated tiles; export with calibration scenes to measure accuracy",
}


class Table(NamedTuple):
    header: list[str]
    rows: list[list[object]]


def percent(share: float | None) -> str:
    return "-" if share is None else f"{100 * share:.2f}%"


def class_rows(result: Evaluation) -> Table:
    if result.per_class is None:  # of the first release
        return Table(
            header=["class", "recall"],
            rows=[[name, percent(recall)] for name, recall in result.per_class_accuracy.items()],
        )
    return Table(
        header=["class", "precision", "recall", "F1", "images"],
        rows=[
            [name, percent(each.precision), percent(each.recall), percent(each.f1), each.images]
            for name, each in result.per_class.items()
        ],
    )


def corruption_rows(result: Evaluation) -> Table | None:
    if result.corruptions is None:
        return None
    figures = {"none": Robustness.of(result, "as they are"), **result.corruptions}
    rows: list[Row] = [
        {
            "corruption": name,
            "scenes": each.description,
            "accuracy": percent(each.accuracy),
            "change": f"{100 * (each.accuracy - result.accuracy):+.2f}",
            "mAP": _share(each.mean_average_precision),
            "unknown": _share(each.unknown),
            "wrong, unmarked": _share(each.unmarked_errors),
            "cost": _figure(each.exits.mean_cost, 2) if each.exits else None,
            "missed": _share(each.keep.miss_rate) if each.keep else None,
        }
        for name, each in figures.items()
    ]
    return _measured_columns(rows)


def _share(share: float | None) -> str | None:
    return None if share is None else percent(share)


def reliability_notes(result: Evaluation) -> list[str]:
    """How far its figures and its answers can be relied on."""
    notes = []
    if result.accuracy_interval:
        low, high = result.accuracy_interval
        caveat = " before export calibrates it" if result.backend == "pytorch" else ""
        notes.append(
            f"The accuracy's 95% interval is {percent(low)} to {percent(high)}. "
            f"Macro F1 {percent(result.macro_f1)}, "
            f"calibration error {percent(result.calibration_error)}{caveat}."
        )
    if result.unknown is not None:
        notes.append(f"{percent(result.unknown)} of the images are marked unknown.")
    if kept := result.keep:
        notes.append(
            f"Keeping {', '.join(kept.classes)} misses {kept.missed} of {kept.wanted} "
            f"({percent(kept.miss_rate)}, for a promise of {percent(kept.max_miss)}), and saves "
            f"{percent(kept.saved)} of the downlink."
        )
    return notes


def benchmark_heading(result: Benchmark) -> str:
    height, width, _ = result.input_shape
    return f"{result.model} at {height} x {width} on {result.machine}"


def benchmark_tables(result: Benchmark) -> dict[str, Table]:
    """By title. A column or table in which nothing was measured is left out."""
    frame = " x ".join(map(str, reversed(result.frame_size or ())))
    stream = f"latency of one file; throughput of a stream of {result.images}"
    on_gpu = [row for row in result.rows if row.gpu]
    sections = {
        "The network alone (latency of a batch)": [_row(row) for row in result.results],
        "On the GPU (by CUDA events, with transfers on)": [_gpu(row) for row in on_gpu],
        f"Files to labels ({stream})": [_row(row) for row in result.files_to_labels],
        f"A frame of {frame} to its label": [_row(row) for row in result.frame_to_label or ()],
        "Early exits (the network alone)": [_budget(point) for point in result.budgets or ()],
    }
    for row in result.rows:
        sections[f"Under load: {row.title}"] = _timeline(row)
    return {title: _measured_columns(rows) for title, rows in sections.items() if rows}


def comparison_rows(benchmarks: Mapping[str, Benchmark]) -> Table:
    """A row for each bundle and precision: from files to labels if there was data."""
    rows: list[Row] = []
    for name, result in benchmarks.items():
        shown = result.files_to_labels or result.results
        for precision in dict.fromkeys(row.precision for row in shown):
            own = [row for row in shown if row.precision == precision]
            frames = [row for row in result.frame_to_label or () if row.precision == precision]
            least = min(own, key=lambda row: row.batch_size)
            size = (result.graph_bytes or {}).get(precision)
            rows.append(
                {
                    "bundle": name,
                    "backend": least.backend,
                    "precision": precision,
                    "budget": _figure(least.budget, 2),
                    "MB": None if size is None else _figure(size / 1e6, 1),
                    "accuracy": None if least.accuracy is None else percent(least.accuracy),
                    "p50 ms": _figure(least.latency_ms.p50, 2),
                    "p99 ms": _figure(least.latency_ms.p99, 2),
                    "images/s": _figure(max(row.images_per_second for row in own)),
                    "frame p50 ms": _figure(frames[0].latency_ms.p50, 2) if frames else None,
                    "disturbed": _disturbance([row.processor_share for row in own + frames]),
                }
            )
    return _measured_columns(rows)


def power_note(result: Benchmark) -> str | None:
    conditions = [row.conditions for row in result.rows if row.conditions]
    sources = sorted({each.power_source for each in conditions if each.power_source})
    if not sources:
        return None
    return f"Power is that of {' or '.join(sources)}, idle draw included."


def _measured_columns(rows: Sequence[Row]) -> Table:
    columns = [name for name in rows[0] if any(row[name] is not None for row in rows)]
    cells = [["-" if row[name] is None else row[name] for name in columns] for row in rows]
    return Table(header=columns, rows=cells)


def _figure(value: float | None, digits: int = 0) -> str | None:
    return None if value is None else f"{value:.{digits}f}"


def _row(row: BenchmarkResult) -> Row:
    return {
        "backend": row.backend,
        "precision": row.precision,
        "batch": row.batch_size,
        "p50 ms": _figure(row.latency_ms.p50, 2),
        "p90 ms": _figure(row.latency_ms.p90, 2),
        "p99 ms": _figure(row.latency_ms.p99, 2),
        "images/s": _figure(row.images_per_second),
        "accuracy": None if row.accuracy is None else percent(row.accuracy),
        "mean cost": _figure(row.exits.mean_cost if row.exits else None, 3),
        "load ms": _figure(row.load_ms),
        "peak MB": _figure(row.peak_memory_mb),
        **_conditions(row.conditions),
        "disturbed": _disturbance([row.processor_share]),
    }


def _disturbance(processor_shares: Sequence[float | None]) -> str | None:
    least = min((share for share in processor_shares if share is not None), default=1)
    return f"got {least:.0%} of the processor" if least < LEAST_PROCESSOR_SHARE else None


def _conditions(measured: Conditions | None) -> Row:
    measured = measured or Conditions()
    return {
        "W": _figure(measured.power_w, 1),
        "mJ/image": _figure(measured.energy_mj_per_image, 2),
        "°C": _figure(measured.temperature_c),
        "GPU MHz": _figure(measured.gpu_clock_mhz),
        "GPU MB": _figure(measured.gpu_memory_mb),
        "board MB": _figure(measured.shared_memory_mb),
        "throttled by": ", ".join(measured.throttled_by or ()) or None,
    }


def _gpu(row: BenchmarkResult) -> Row:
    assert row.gpu is not None
    return {
        "precision": row.precision,
        "batch": row.batch_size,
        "compute p50 ms": _figure(row.gpu.compute_ms.p50, 3),
        "compute p99 ms": _figure(row.gpu.compute_ms.p99, 3),
        "with transfers p50 ms": _figure(row.gpu.with_transfers_ms.p50, 3),
        "CUDA graph": "yes" if row.gpu.cuda_graph else "no",
        "DLA core": row.gpu.dla_core,
    }


def _budget(point: BudgetResult) -> Row:
    return {
        "precision": point.precision,
        "budget": _figure(point.budget, 2),
        "mean cost": _figure(point.exits.mean_cost, 3),
        "mean MMAC": _figure(point.exits.mean_macs / 1e6, 1),
        "accuracy": percent(point.accuracy),
        "ms/image": _figure(point.ms_per_image, 3),
        "speed-up": _figure(point.speed_up, 2),
        "disturbed": _disturbance([point.processor_share]),
    }


def _timeline(row: BenchmarkResult) -> list[Row]:
    windows = row.timeline or ()
    return [
        {
            "until s": _figure(window.until_s),
            "images/s": _figure(window.images_per_second),
            "of the start": f"{window.images_per_second / windows[0].images_per_second:.0%}",
            **_conditions(window.conditions),
        }
        for window in windows
    ]


def graph_rows(manifest: Manifest) -> Table:
    source = manifest.verification
    has_map = source.source_mean_average_precision is not None
    rows: list[Row] = [
        {
            "graph": "source",
            "MB": "-",
            "kept in float": "all",
            "agreement": "-",
            "accuracy": percent(source.source_accuracy),
            "mAP": percent(source.source_mean_average_precision) if has_map else None,
        }
    ]
    for graph in manifest.graphs:
        rows.append(
            {
                "graph": graph.name,
                "MB": f"{graph.size / 1e6:.2f}",
                "kept in float": "all" if graph.precision == "fp32" else len(graph.float_layers),
                "agreement": percent(graph.agreement),
                "accuracy": percent(graph.accuracy),
                "mAP": percent(graph.mean_average_precision) if has_map else None,
            }
        )
    return _measured_columns(rows)


def _default_budgets(manifest: Manifest) -> str:
    graphs = [graph for graph in manifest.graphs if graph.default_budget]
    if all(graph.default_budget == graph.auto_budget for graph in graphs):
        return "that one" if graphs else ""
    return ", ".join(f"{graph.default_budget:.2f} in {graph.name}" for graph in graphs)


def graph_note(manifest: Manifest) -> str:
    measured = manifest.verification
    lines = [
        f"Measured on the CPU, on {measured.images} {_PARTS[measured.part]}.",
        "fp32 is compared with the source, and the others with fp32.",
    ]
    budgets = [f"{x.auto_budget:.2f} in {x.name}" for x in manifest.graphs if x.auto_budget]
    if budgets:
        lines.append(f"These are at full depth. The budget auto is {', '.join(budgets)}.")
    if default := _default_budgets(manifest):
        lines.append(f"Unless it is given a `budget`, it runs at {default}.")
    for graph in manifest.graphs:
        if graph.why_not_default:
            lines.append(f"{graph.why_not_default}, so it runs only when its precision is named.")
    if manifest.validation and (uses := _validation_uses(manifest)):
        lines.append(f"{manifest.validation.images} validation images {uses}.")
    if manifest.no_unknown:
        lines.append(f"It can't tell unknown scenes: {manifest.no_unknown}")
    return "\n".join(lines)


def _validation_uses(manifest: Manifest) -> str:
    """What the validation images did, if anything, as the rest of a sentence."""
    uses = []
    if any(graph.temperatures for graph in manifest.graphs):
        uses.append("calibrated the confidence")
    if manifest.label_thresholds:
        uses.append("set each label's threshold")
    if manifest.tells_unknown:
        uses.append("set the threshold for unknown scenes")
    if len(uses) < 2:
        return "".join(uses)
    return f"{', '.join(uses[:-1])} and {uses[-1]}"
