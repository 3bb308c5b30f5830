"""Accuracy against time, over all the benchmarks of a report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

from rsedge.report import charts
from rsedge.report.charts import Chart, TradeOff
from rsedge.report.tables import Table, comparison_rows, percent
from rsedge_runtime.benchmarking.results import Benchmark, BenchmarkResult


@dataclass(frozen=True, kw_only=True)
class TradeOffView:
    template: ClassVar[str] = "trade_offs.html"

    is_from_files: bool
    choices: list[TradeOff]
    best: list[TradeOff]
    chart: Chart
    table: Table

    @property
    def has_one_dataset(self) -> bool:
        return _have_one_dataset(self.choices)

    @property
    def has_disturbed(self) -> bool:
        return any(choice.disturbed for choice in self.choices)


def against_latency(benchmarks: Mapping[str, Benchmark]) -> TradeOffView | None:
    """Of the network alone, at each benchmark's smallest batch."""
    choices = []
    for name, result in benchmarks.items():
        least = min((row.batch_size for row in result.results), default=1)
        for row in result.results:
            if row.batch_size == least and row.accuracy is not None:
                group = f"{name}: {result.model}, {row.backend} on {_device(result)}"
                choices.append(_choice(group, result, row, row.latency_ms.p50))
    if not choices:
        return None
    best = _pareto_front(choices)
    return TradeOffView(
        is_from_files=False,
        choices=choices,
        best=best,
        chart=charts.trade_offs(choices, best, "p50 latency (ms)"),
        table=_latency_table(choices, best),
    )


def against_throughput(benchmarks: Mapping[str, Benchmark]) -> TradeOffView | None:
    """The mean time of a stream, unlike a median latency, counts a cascade's hard images."""
    streams = {name: result for name, result in benchmarks.items() if result.files_to_labels}
    if len(streams) < 2:
        return None
    choices = [
        _choice(name, result, row, 1000 / row.images_per_second)
        for name, result in streams.items()
        for row in result.files_to_labels
    ]
    best = _pareto_front(choices)
    return TradeOffView(
        is_from_files=True,
        choices=choices,
        best=best,
        chart=charts.trade_offs(choices, best, "ms an image, in a stream"),
        table=comparison_rows(streams),
    )


def _choice(group: str, result: Benchmark, row: BenchmarkResult, ms: float) -> TradeOff:
    return TradeOff(
        group=group,
        precision=row.precision,
        batch_size=row.batch_size,
        latency_ms=ms,
        accuracy=row.accuracy or 0,
        images=result.images,
        data_digest=result.data_digest,
        disturbed=row.disturbed,
    )


def _latency_table(choices: Sequence[TradeOff], best: Sequence[TradeOff]) -> Table:
    def mark(choice: TradeOff) -> str:
        if choice.disturbed:
            return "disturbed"
        return "★" if choice in best else ""

    return Table(
        header=["", "precision", "batch", "p50 ms", "accuracy", "images", "best"],
        rows=[
            [
                choice.group,
                choice.precision,
                choice.batch_size,
                f"{choice.latency_ms:.2f}",
                percent(choice.accuracy),
                choice.images,
                mark(choice),
            ]
            for choice in sorted(choices, key=lambda choice: choice.latency_ms)
        ],
    )


def _pareto_front(choices: Sequence[TradeOff]) -> list[TradeOff]:
    """A disturbed row may be faster than it seems, so it is never on it."""
    if not _have_one_dataset(choices):
        return []
    unbeaten = (choice for choice in choices if not any(map(choice.beaten_by, choices)))
    return [choice for choice in unbeaten if not choice.disturbed]


def _have_one_dataset(choices: Sequence[TradeOff]) -> bool:
    return all(one.has_data_of(other) for one in choices for other in choices)


def _device(result: Benchmark) -> str:
    machine = result.machine
    if machine.jetson and machine.jetson.board:
        return machine.jetson.board
    if machine.gpu and machine.gpu.name:
        return machine.gpu.name
    return machine.cpu
