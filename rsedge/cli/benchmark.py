"""`rsedge benchmark`."""

from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click

from rsedge.cli import options
from rsedge.cli.benchmark_tables import benchmark_text
from rsedge_runtime import benchmark, records
from rsedge_runtime.benchmarking import DEFAULT_BATCH_SIZES, DEFAULT_DURATION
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
@options.precisions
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
    help="How long to hold the load for each row. From 5 on, throttling is shown.",
)
@options.running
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
        click.echo(document if as_json else benchmark_text(result))
        if staging is not None:
            staging.write_text(document + "\n", encoding="utf-8")
