"""The order in which backends and precisions are tried, and what is said of the choice."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from .. import arguments
from ..bundle import Bundle
from ..bundle.folder import naming_remedy
from ..bundle.manifest import Graph, precision_list
from ..device.cuda import Cuda, Gpu
from ..errors import BackendError, BundleError, UnavailableError, join_names
from ..options import RunOptions
from ..progress import log
from .base import BACKENDS, Backend

if TYPE_CHECKING:
    from ..device.machine import Machine

Failures = dict[str, BackendError]  # by what was tried, such as "cuda" or "tensorrt int8"


def candidates(
    bundle: Bundle, options: RunOptions, failures: Failures
) -> Iterator[tuple[Backend, str]]:
    """Each backend and precision that may run it, the fastest first. Others go into `failures`.

    A backend or precision that is asked for by name is never exchanged for another.
    """
    asked = None
    if options.precision is not None:
        bundle.require_precision(
            options.precision
        )  # one that the bundle lacks is no backend's fault
        asked = [options.precision]
    for backend in usable_backends(bundle, options, failures):
        try:
            precisions = runnable_precisions(backend, bundle, options, asked)
        except BackendError as error:
            failures[backend.name] = error
            continue
        if asked is None:
            failures |= _faster_but_lossy(backend, bundle, precisions[0])
            precisions = backend.fastest_first(bundle, options, precisions)
        for precision in precisions:
            yield backend, precision


def choose_backend(bundle: Bundle, options: RunOptions) -> Backend:
    """The first that `options` allow and this machine has, without loading anything."""
    failures: Failures = {}
    backend = next(usable_backends(bundle, options, failures), None)
    if backend is None:
        raise summarise(failures)
    if options.backend == "auto":
        announce(backend.name, failures)
    return backend


def engine_backend() -> Backend:
    """The one that `build` builds engines for."""
    return next(backend for backend in BACKENDS.values() if backend.builder)


def usable_backends(
    bundle: Bundle | None, options: RunOptions, failures: Failures
) -> Iterator[Backend]:
    """Those that `options` allow and this machine has. The others go into `failures`."""
    reserves = []
    for backend in _allowed_backends(options):
        try:
            drawback = backend.drawback(bundle, options) if options.backend == "auto" else None
        except BackendError as error:
            failures[backend.name] = error
            continue
        if drawback:  # it isn't probed, as importing its library may take longer than all else
            remedy = f'Try `backend="{backend.name}"`.'
            failures[backend.name] = UnavailableError(drawback, remedy, installed=False)
            reserves.append(backend)
        elif _is_usable(backend, options, failures):
            yield backend
    for backend in reserves:
        del failures[backend.name]
        if _is_usable(backend, options, failures):
            yield backend


def runnable_precisions(
    backend: Backend, bundle: Bundle, options: RunOptions, asked: Sequence[str] | None
) -> list[str]:
    """Those that were asked for, or else all that the bundle has for it, the fastest first.

    One that lost more than `max_drop` at export must be asked for.
    """
    supported = backend.precisions if options.dla_core is None else backend.dla_precisions
    asked = arguments.optional(precision_list, "precisions", asked)
    for precision in asked or ():
        bundle.require_precision(precision)
    present = bundle.precisions_for(backend.int8_target)
    for precision in asked or (() if present else bundle.manifest.precisions):
        if precision in supported:
            _require_layout(backend, bundle, precision)
    chosen = list(asked or (each for each in supported if each in present))
    if not asked and "int8" in chosen and backend.slow_int8(bundle):
        chosen.sort(key=["fp32", "int8", "fp16"].index)
    if not chosen or not set(chosen) <= set(supported):
        device = f"{backend.name} backend" if options.dla_core is None else "DLA"
        raise BackendError(
            f"The {device} runs {' and '.join(supported)} only. "
            "Choose one of those with `precision`, and export it if the bundle lacks it."
        )
    if asked:
        return chosen
    graphs = [graph_for(backend, bundle, precision) for precision in chosen]
    if all(graph.why_not_default for graph in graphs):
        raise _only_if_named(graphs[0])
    return [graph.precision for graph in graphs if not graph.why_not_default]


def graph_for(backend: Backend, bundle: Bundle, precision: str) -> Graph:
    """The graph of this precision, in the layout that the backend runs."""
    return bundle.graph(precision, backend.int8_target)


def gpu_of(backend: Backend, device: int | None) -> Gpu | None:
    """The one that does the backend's work."""
    return Cuda(device).describe() if backend.on_gpu else None


def machine_of(backend: Backend, device: int | None) -> Machine:
    """For the record of a measurement."""
    from ..device.machine import describe_machine

    machine = replace(describe_machine(), gpu=gpu_of(backend, device))
    if backend.builder is None:
        return machine
    return replace(machine, tensorrt=backend.builder.version())


def announce(choice: str, failures: Failures) -> None:
    """What is merely not installed is news; anything else that was passed over is a warning."""
    absent = {
        tried: error.cause
        for tried, error in failures.items()
        if isinstance(error, UnavailableError) and not error.installed
    }
    for tried, error in failures.items():
        if tried not in absent:
            log.warning("Passing over %s: %s", tried, error)
    level = logging.INFO if len(absent) == len(failures) else logging.WARNING
    log.log(level, "Running on %s%s.", choice, f" ({'; '.join(absent.values())})" if absent else "")


def summarise(failures: Failures) -> BackendError:
    if len({str(error) for error in failures.values()}) == 1:
        return next(iter(failures.values()))
    lines = "".join(f"\n  {tried}: {error}" for tried, error in reversed(failures.items()))
    return BackendError(f"Nothing here can run this bundle.{lines}")


def explain_choice(backend: Backend, bundle: Bundle, graph: Graph, options: RunOptions) -> None:
    """Log what `-v` shows of the choice."""
    why = "the first that works here" if options.backend == "auto" else "as asked"
    log.debug("Backend: %s (%s), %s.", backend.name, backend.probe(), why)
    if options.device is not None and (gpu := gpu_of(backend, options.device)):
        log.debug("Device: GPU %d (%s), as asked.", options.device, gpu.name)
    if options.precision:
        why = "as asked"
    elif graph.precision == "fp32" and (slow := backend.slow_int8(bundle)):
        why = f"as {slow}"
    else:
        why = "its fastest in the bundle that passes the check samples"
    log.debug("Precision: %s (the graph %s), %s.", graph.precision, graph.name, why)


def _is_usable(backend: Backend, options: RunOptions, failures: Failures) -> bool:
    try:
        backend.probe()
        gpu_of(backend, options.device)
    except BackendError as error:
        failures[backend.name] = error
        return False
    return True


def _allowed_backends(options: RunOptions) -> list[Backend]:
    name = options.backend
    if name != "auto" and name not in BACKENDS:
        raise BackendError(f"There is no backend {name!r}. Use {join_names(['auto', *BACKENDS])}.")
    allowed = list(BACKENDS.values()) if name == "auto" else [BACKENDS[name]]
    if options.dla_core is not None:
        allowed = [backend for backend in allowed if backend.dla_precisions]
        if not allowed:
            able = next(backend.name for backend in BACKENDS.values() if backend.dla_precisions)
            raise BackendError(f'The {name} backend can\'t use a DLA. Use `backend="{able}"`.')
    if options.device is not None:
        allowed = [backend for backend in allowed if backend.on_gpu]
        if not allowed:
            raise BackendError(
                f"The {name} backend runs on no GPU. Leave out `device`, or `backend`."
            )
    return allowed


def _require_layout(backend: Backend, bundle: Bundle, precision: str) -> None:
    try:
        graph_for(backend, bundle, precision)
    except BundleError as error:  # another backend may run the layout that the bundle has
        raise BackendError(str(error)) from error


def _faster_but_lossy(backend: Backend, bundle: Bundle, chosen: str) -> Failures:
    faster = backend.precisions[: backend.precisions.index(chosen)]
    present = [each for each in faster if each in bundle.precisions_for(backend.int8_target)]
    graphs = [graph_for(backend, bundle, precision) for precision in present]
    return {
        f"{backend.name} {graph.precision}": _only_if_named(graph)
        for graph in graphs
        if graph.why_not_default
    }


def _only_if_named(graph: Graph) -> UnavailableError:
    return UnavailableError(str(graph.why_not_default), naming_remedy(graph), installed=False)
