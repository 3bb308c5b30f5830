"""What the commands print: a result as text or JSON on stdout, and as JSON in a file."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import click

from rsedge.cli.messages import in_flags
from rsedge.report.tables import (
    benchmark_heading,
    benchmark_tables,
    class_rows,
    comparison_rows,
    corruption_rows,
    graph_note,
    graph_rows,
    percent,
    power_note,
    reliability_notes,
)
from rsedge_runtime.backends.base import Engine
from rsedge_runtime.benchmarking.results import Benchmark, Comparison
from rsedge_runtime.bundle.manifest import Manifest
from rsedge_runtime.imagery.fonts import one_line
from rsedge_runtime.inference.evaluation import RESULT_FORMAT_VERSION, Evaluation, ExitUse
from rsedge_runtime.storage import records
from rsedge_runtime.storage.outputs.files import new_text
from rsedge_runtime.storage.outputs.naming import require_format
from rsedge_runtime.storage.outputs.staging import Inputs
from rsedge_runtime.tasks import TASKS

Result = TypeVar("Result")


@dataclass(frozen=True, kw_only=True)
class Destination:
    """Where a command's result goes."""

    as_json: bool  # on stdout
    file: Path | None
    overwrite: bool
    inputs: Inputs  # which the file may not replace

    def deliver(self, measure: Callable[[], Result], as_text: Callable[[Result], str]) -> Result:
        """The file is checked before the work, and written before a closed pipe can stop it."""
        if self.file is not None:
            require_format(self.file, ("json",), "the result is JSON")
        writing = new_text(self.file, self.overwrite, self.inputs) if self.file else nullcontext()
        with writing as file:
            result = measure()
            if file is not None:
                file.write(as_document(result) + "\n")
        click.echo(as_document(result) if self.as_json else as_text(result))
        return result


def as_document(result: object) -> str:
    return records.dumps(result, RESULT_FORMAT_VERSION)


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
    """An engine's times are those of all its files together."""
    rows = []
    for engine in engines:
        state = "built" if engine.rebuilt else "up to date"
        times = ("", "")
        if speed := engine.speed:
            times = (f"{speed.single_ms:.3f}", f"{speed.batched_ms:.3f}")
        first, *others = engine.files
        rows.append((str(first), state, engine.max_batch, *times))
        rows += [(str(file), state, engine.max_batch, "", "") for file in others]
    header = ("engine", "checked and", "max batch", "ms for one image", "ms each in a batch")
    return table(header, rows, text_columns=2)


def evaluation_text(result: Evaluation) -> str:
    header, rows = class_rows(result)
    lines = [
        *_confusion_matrix(result),
        table(header, rows),
        *TASKS[result.task].accuracy_notes,
        *reliability_notes(result),
        _accuracy_summary(result),
    ]
    if result.exits:
        lines.append(_exit_use(result.exits))
    if corrupted := corruption_rows(result):
        lines += ["", table(*corrupted, text_columns=2)]
    return "\n".join(lines)


def _confusion_matrix(result: Evaluation) -> list[str]:
    """With its legend, and a blank line after it. A task that has no matrix gives nothing."""
    if not result.confusion:
        return []
    numbers = [str(number) for number in range(1, len(result.classes) + 1)]
    rows = []
    for number, name, counts in zip(numbers, result.classes, result.confusion, strict=True):
        cells = [count or "." for count in counts]
        rows.append([number, name, percent(result.per_class_accuracy[name]), *cells])
    return [
        "Rows are the true classes, and numbered columns the predicted ones.",
        table(["", "class", "accuracy", *numbers], rows, text_columns=2),
        "",
    ]


def _accuracy_summary(result: Evaluation) -> str:
    figures = [f"Accuracy {percent(result.accuracy)}", f"top-5 {percent(result.top5_accuracy)}"]
    if result.mean_average_precision is not None:
        figures.append(f"mAP {percent(result.mean_average_precision)}")
    figures.append(f"on {result.images} images ({result.backend}, {result.precision}).")
    return ", ".join(figures)


def _exit_use(exits: ExitUse) -> str:
    return (
        f"Images leaving at each exit: {', '.join(map(str, exits.images))}. Mean cost: "
        f"{exits.mean_macs / 1e6:.1f} MMAC, {exits.mean_cost:.3f} of full depth."
    )
