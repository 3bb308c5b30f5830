"""`rsedge benchmark`."""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path

import click

from rsedge.cli import options
from rsedge.cli.flags import CommaList, TitledCommand, flags
from rsedge.cli.output import Destination, benchmark_text, comparison_text
from rsedge_runtime import RsedgeError
from rsedge_runtime.benchmarking import benchmark_bundle, compare_bundles
from rsedge_runtime.benchmarking.options import BenchmarkOptions
from rsedge_runtime.benchmarking.results import BenchmarkResult
from rsedge_runtime.bundle import BUNDLE
from rsedge_runtime.datasets import Data, files_of
from rsedge_runtime.options import DataOptions, ReadOptions, RunOptions

_TIMING_SETTINGS: dict[str, dict[str, object]] = {
    "precisions": {"type": CommaList(options.PRECISION, distinct=True)},
    "batch_sizes": {"type": CommaList(options.POSITIVE, distinct=True)},
    "frame_size": {"type": options.FRAME_SIZE},
}


@click.command("benchmark", cls=TitledCommand)
@click.argument("bundles", metavar="BUNDLE...", type=options.PATH, nargs=-1, required=True)
@click.option(
    "--data",
    type=options.PATH,
    metavar="DATA",
    help="Labelled scenes, for the accuracy and the speed from files to labels.",
)
@click.option(
    "--min-accuracy",
    type=click.FloatRange(0, 1),
    metavar="SHARE",
    help="Exit with 1 if a row is less accurate, as in 0.95.",
)
@click.option(
    "--max-p99-ms",
    type=click.FloatRange(0, min_open=True),
    metavar="MS",
    help="Exit with 1 if a row's p99 latency is higher.",
)
@options.as_json
@options.json_output
@options.overwrite
@flags(BenchmarkOptions, "timing", settings=_TIMING_SETTINGS)
@options.run_flags(without=["precision"])
@flags(DataOptions, "listing")
@flags(ReadOptions, "reading")
def command(
    bundles: tuple[Path, ...],
    data: Path | None,
    min_accuracy: float | None,
    max_p99_ms: float | None,
    as_json: bool,
    output: Path | None,
    overwrite: bool,
    timing: BenchmarkOptions,
    running: RunOptions,
    listing: DataOptions,
    reading: ReadOptions,
) -> None:
    """Measure a bundle's speed, accuracy and memory on this machine, or compare several.

    \b
    Example:
      rsedge benchmark bundle --data run/test.csv -o benchmark.json
      rsedge benchmark bundle --data run/test.csv --precision int8 --min-accuracy 0.9
      rsedge benchmark large small cascade --data run/test.csv --budget auto
    """
    if data is None and min_accuracy is not None:
        raise click.UsageError("--min-accuracy needs labelled scenes. Add --data DATA.")
    if data is None and listing != DataOptions():
        raise click.UsageError("--images, --columns and --stack describe --data. Add that.")
    source = None if data is None else Data.at(data, listing)
    paths = list(dict.fromkeys(bundles))
    destination = Destination(
        as_json=as_json,
        file=output,
        overwrite=overwrite,
        inputs=chain(chain.from_iterable(map(BUNDLE.own_files, paths)), files_of(source)),
    )

    if len(paths) == 1:
        measure = partial(
            benchmark_bundle, paths[0], source, timing=timing, running=running, reading=reading
        )
        by_prefix = {"": destination.deliver(measure, benchmark_text)}
    else:
        compare = partial(
            compare_bundles, paths, source, timing=timing, running=running, reading=reading
        )
        comparison = destination.deliver(compare, comparison_text)
        by_prefix = {f"{name}: ": result for name, result in comparison.benchmarks.items()}

    misses = [
        prefix + miss
        for prefix, result in by_prefix.items()
        for row in result.rows
        for miss in _misses(row, min_accuracy, max_p99_ms)
    ]
    if misses:
        raise RsedgeError("The benchmark misses its limits:\n  " + "\n  ".join(misses))


def _misses(
    row: BenchmarkResult, min_accuracy: float | None, max_p99_ms: float | None
) -> Iterator[str]:
    if row.scope == "frame_to_label":  # which has no accuracy
        min_accuracy = None
    # Under a deadline, the accuracy depends on the time too.
    depends_on_time = max_p99_ms is not None or (min_accuracy is not None and row.deadline_ms)
    if row.disturbed and depends_on_time:
        yield (
            f"{row.title} can't be judged: other work left it {row.processor_share:.0%} of the "
            "processor. Stop that work, or give fewer `threads`."
        )
        return
    # Each test is for being within the limit, which nothing is if the limit is NaN.
    if min_accuracy is not None and not (row.accuracy or 0) >= min_accuracy:
        yield f"{row.title} has an accuracy of {row.accuracy:.4f}, below {min_accuracy:g}"
    if max_p99_ms is not None and not row.latency_ms.p99 <= max_p99_ms:
        yield f"{row.title} has a p99 of {row.latency_ms.p99:.3f} ms, above {max_p99_ms:g}"
