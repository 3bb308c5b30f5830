"""Speed, accuracy and memory of a bundle on this machine."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from .. import arguments
from ..backends.base import Backend, EngineRequest, RunOptions
from ..backends.engines import build_engines
from ..backends.exits import check_limits
from ..backends.selection import announce, runnable_precisions, summarise, usable_backends
from ..bundle import Bundle
from ..bundle.manifest import PRECISIONS
from ..datasets import Data, evaluation_set
from ..datasets.sampling import balanced_order
from ..errors import BackendError, RsedgeError
from ..imagery.preprocessing import with_reading
from ..imagery.transforms.frames import frame_size_for
from ..options import ReadOptions
from ..progress import track
from .budgets import measure_budgets
from .isolation import in_fresh_process
from .measure import Case, measure
from .results import Benchmark
from .scenes import data_digest

DEFAULT_BATCH_SIZES = (1, 8, 32)
DEFAULT_DURATION = 2.0


def benchmark(
    bundle: str | os.PathLike[str],
    data: str | os.PathLike[str] | None = None,
    *,
    backend: str = "auto",
    precisions: Sequence[str] | None = None,
    batch_sizes: Sequence[int] = DEFAULT_BATCH_SIZES,
    threads: int | None = None,
    duration: float = DEFAULT_DURATION,
    budget: float | Literal["auto"] | None = None,
    deadline_ms: float | None = None,
    dla_core: int | None = None,
    cuda_graph: bool = True,
    device: int | None = None,
    images: str | os.PathLike[str] | None = None,
    columns: Sequence[str] | None = None,
    nodata: float | None = None,
    scaled: bool | None = None,
    stack: bool = False,
    frame_size: Sequence[int] | None = None,
    bands: Sequence[int] | None = None,
    value_range: Sequence[float] | None = None,
) -> Benchmark:
    """Time each precision at each batch size, as `rsedge benchmark` does.

    Each row is measured in a fresh process, its accuracy too.

    Args:
        bundle: The folder that export wrote.
        data: Labelled scenes. They add the accuracy, the speed from files to labels and, for a
            model with early exits, what each budget gives.
        backend: As in `Classifier`.
        precisions: Some of "fp32", "fp16" and "int8". By default, all that the backend can run.
        batch_sizes: A row for each.
        threads: How many cores to use. None or 0 is all.
        duration: The seconds for which each row's load is held.
        budget: As in `Classifier`. It needs `data`.
        deadline_ms: As in `Classifier`.
        dla_core: As in `Classifier`.
        cuda_graph: As in `Classifier`.
        device: As in `Classifier`. The sensors are that GPU's too.
        images: As in `Classifier.evaluate`.
        columns: As in `Classifier.evaluate`.
        nodata: As in `Classifier`.
        scaled: As in `Classifier`.
        stack: Each scene of `data` is a folder of its bands.
        frame_size: The height and width of a camera frame, from which the whole way to its label
            is timed too. By default, the one that the bundle was exported for, if any.
        bands: As in `Classifier`, for the images of `data`.
        value_range: As in `Classifier`, for the images of `data`.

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
    if not (sizes := arguments.several("batch_sizes", batch_sizes, arguments.integer)):
        raise RsedgeError("`batch_sizes` is empty. Give sizes of 1 or more.")
    duration = arguments.positive("duration", duration)
    cores = arguments.optional(arguments.integer, "threads", threads, 0) or None
    options = RunOptions.of(cores, budget, deadline_ms, dla_core, cuda_graph, device)
    opened = Bundle.open(bundle)
    manifest = opened.manifest
    check_limits(manifest, budget, deadline_ms)
    if budget not in (None, 1) and data is None:
        raise RsedgeError("The time at a budget depends on the scenes. Add `data=DATA`.")
    task, classes = opened.task, manifest.classes
    source = None if data is None else Data.of(data, images, columns, stack)
    scenes = () if source is None else balanced_order(evaluation_set(task.read(source, classes)))
    model = with_reading(manifest.preprocessing, nodata, scaled)
    rendering = ReadOptions(bands=bands, value_range=value_range)
    if rendering.renders and data is None:
        raise RsedgeError("`bands` and `value_range` say how to read the scenes. Add `data=DATA`.")
    frame = frame_size_for(model, manifest.frame_size if frame_size is None else frame_size)
    task.truth(scenes, classes)  # an unknown class is refused before any timing
    kind = _choose_backend(backend, opened, options)
    chosen = runnable_precisions(kind, opened, options, precisions)
    # Now, or the first row's load time would be a build's.
    build_engines(kind, opened, chosen, options, EngineRequest())

    ordered = sorted(chosen, key=PRECISIONS.index) if precisions is None else chosen
    plain = [
        Case(opened, kind.name, each, options, duration, scenes, model, rendering)
        for each in ordered
    ]
    cases = []
    for case in plain:
        cases += [replace(case, from_files=True)] if scenes else []
        cases += [replace(case, batch_size=size) for size in sizes]
        cases += [replace(case, frame_size=frame)] if frame else []
    rows = [in_fresh_process(measure, case) for case in track(cases, "Timing", len(cases), "case")]
    swept = plain if scenes and manifest.graphs[0].operating_points else []
    curves = [
        in_fresh_process(measure_budgets, c) for c in track(swept, "Budgets", len(swept), "case")
    ]

    return Benchmark(
        model=manifest.model,
        input_shape=manifest.preprocessing.shape,
        images=len(scenes),
        machine=kind.machine(options.device),
        results=tuple(row for row in rows if row.scope == "network"),
        files_to_labels=tuple(row for row in rows if row.scope == "files_to_labels"),
        budgets=tuple(point for curve in curves for point in curve) or None,
        frame_size=frame,
        frame_to_label=tuple(row for row in rows if row.scope == "frame_to_label") or None,
        graph_bytes={each: opened.graph(each, kind.int8_target()).size for each in ordered},
        data_digest=data_digest(scenes) if scenes else None,
    )


def _choose_backend(name: str, bundle: Bundle, options: RunOptions) -> type[Backend]:
    failures: dict[str, BackendError] = {}
    if (kind := next(usable_backends(name, bundle, options, failures), None)) is None:
        raise summarise(failures)
    if name == "auto":
        announce(kind.name, failures)
    return kind
