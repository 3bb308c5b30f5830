"""Building a bundle's engines ahead of their use."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..backends import BACKENDS
from ..backends.base import Backend, Engine
from ..backends.selection import runnable_precisions
from ..bundle import Bundle
from ..errors import BackendError
from ..option_groups import takes
from ..options import EngineOptions, RunOptions
from ..progress import log

_ONLY_FOR_RUNNING = ("backend", "precision", "threads", "budget", "deadline_ms", "cuda_graph")


@takes(EngineOptions, RunOptions, without=_ONLY_FOR_RUNNING)
def build(
    bundle: str | os.PathLike[str], *, precisions: Sequence[str] | None = None, **options: Any
) -> list[Engine]:
    """Build and check a TensorRT engine for each precision, as `rsedge build` does.

    One that fails stops no other: they are all tried, and then the error is raised.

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
    opened: Bundle, precisions: Sequence[str] | None, running: RunOptions, request: EngineOptions
) -> list[Engine]:
    options: Any = replace(running, threads=1)
    kind = engine_builder()
    kind.probe()
    log.info("Building on %s.", getattr(kind.gpu(options.device), "name", "this machine"))
    chosen = runnable_precisions(kind, opened, options, precisions)
    if precisions is None:
        for precision in opened.manifest.precisions:
            if why := opened.graph(precision, kind.int8_target()).why_not_default:
                log.info("%s, so it is built only if `precisions` names it.", why)
    return provide_engines(kind, opened, chosen, options, request)


def engine_builder() -> type[Backend]:
    return next(kind for kind in BACKENDS.values() if kind.builds_engines)


def provide_engines(
    kind: type[Backend],
    bundle: Bundle,
    precisions: Sequence[str],
    options: Any,
    request: Any,
) -> list[Engine]:
    """Nothing, for a backend that has no engines."""
    engines, failures = [], {}
    for precision, job in kind.engine_jobs(bundle, precisions, options, request).items():
        try:
            engines.append(job())
        except BackendError as error:
            failures[precision] = error
    if failures:
        lines = "".join(f"\n  {precision}: {error}" for precision, error in failures.items())
        ready = "".join(f"\n  {engine.precision}: ready" for engine in engines)
        raise BackendError(f"Not every engine could be built and checked.{lines}{ready}")
    return engines
