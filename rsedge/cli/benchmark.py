"""`rsedge benchmark`."""

from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click

from rsedge.cli import options
from rsedge.cli.printing import percent, table
from rsedge_runtime import benchmark, records
from rsedge_runtime.benchmarking import DEFAULT_BATCH_SIZES, DEFAULT_DURATION
from rsedge_runtime.benchmarking.results import Benchmark, Result
from rsedge_runtime.evaluation import RESULT_FORMAT_VERSION
from rsedge_runtime.outputs import new_file


@click.command("benchmark")
@click.argument("bundle", type=options.PATH)
@click.option(
    "--data",
    type=options.PATH,
    metavar="DATA",
    help="Labelled scenes, for the accuracy and the speed from files to labels.",
)
@click.option(
    "--precision",
    "precisions",
    type=options.CommaList(options.PRECISION),
    help="[default: all in the bundle]",
)
@click.option(
    "--batch-size",
    "batch_sizes",
    type=options.CommaList(options.POSITIVE),
    default=",".join(map(str, DEFAULT_BATCH_SIZES)),
    show_default=True,
)
@click.option(
    "--duration",
    type=click.FloatRange(0, min_open=True),
    default=DEFAULT_DURATION,
    show_default=True,
    metavar="SECONDS",
    help="How long to time each row.",
)
@options.backend
@options.threads
@options.as_json
@click.option("-o", "--output", type=options.PATH, metavar="FILE", help="Also write the JSON here.")
@options.overwrite
def command(
    bundle: Path, as_json: bool, output: Path | None, overwrite: bool, **settings: Any
) -> None:
    """Measure a bundle's speed, accuracy and memory on this machine.

    \b
    Example:
      rsedge benchmark bundle --data run/test.csv -o benchmark.json
    """
    with new_file(output, overwrite) if output else nullcontext() as staging:
        result = benchmark(bundle, **settings)
        document = records.dumps(result, RESULT_FORMAT_VERSION)
        click.echo(document if as_json else _text(result))
        if staging is not None:
            staging.write_text(document + "\n", encoding="utf-8")


def _text(result: Benchmark) -> str:
    height, width, _ = result.input_shape
    sections = [
        f"{result.model} at {height} x {width} on {result.machine}",
        f"The network alone (latency of a batch)\n{_table(result.results)}",
        f"Files to labels (latency of one file; throughput of a stream of {result.images})\n"
        + _table(result.files_to_labels)
        if result.files_to_labels
        else "Add --data DATA for the accuracy, and for the speed from files to labels.",
    ]
    return "\n\n".join(sections)


def _table(results: Sequence[Result]) -> str:
    rows = [
        {
            "backend": row.backend,
            "precision": row.precision,
            "batch": row.batch_size,
            "p50 ms": f"{row.latency_ms.p50:.2f}",
            "p90 ms": f"{row.latency_ms.p90:.2f}",
            "p99 ms": f"{row.latency_ms.p99:.2f}",
            "images/s": f"{row.images_per_second:.0f}",
            "accuracy": percent(row.accuracy),
            "load ms": f"{row.load_ms:.0f}",
            "peak MB": "-" if row.peak_memory_mb is None else f"{row.peak_memory_mb:.0f}",
        }
        for row in results
    ]
    return table(list(rows[0]), [list(row.values()) for row in rows], text_columns=2)
