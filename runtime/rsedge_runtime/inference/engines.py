"""Building and timing a bundle's engines ahead of their use."""

import os
import statistics
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..backends.base import Backend, DeviceTime, Engine, EngineBuilder, EngineSpeed
from ..backends.selection import engine_backend, gpu_of, graph_for, runnable_precisions
from ..bundle import Bundle
from ..errors import BackendError
from ..option_groups import takes
from ..options import EngineOptions, RunOptions
from ..progress import log
from .session import Batch, Session

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from .._keywords import BuildKeywords


_ONLY_FOR_RUNNING = ("backend", "precision", "threads", "budget", "deadline_ms", "cuda_graph")
# On the device, for each batch size. The first half lets an idle GPU raise its clocks.
_TIMING_SECONDS = 0.5
_LEAST_RUNS = 6  # the first two set the shape and capture the CUDA graph
_MOST_RUNS = 2000


@takes(EngineOptions, RunOptions, without=_ONLY_FOR_RUNNING)
def build(
    bundle: str | os.PathLike[str],
    *,
    precisions: Sequence[str] | None = None,
    **options: "Unpack[BuildKeywords]",
) -> list[Engine]:
    """Build, check and time a TensorRT engine for each precision, as `rsedge build` does.

    A `Classifier` that is given no precision then takes the fastest. An engine that fails stops no
    other: they are all tried, and then the error is raised.

    Args:
        bundle: The folder that export wrote. The engines go into its `engines/`, or into a cache
            if that is read-only.
        precisions: Some of "fp32", "fp16" and "int8". By default, all that the bundle has, but
            for one that lost more than `max_drop` at export.

    Returns:
        The engine of each precision.

    Raises:
        BackendError: TensorRT or a GPU is missing, or an engine fails to build or to pass the
            bundle's check samples.
        BundleError: The bundle is missing or damaged, or lacks a precision.
        RsedgeError: An argument is wrong, or an engine with other options exists.
    """
    running = RunOptions.among(options)
    return build_bundle(Bundle.open(bundle), precisions, running, EngineOptions.among(options))


def build_bundle(
    bundle: Bundle, precisions: Sequence[str] | None, running: RunOptions, building: EngineOptions
) -> list[Engine]:
    """As `build`, for a caller that has the option groups."""
    backend = engine_backend()
    backend.probe()
    gpu = gpu_of(backend, running.device)
    log.info("Building on %s.", gpu.name if gpu else "this machine")
    chosen = runnable_precisions(backend, bundle, running, precisions)
    if precisions is None:
        for precision in bundle.precisions_for(backend.int8_target):
            if why := graph_for(backend, bundle, precision).why_not_default:
                log.info("%s, so it is built only if `precisions` names it.", why)
    running = replace(running, threads=1)
    engines = provide_engines(backend, bundle, chosen, running, building, timed=True)
    if precisions is None and len(chosen) > 1:
        fastest = backend.fastest_first(bundle, running, chosen)[0]
        log.info("With no precision named, this device will run %s.", fastest)
    return engines


def provide_engines(
    backend: Backend,
    bundle: Bundle,
    precisions: Sequence[str],
    running: RunOptions,
    building: EngineOptions,
    timed: bool = False,
) -> list[Engine]:
    """Build those that must be, and check all. Nothing, for a backend that has no engines."""
    if backend.builder is None:
        return []
    graphs = [graph_for(backend, bundle, precision) for precision in precisions]
    loaders = {x.precision: backend.builder.plan(bundle, x, running, building) for x in graphs}
    engines = []
    failures = {}
    for precision, load in loaders.items():
        try:
            with closing(Session(backend, bundle, precision, running, load)) as session:
                if engine := session.store_engine():
                    speed = _measure(session, backend.builder) if timed else None
                    engines.append(replace(engine, speed=speed))
        except BackendError as error:
            failures[precision] = error
    if failures:
        lines = "".join(f"\n  {precision}: {error}" for precision, error in failures.items())
        ready = "".join(f"\n  {engine.precision}: ready" for engine in engines)
        raise BackendError(f"Not every engine could be built and checked.{lines}{ready}")
    return engines


def _measure(session: Session, builder: EngineBuilder) -> EngineSpeed:
    """Time an engine, and store that with it."""
    session.set_budget(None)
    speed = EngineSpeed(
        single_ms=_milliseconds(session, 1),
        batched_ms=_milliseconds(session, session.batch_size) / session.batch_size,
    )
    try:
        builder.store_speed(session.bundle, session.graph, session.options, speed)
    except OSError as error:
        log.warning(
            "The %s engine's time can't be stored (%s), so it won't decide which one runs. Build "
            "with `overwrite=True` to keep new engines in the cache.",
            session.graph.precision,
            error,
        )
    return speed


def _milliseconds(session: Session, images: int) -> float:
    """For a batch at full depth, by the device's own clock, which a busy CPU doesn't slow."""
    inputs, _ = session.bundle.check_samples(session.graph)
    batch = Batch.of([np.resize(pixels, (images, *pixels.shape[1:])) for pixels in inputs])
    seconds: list[float] = []
    while len(seconds) < _LEAST_RUNS or (
        sum(seconds) < _TIMING_SECONDS and len(seconds) < _MOST_RUNS
    ):
        stages: list[DeviceTime] = []
        session.device_times = stages
        session.run(batch)
        seconds.append(sum(stage.with_transfers for stage in stages))
    session.device_times = None
    return 1000 * statistics.median(seconds[len(seconds) // 2 :])  # after the warm-up
