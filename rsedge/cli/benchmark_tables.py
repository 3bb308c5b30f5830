"""A benchmark as text. A column in which nothing was measured is left out."""

from collections.abc import Mapping, Sequence

from rsedge.cli.printing import percent, table
from rsedge_runtime.benchmarking.results import Benchmark, BudgetResult, Conditions, Result

Row = Mapping[str, object]


def benchmark_text(result: Benchmark) -> str:
    (height, width, _), rows = result.input_shape, result.results + result.files_to_labels
    stream = f"latency of one file; throughput of a stream of {result.images}"
    sections = {
        "The network alone (latency of a batch)": [_row(row) for row in result.results],
        "On the GPU (by CUDA events, with transfers on)": [_gpu(r) for r in rows if r.gpu],
        f"Files to labels ({stream})": [_row(row) for row in result.files_to_labels],
        "Early exits (the network alone)": [_budget(point) for point in result.budgets or ()],
    }
    for row in rows:
        scope = f"batch {row.batch_size}" if row.scope == "network" else "files to labels"
        sections[f"Under load: {row.precision}, {scope}"] = _timeline(row)
    parts = [f"{result.model} at {height} x {width} on {result.machine}"]
    parts += [f"{title}\n{_table(lines)}" for title, lines in sections.items() if lines]
    if sources := {row.conditions.power_source for row in rows if row.conditions} - {None}:
        parts.append(f"Power is that of {' or '.join(map(str, sources))}, idle draw included.")
    if not result.files_to_labels:
        parts.append("Add --data DATA for the accuracy, and for the speed from files to labels.")
    return "\n\n".join(parts)


def _table(rows: Sequence[Row]) -> str:
    columns = [name for name in rows[0] if any(row[name] is not None for row in rows)]
    cells = [["-" if row[name] is None else row[name] for name in columns] for row in rows]
    return table(columns, cells, text_columns=len({"backend", "precision"} & set(columns)))


def _figure(value: float | None, digits: int = 0) -> str | None:
    return None if value is None else f"{value:.{digits}f}"


def _row(row: Result) -> Row:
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
    }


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


def _gpu(row: Result) -> Row:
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
        "mean GMAC": _figure(point.exits.mean_macs / 1e9, 3),
        "accuracy": percent(point.accuracy),
        "ms/image": _figure(point.ms_per_image, 3),
        "speed-up": _figure(point.speed_up, 2),
    }


def _timeline(row: Result) -> list[Row]:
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
