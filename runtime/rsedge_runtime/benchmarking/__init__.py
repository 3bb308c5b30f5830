"""Speed, accuracy and memory of a bundle on this machine."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from .. import arguments
from ..backends.selection import choose_backend, graph_for, machine_of, runnable_precisions
from ..bundle import Bundle
from ..bundle.manifest import PRECISIONS
from ..datasets import Data, Scenes, evaluation_set
from ..datasets.sampling import balanced_order
from ..errors import RsedgeError
from ..imagery.preprocessing import with_values
from ..imagery.transforms.frames import frame_size_for
from ..inference.early_exit import check_limits
from ..inference.engines import provide_engines
from ..option_groups import takes
from ..options import DataOptions, EngineOptions, ReadOptions, RunOptions
from ..progress import log, track
from .budgets import measure_budgets
from .case import Case, Score
from .isolation import in_fresh_process
from .measure import measure
from .options import BenchmarkOptions
from .results import Benchmark, BenchmarkResult, BudgetResult, Comparison

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from .._keywords import BenchmarkKeywords


@takes(BenchmarkOptions, RunOptions, DataOptions, ReadOptions, without=["precision"])
def benchmark(
    bundle: str | os.PathLike[str],
    data: str | os.PathLike[str] | None = None,
    *,
    threads: int | None = None,
    **options: "Unpack[BenchmarkKeywords]",
) -> Benchmark:
    """Time each precision at each batch size, as `rsedge benchmark` does.

    Each row is measured in a fresh process. The sensors are those of the GPU that it runs on.

    Args:
        bundle: The folder that export wrote.
        data: Labelled scenes. They add the accuracy, the speed from files to labels and, for a
            model with early exits, what each budget gives. `budget`, `bands` and `value_range`
            need them.
        threads: How many cores to use. None or 0 is all.

    Returns:
        The rows, and the machine that they were measured on.

    Raises:
        BundleError: The bundle is missing or damaged, or lacks a precision.
        BackendError: The backend can't run it.
        RsedgeError: An argument is wrong, an image can't be read, or a row's process dies.

    Example:
        >>> result = benchmark("bundle", precisions=["int8"], batch_sizes=[1], duration=0.05)
        >>> [(row.precision, row.batch_size) for row in result.results]
        [('int8', 1)]
    """
    cores = arguments.optional(arguments.integer, "threads", threads, 0) or None
    return benchmark_bundle(
        bundle,
        None if data is None else Data.at(data, DataOptions.among(options)),
        timing=BenchmarkOptions.among(options),
        running=replace(RunOptions.among(options), threads=cores),
        reading=ReadOptions.among(options),
    )


def benchmark_bundle(
    path: str | os.PathLike[str],
    data: Data | None,
    *,
    timing: BenchmarkOptions,
    running: RunOptions,
    reading: ReadOptions,
) -> Benchmark:
    """As `benchmark`, for a caller that has the option groups."""
    bundle = Bundle.open(path)
    manifest = bundle.manifest
    check_limits(manifest, running.budget, running.deadline_ms)
    if data is None and running.budget not in (None, 1):
        raise RsedgeError("The time at a budget depends on the scenes. Add `data=DATA`.")
    if data is None and running.budget is None and manifest.graphs[0].default_budget:
        log.info("It is timed at full depth. For the time at its own budget, add `data=DATA`.")
        running = replace(running, budget=1)
    if data is None and reading.renders:
        raise RsedgeError("`bands` and `value_range` say how to read the scenes. Add `data=DATA`.")
    scenes = () if data is None else _read_scenes(bundle, data)
    asked_size = manifest.frame_size if timing.frame_size is None else timing.frame_size
    frame_size = frame_size_for(with_values(manifest.preprocessing, reading), asked_size)

    backend = choose_backend(bundle, running)
    precisions = runnable_precisions(backend, bundle, running, timing.precisions)
    # Now, or the first row's load time would be a build's.
    provide_engines(backend, bundle, precisions, running, EngineOptions())
    if timing.precisions is None:
        precisions = sorted(precisions, key=PRECISIONS.index)

    by_precision = [
        Case(
            bundle=bundle,
            scenes=scenes,
            running=replace(running, backend=backend.name, precision=precision),
            reading=reading,
            timing=replace(timing, frame_size=frame_size),
        )
        for precision in precisions
    ]
    cases = [case for each in by_precision for case in _in_each_scope(each)]
    rows = _measure_all(cases)
    has_budgets = scenes and manifest.graphs[0].operating_points
    budgets = _sweep_budgets(by_precision) if has_budgets else None

    return Benchmark(
        model=manifest.model,
        input_shape=manifest.preprocessing.shape,
        images=len(scenes),
        machine=machine_of(backend, running.device),
        results=tuple(row for row in rows if row.scope == "network"),
        files_to_labels=tuple(row for row in rows if row.scope == "files_to_labels"),
        budgets=budgets,
        frame_size=frame_size,
        frame_to_label=tuple(row for row in rows if row.scope == "frame_to_label") or None,
        graph_bytes={each: graph_for(backend, bundle, each).size for each in precisions},
        data_digest=_data_digest(scenes) if scenes else None,
    )


def compare_bundles(
    paths: Sequence[str | os.PathLike[str]],
    data: Data | None,
    *,
    timing: BenchmarkOptions,
    running: RunOptions,
    reading: ReadOptions,
) -> Comparison:
    """All are checked first, so that the last can't spoil the minutes spent on the others."""
    for path in paths:
        bundle = Bundle.open(path)
        check_limits(bundle.manifest, running.budget, running.deadline_ms)
        for precision in timing.precisions or ():
            bundle.require_precision(precision)
    benchmarks = {
        str(path): benchmark_bundle(path, data, timing=timing, running=running, reading=reading)
        for path in paths
    }
    return Comparison(benchmarks=benchmarks)


def _read_scenes(bundle: Bundle, data: Data) -> Scenes:
    classes = bundle.manifest.classes
    scenes = balanced_order(evaluation_set(bundle.task.read(data, classes)))
    bundle.task.truth(scenes, classes)  # an unknown class is refused before any timing
    return scenes


def _in_each_scope(case: Case) -> list[Case]:
    """The rows of one precision."""
    cases = []
    if case.scenes:
        cases.append(replace(case, scope="files_to_labels"))
    for batch_size in case.timing.batch_sizes:
        cases.append(replace(case, scope="network", batch_size=batch_size))
    if case.timing.frame_size:
        cases.append(replace(case, scope="frame_to_label"))
    return cases


def _measure_all(cases: Sequence[Case]) -> list[BenchmarkResult]:
    rows = []
    scores: dict[str | None, Score] = {}  # by precision
    for case in track(cases, "Timing", len(cases), "case"):
        precision = case.running.precision
        row = in_fresh_process(measure, replace(case, stream_score=scores.get(precision)))
        if row.scope == "files_to_labels":
            scores[precision] = Score(accuracy=row.accuracy, exits=row.exits)
        rows.append(row)
    return rows


def _sweep_budgets(cases: Sequence[Case]) -> tuple[BudgetResult, ...] | None:
    points: list[BudgetResult] = []
    for case in track(cases, "Budgets", len(cases), "case"):
        points += in_fresh_process(measure_budgets, case)
    return tuple(points) or None


def _data_digest(scenes: Scenes) -> str:
    """The same on every machine that has these scenes, wherever they lie."""
    names = sorted((scene.path.stem, scene.label or "") for scene in scenes)
    return hashlib.sha256(ascii(names).encode()).hexdigest()[:16]
