"""A bundle and a benchmark as tables, for the terminal and for the report."""

from collections.abc import Mapping, Sequence

from rsedge_runtime.benchmarking.results import (
    LEAST_PROCESSOR_SHARE,
    Benchmark,
    BenchmarkResult,
    BudgetResult,
    Conditions,
)
from rsedge_runtime.bundle.manifest import Manifest
from rsedge_runtime.inference.evaluation import Evaluation

Row = Mapping[str, object]
Table = tuple[list[str], list[list[object]]]  # the header, and the rows

SUBSET_ACCURACY = "The accuracy counts the images that get exactly their classes."
_PARTS = {
    "test": "test images",
    "held-out": "images that did not calibrate INT8 (too kind if the network trained on them)",
    "generated": "generated tiles; export with calibration scenes to measure accuracy",
}


def percent(share: float | None) -> str:
    return "-" if share is None else f"{100 * share:.2f}%"


def class_rows(result: Evaluation) -> Table:
    if result.per_class is None:  # of the first release
        return ["class", "recall"], [[k, percent(x)] for k, x in result.per_class_accuracy.items()]
    return ["class", "precision", "recall", "F1", "images"], [
        [name, *map(percent, (x.precision, x.recall, x.f1)), x.images]
        for name, x in result.per_class.items()
    ]


def trust_notes(result: Evaluation) -> list[str]:
    """How far its figures and its answers can be relied on."""
    notes = []
    if interval := result.accuracy_interval:
        notes.append(
            f"The accuracy's 95% interval is {' to '.join(map(percent, interval))}. "
            f"Macro F1 {percent(result.macro_f1)}, "
            f"calibration error {percent(result.calibration_error)}"
            + (" before export calibrates it." if result.backend == "pytorch" else ".")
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


def benchmark_tables(result: Benchmark) -> dict[str, Table]:
    """By title. A column or table in which nothing was measured is left out."""
    rows, frame = result.rows, " x ".join(map(str, reversed(result.frame_size or ())))
    stream = f"latency of one file; throughput of a stream of {result.images}"
    sections = {
        "The network alone (latency of a batch)": [_row(row) for row in result.results],
        "On the GPU (by CUDA events, with transfers on)": [_gpu(r) for r in rows if r.gpu],
        f"Files to labels ({stream})": [_row(row) for row in result.files_to_labels],
        f"A frame of {frame} to its label": [_row(row) for row in result.frame_to_label or ()],
        "Early exits (the network alone)": [_budget(point) for point in result.budgets or ()],
        **{f"Under load: {row.title}": _timeline(row) for row in rows},
    }
    return {title: _measured(lines) for title, lines in sections.items() if lines}


def comparison_rows(benchmarks: Mapping[str, Benchmark]) -> Table:
    """A row for each bundle and precision: from files to labels if there was data."""
    rows: list[Row] = []
    for name, result in benchmarks.items():
        shown = result.files_to_labels or result.results
        for precision in dict.fromkeys(row.precision for row in shown):
            own = [row for row in shown if row.precision == precision]
            least, size = min(own, key=lambda x: x.batch_size), (result.graph_bytes or {})
            frames = [x for x in result.frame_to_label or () if x.precision == precision]
            rows.append(
                {
                    "bundle": name,
                    "backend": least.backend,
                    "precision": precision,
                    "budget": _figure(least.budget, 2),
                    "MB": _figure(size[precision] / 1e6, 1) if precision in size else None,
                    "accuracy": None if least.accuracy is None else percent(least.accuracy),
                    "p50 ms": _figure(least.latency_ms.p50, 2),
                    "p99 ms": _figure(least.latency_ms.p99, 2),
                    "images/s": _figure(max(row.images_per_second for row in own)),
                    "frame p50 ms": _figure(frames[0].latency_ms.p50, 2) if frames else None,
                    **_disturbance(*(row.processor_share for row in own + frames)),
                }
            )
    return _measured(rows)


def power_note(result: Benchmark) -> str | None:
    rows = result.rows
    sources = {row.conditions.power_source for row in rows if row.conditions} - {None}
    return (
        f"Power is that of {' or '.join(map(str, sources))}, idle draw included."
        if sources
        else None
    )


def _measured(rows: Sequence[Row]) -> Table:
    columns = [name for name in rows[0] if any(row[name] is not None for row in rows)]
    return columns, [["-" if row[name] is None else row[name] for name in columns] for row in rows]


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
        **_disturbance(row.processor_share),
    }


def _disturbance(*shares: float | None) -> Row:
    least = min((share for share in shares if share is not None), default=1)
    is_disturbed = least < LEAST_PROCESSOR_SHARE
    return {"disturbed": f"got {least:.0%} of the processor" if is_disturbed else None}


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
        **_disturbance(point.processor_share),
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
    measured = [(source.source_accuracy, source.source_mean_average_precision)]
    rows: list[list[object]] = [["source", "-", "all", "-"]]
    for graph in manifest.graphs:
        in_float = len(graph.float_layers) if graph.precision != "fp32" else "all"
        rows.append([graph.name, f"{graph.size / 1e6:.2f}", in_float, percent(graph.agreement)])
        measured.append((graph.accuracy, graph.mean_average_precision))
    figures = ["accuracy"] if source.source_mean_average_precision is None else ["accuracy", "mAP"]
    for row, shares in zip(rows, measured, strict=True):
        row += map(percent, shares[: len(figures)])
    return ["graph", "MB", "kept in float", "agreement", *figures], rows


def graph_note(manifest: Manifest) -> str:
    measured = manifest.verification
    budgets = [f"{x.auto_budget:.2f} in {x.name}" for x in manifest.graphs if x.auto_budget]
    auto = f"\nThese are at full depth. The budget auto is {', '.join(budgets)}." * bool(budgets)
    passed_over = [
        f"\n{graph.why_not_default}, so it runs only when its precision is named."
        for graph in manifest.graphs
        if graph.why_not_default
    ]
    return (
        f"Measured on the CPU, on {measured.images} {_PARTS[measured.part]}.\n"
        f"fp32 is compared with the source, and the others with fp32.{auto}"
        + "".join(passed_over)
        + _validation_note(manifest)
    )


def _validation_note(manifest: Manifest) -> str:
    uses = {
        "calibrated the confidence": any(graph.temperatures for graph in manifest.graphs),
        "set each label's threshold": manifest.label_thresholds,
        "set the threshold for unknown scenes": manifest.tells_unknown,
    }
    note = f"\nIt can't tell unknown scenes: {manifest.no_unknown}" * bool(manifest.no_unknown)
    if manifest.validation and (done := list(filter(uses.get, uses))):
        said = " and ".join(filter(None, (", ".join(done[:-1]), done[-1])))
        note = f"\n{manifest.validation.images} validation images {said}.{note}"
    return note
