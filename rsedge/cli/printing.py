"""Tables and figures as the commands print them."""

from collections.abc import Iterable, Sequence

from rsedge.cli.messages import in_flags
from rsedge.report.tables import (
    benchmark_heading,
    benchmark_tables,
    comparison_rows,
    graph_note,
    graph_rows,
    power_note,
)
from rsedge_runtime.backends.base import Engine
from rsedge_runtime.benchmarking.results import Benchmark, Comparison
from rsedge_runtime.bundle.manifest import Manifest
from rsedge_runtime.imagery.fonts import one_line
from rsedge_runtime.inference.evaluation import ExitUse


def table(header: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1) -> str:
    """The first `text_columns` are aligned left, and the rest, being numbers, right."""
    lines = [[one_line(str(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if index < text_columns else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(line, widths, strict=True))
        ).rstrip()
        for line in lines
    )


def graph_table(manifest: Manifest) -> str:
    header, rows = graph_rows(manifest)
    return f"{table(header, rows)}\n{in_flags(graph_note(manifest))}"


def benchmark_text(result: Benchmark) -> str:
    parts = [benchmark_heading(result)]
    for title, (header, rows) in benchmark_tables(result).items():
        text_columns = len({"backend", "precision"} & set(header))
        parts.append(f"{title}\n{table(header, rows, text_columns)}")
    if power := power_note(result):
        parts.append(power)
    if not result.files_to_labels:
        parts.append("Add --data DATA for the accuracy, and for the speed from files to labels.")
    return "\n\n".join(parts)


def comparison_text(result: Comparison) -> str:
    machines = dict.fromkeys(str(each.machine) for each in result.benchmarks.values())
    header, rows = comparison_rows(result.benchmarks)
    if any(each.files_to_labels for each in result.benchmarks.values()):
        note = "From files to labels: the latency of one file, and the throughput of a stream."
    else:
        note = (
            "The network alone: the latency of the least batch, and the best throughput. "
            "Add --data DATA for the accuracy."
        )
    return f"On {'; '.join(machines)}\n\n{table(header, rows, text_columns=3)}\n\n{note}"


def engine_table(engines: Sequence[Engine]) -> str:
    rows = [
        (str(file), "built" if engine.rebuilt else "up to date", engine.max_batch)
        for engine in engines
        for file in engine.files
    ]
    return table(("engine", "checked and", "max batch"), rows, text_columns=2)


def exit_use(exits: ExitUse) -> str:
    return (
        f"Images leaving at each exit: {', '.join(map(str, exits.images))}. Mean cost: "
        f"{exits.mean_macs / 1e6:.1f} MMAC, {exits.mean_cost:.3f} of full depth."
    )
