"""Accuracy against time, over all the benchmarks of a report."""

from collections.abc import Iterator, Mapping, Sequence

from rsedge.report import charts
from rsedge.report.charts import TradeOff
from rsedge.report.markup import Html, note, table
from rsedge.report.tables import comparison_rows, percent
from rsedge_runtime.benchmarking.results import Benchmark, BenchmarkResult


def against_latency(benchmarks: Mapping[str, Benchmark]) -> Iterator[Html]:
    """Of the network alone, at each benchmark's smallest batch."""
    found: list[tuple[TradeOff, int]] = []
    for name, result in benchmarks.items():
        least = min((row.batch_size for row in result.results), default=1)
        for row in result.results:
            if row.batch_size == least and row.accuracy is not None:
                group = f"{name}: {result.model}, {row.backend} on {_device(result)}"
                found.append((_choice(group, result, row, row.latency_ms.p50), least))
    if not found:
        return
    choices = [choice for choice, _ in found]
    best = _best(choices)
    yield from _notes(choices, best)
    yield charts.trade_offs(choices, best)
    rows = [
        [
            choice.group,
            choice.precision,
            batch_size,
            f"{choice.latency_ms:.2f}",
            percent(choice.accuracy),
            choice.images,
            "disturbed" if choice.disturbed else "★" if choice in best else "",
        ]
        for choice, batch_size in sorted(found, key=lambda pair: pair[0].latency_ms)
    ]
    yield table(
        ("", "precision", "batch", "p50 ms", "accuracy", "images", "best"), rows, "wrapping"
    )


def against_throughput(benchmarks: Mapping[str, Benchmark]) -> Iterator[Html]:
    """The mean time of a stream, unlike a median latency, counts a cascade's hard images."""
    streams = {name: result for name, result in benchmarks.items() if result.files_to_labels}
    if len(streams) < 2:
        return
    choices = [
        _choice(name, result, row, 1000 / row.images_per_second)
        for name, result in streams.items()
        for row in result.files_to_labels
    ]
    best = _best(choices)
    yield note("From files to labels.")
    yield from _notes(choices, best)
    yield charts.trade_offs(choices, best, "ms an image, in a stream")
    yield table(*comparison_rows(streams), "wrapping")


def _choice(group: str, result: Benchmark, row: BenchmarkResult, ms: float) -> TradeOff:
    return TradeOff(
        group=group,
        precision=row.precision,
        latency_ms=ms,
        accuracy=row.accuracy or 0,
        images=result.images,
        data_digest=result.data_digest,
        disturbed=row.disturbed,
    )


def _best(choices: Sequence[TradeOff]) -> list[TradeOff]:
    """The Pareto front. A disturbed row may be faster than it seems, so it is never on it."""
    if not _have_one_dataset(choices):
        return []
    unbeaten = (choice for choice in choices if not any(map(choice.beaten_by, choices)))
    return [choice for choice in unbeaten if not choice.disturbed]


def _have_one_dataset(choices: Sequence[TradeOff]) -> bool:
    return all(one.has_data_of(other) for one in choices for other in choices)


def _notes(choices: Sequence[TradeOff], best: Sequence[TradeOff]) -> Iterator[Html]:
    if best:
        yield note("Ringed and starred: nothing else here measured both as fast and as accurate.")
    if not _have_one_dataset(choices):
        yield note("These were measured on different scenes, so none is marked as the best.")
    if any(choice.disturbed for choice in choices):
        yield note(
            "A cross marks a time that other work on the machine disturbed. Measure it again."
        )


def _device(result: Benchmark) -> str:
    machine = result.machine
    board, gpu = machine.jetson and machine.jetson.board, machine.gpu and machine.gpu.name
    return str(board or gpu or machine.cpu)
