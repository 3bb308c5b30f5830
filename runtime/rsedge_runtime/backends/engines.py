"""Building a bundle's engines ahead of their use."""

import os
from collections.abc import Sequence

from ..bundle import Bundle
from ..errors import BackendError
from ..progress import log
from .base import Backend, Engine, EngineRequest, RunOptions
from .registry import BACKENDS
from .selection import runnable_precisions


def build(
    bundle: str | os.PathLike[str],
    *,
    precisions: Sequence[str] | None = None,
    max_batch: int | None = None,
    workspace_mb: int | None = None,
    dla_core: int | None = None,
    overwrite: bool = False,
    device: int | None = None,
) -> list[Engine]:
    """Build and check a TensorRT engine for each precision, as `rsedge build` does.

    One that fails stops no other: they are all tried, and then the error is raised.

    Args:
        bundle: The folder that export wrote. The engines go into its `engines/`, or into a cache
            if that is read-only.
        precisions: Some of "fp32", "fp16" and "int8". By default, all that the bundle has, but
            for one that lost more than `max_drop` at export.
        max_batch: The largest batch; larger ones run in parts. By default 32, or 1 on a DLA.
        workspace_mb: The scratch memory that a layer may use. By default, all of the GPU's.
        dla_core: The Jetson DLA core to build for, in FP16.
        overwrite: Also build again what is up to date, or was built with other options.
        device: The GPU to build on and for, counted from 0.

    Returns:
        The engine of each precision.

    Raises:
        BackendError: TensorRT or a GPU is missing, or an engine fails to build or to pass the
            bundle's check samples.
        BundleError: The bundle is missing or damaged, or lacks a precision.
        RsedgeError: An argument is wrong, or an engine with other options exists.
    """
    opened, options = Bundle.open(bundle), RunOptions.of(1, dla_core=dla_core, device=device)
    kind, request = engine_builder(), EngineRequest(max_batch, workspace_mb, overwrite)
    kind.probe()
    log.info("Building on %s.", getattr(kind.gpu(options.device), "name", "this machine"))
    chosen = runnable_precisions(kind, opened, options, precisions)
    if precisions is None:
        for precision in opened.manifest.precisions:
            if why := opened.graph(precision, kind.int8_target()).why_not_default:
                log.info("%s, so it is built only if `precisions` names it.", why)
    return build_engines(kind, opened, chosen, options, request)


def engine_builder() -> type[Backend]:
    return next(kind for kind in BACKENDS.values() if kind.builds_engines)


def build_engines(
    kind: type[Backend],
    bundle: Bundle,
    precisions: Sequence[str],
    options: RunOptions,
    request: EngineRequest,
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
