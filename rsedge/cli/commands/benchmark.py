"""`rsedge benchmark`."""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import click

from rsedge.cli import options
from rsedge.cli.flags import CommaList, TitledCommand
from rsedge.cli.printing import benchmark_text, comparison_text
from rsedge.cli.results import deliver
from rsedge_runtime import RsedgeError, benchmark
from rsedge_runtime.backends.exits import check_limits
from rsedge_runtime.benchmarking import DEFAULT_BATCH_SIZES, DEFAULT_DURATION
from rsedge_runtime.benchmarking.results import Benchmark, Comparison
from rsedge_runtime.bundle import BUNDLE, Bundle
from rsedge_runtime.datasets import Data, files_of


@click.command("benchmark", cls=TitledCommand)
@click.argument("bundle", type=options.PATH)
@click.argument("others", metavar="[BUNDLE]...", type=options.PATH, nargs=-1)
@click.option(
    "--data",
    type=options.PATH,
    metavar="DATA",
    help="Labelled scenes, for the accuracy and the speed from files to labels.",
)
@options.data
@options.rendering
@options.precisions
@click.option(
    "--batch-size",
    "batch_sizes",
    type=CommaList(options.POSITIVE, distinct=True),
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
@click.option(
    "--frame-size",
    type=options.FRAME_SIZE,
    help="Also time the whole way from such a camera frame.  [default: the bundle's]",
)
@options.running
@options.as_json
@options.json_output
@options.overwrite
def command(
    bundle: Path,
    others: tuple[Path, ...],
    as_json: bool,
    output: Path | None,
    overwrite: bool,
    min_accuracy: float | None,
    max_p99_ms: float | None,
    **settings: Any,
) -> None:
    """Measure a bundle's speed, accuracy and memory on this machine, or compare several.

    \b
    Example:
      rsedge benchmark bundle --data run/test.csv -o benchmark.json
      rsedge benchmark bundle --data run/test.csv --precision int8 --min-accuracy 0.9
      rsedge benchmark large small cascade --data run/test.csv --budget auto
    """
    if min_accuracy is not None and settings["data"] is None:
        raise click.UsageError("--min-accuracy needs labelled scenes. Add --data DATA.")
    listing = [settings.pop(name) for name in ("images", "columns", "stack")]
    if settings["data"] is not None:
        settings["data"] = Data.of(settings["data"], *listing)
    elif any(listing):
        raise click.UsageError("--images, --columns and --stack describe --data. Add that.")
    paths = list(dict.fromkeys((bundle, *others)))
    inputs = chain(*map(BUNDLE.own_files, paths), files_of(settings["data"]))
    delivery = as_json, output, overwrite, inputs
    if len(paths) == 1:
        results = {"": deliver(partial(benchmark, *paths, **settings), benchmark_text, *delivery)}
    else:
        compared = deliver(partial(_compare, paths, settings), comparison_text, *delivery)
        results = {f"{name}: ": result for name, result in compared.benchmarks.items()}
    limits = min_accuracy, max_p99_ms
    if misses := [name + x for name, result in results.items() for x in _misses(result, *limits)]:
        raise RsedgeError("The benchmark misses its limits:\n  " + "\n  ".join(misses))


def _compare(paths: list[Path], settings: dict[str, Any]) -> Comparison:
    for opened in map(Bundle.open, paths):  # so that the last can't spoil the others' minutes
        check_limits(opened.manifest, settings["budget"], settings["deadline_ms"])
        for precision in settings["precisions"] or ():
            opened.graph(precision, "cpu")
    return Comparison({str(path): benchmark(path, **settings) for path in paths})


def _misses(result: Benchmark, accuracy: float | None, p99_ms: float | None) -> Iterator[str]:
    # Each test is for being within the limit, which nothing is if the limit is NaN.
    for row in result.rows:
        has_accuracy_limit = accuracy is not None and row.scope != "frame_to_label"
        # Under a deadline, the accuracy depends on the time too.
        if row.disturbed and (p99_ms is not None or (has_accuracy_limit and row.deadline_ms)):
            yield (
                f"{row.title} can't be judged: other work left it {row.processor_share:.0%} of the "
                "processor. Stop that work, or give fewer `threads`."
            )
            continue
        if accuracy is not None and has_accuracy_limit and not (row.accuracy or 0) >= accuracy:
            yield f"{row.title} has an accuracy of {row.accuracy:.4f}, below {accuracy:g}"
        if p99_ms is not None and not row.latency_ms.p99 <= p99_ms:
            yield f"{row.title} has a p99 of {row.latency_ms.p99:.3f} ms, above {p99_ms:g}"
