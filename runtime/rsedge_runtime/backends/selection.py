"""Choosing a backend and a precision, and saying why."""

import logging
from collections.abc import Iterator, Sequence
from typing import Any

from .. import arguments
from ..bundle import Bundle
from ..bundle.folder import naming_remedy
from ..bundle.manifest import Graph, Manifest, precision_list
from ..device.cores import usable_cores
from ..errors import BackendError, UnavailableError, join_names
from ..progress import log
from .base import Backend, RunOptions
from .exits import check_limits
from .host import HostBackend
from .registry import BACKENDS


def open_backend(
    bundle: Bundle, name: str, precision: str | None, options: RunOptions
) -> tuple[Backend, dict[str, str]]:
    """The fastest backend and precision that pass the self-check, and why those before it didn't.

    A backend or precision that is asked for by name is never exchanged for another.
    """
    check_limits(bundle.manifest, options.budget, options.deadline_ms)
    if precision is not None:  # one that the bundle lacks is no backend's fault
        bundle.graph(arguments.text("precision", precision), "cpu")
    asked = None if precision is None else [precision]
    failures: dict[str, BackendError] = {}
    for kind in usable_backends(name, bundle, options, failures):
        try:
            candidates = runnable_precisions(kind, bundle, options, asked)
        except BackendError as error:
            failures[kind.name] = error
            continue
        if precision is None:
            failures |= _faster_but_lossy(kind, bundle, candidates[0])
        for candidate in candidates:
            try:
                backend = _open_checked(kind, bundle, candidate, options)
            except BackendError as error:
                failures[f"{kind.name} {candidate}"] = error
            else:
                if name == "auto" or failures:
                    announce(f"{kind.name} {candidate}", failures)
                _explain(backend, name, precision)
                return backend, {tried: str(error) for tried, error in failures.items()}
    raise summarise(failures)


def usable_backends(
    name: str, bundle: Bundle | None, options: RunOptions, failures: dict[str, BackendError]
) -> Iterator[type[Backend]]:
    """Those that `name` allows and this machine has. The others go into `failures`."""
    if arguments.text("backend", name) != "auto" and name not in BACKENDS:
        raise BackendError(f"There is no backend {name!r}. Use {join_names(['auto', *BACKENDS])}.")
    kinds = list(BACKENDS.values()) if name == "auto" else [BACKENDS[name]]
    if options.dla_core is not None and not (kinds := [k for k in kinds if k.dla_precisions]):
        able = next(kind.name for kind in BACKENDS.values() if kind.dla_precisions)
        raise BackendError(f'The {name} backend can\'t use a DLA. Use `backend="{able}"`.')
    if options.device is not None and not (kinds := [kind for kind in kinds if kind.on_gpu]):
        raise BackendError(f"The {name} backend runs on no GPU. Leave out `device`, or `backend`.")
    reserves = []
    for kind in kinds:
        try:
            kind.probe()
            kind.gpu(options.device)
        except BackendError as error:
            failures[kind.name] = error
            continue
        if name == "auto" and (drawback := kind.drawback(bundle)):
            remedy = f'Try `backend="{kind.name}"`.'
            failures[kind.name] = UnavailableError(drawback, remedy, False)
            reserves.append(kind)
        else:
            yield kind
    for kind in reserves:
        del failures[kind.name]
        yield kind


def runnable_precisions(
    kind: type[Backend], bundle: Bundle, options: RunOptions, asked: Sequence[str] | None
) -> list[str]:
    """Those that were asked for, or else all that the bundle has for it, the fastest first.

    One that lost more than `max_drop` at export must be asked for.
    """
    device = f"{kind.name} backend" if options.dla_core is None else "DLA"
    supported = kind.precisions if options.dla_core is None else kind.dla_precisions
    asked = arguments.optional(precision_list, "precisions", asked)
    for precision in asked or ():
        bundle.graph(precision, kind.int8_target() if precision in supported else "cpu")
    chosen = list(asked or (p for p in supported if p in bundle.manifest.precisions))
    if not asked and "int8" in chosen and kind.slow_int8(bundle):
        chosen.sort(key=["fp32", "int8", "fp16"].index)
    if not chosen or not set(chosen) <= set(supported):
        raise BackendError(
            f"The {device} runs {' and '.join(supported)} only. "
            "Choose one of those with `precision`, and export it if the bundle lacks it."
        )
    if asked:
        return chosen
    graphs = [bundle.graph(precision, kind.int8_target()) for precision in chosen]
    if all(graph.why_not_default for graph in graphs):
        raise _only_if_named(graphs[0])
    return [graph.precision for graph in graphs if not graph.why_not_default]


def default_cpu_graph(manifest: Manifest) -> Graph | None:
    """The one that a CPU takes unasked, if it passes the self-check there."""
    graphs = [x for x in manifest.graphs if x.target in ("any", "cpu") and not x.why_not_default]
    return min(graphs, key=lambda x: HostBackend.precisions.index(x.precision), default=None)


def _faster_but_lossy(kind: type[Backend], bundle: Bundle, chosen: str) -> dict[str, BackendError]:
    faster = kind.precisions[: kind.precisions.index(chosen)]
    present = (precision for precision in faster if precision in bundle.manifest.precisions)
    graphs = (bundle.graph(precision, kind.int8_target()) for precision in present)
    return {f"{kind.name} {x.precision}": _only_if_named(x) for x in graphs if x.why_not_default}


def _only_if_named(graph: Graph) -> UnavailableError:
    return UnavailableError(str(graph.why_not_default), naming_remedy(graph), installed=False)


def announce(choice: str, failures: dict[str, BackendError]) -> None:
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


def summarise(failures: dict[str, BackendError]) -> BackendError:
    if len({str(error) for error in failures.values()}) == 1:
        return next(iter(failures.values()))
    lines = "".join(f"\n  {tried}: {error}" for tried, error in reversed(failures.items()))
    return BackendError(f"Nothing here can run this bundle.{lines}")


def _explain(backend: Backend, name: str, precision: str | None) -> None:
    if not log.isEnabledFor(logging.DEBUG):
        return
    asked, threads = "as asked", backend.options.threads
    why = "the first that works here" if name == "auto" else asked
    log.debug("Backend: %s (%s), %s.", backend.name, backend.probe(), why)
    if (device := backend.options.device) is not None and (gpu := backend.gpu(device)):
        log.debug("Device: GPU %d (%s), %s.", device, gpu.name, asked)
    why = asked if precision else "its fastest in the bundle that passes the check samples"
    if not precision and backend.graph.precision == "fp32":
        why = f"as {slow}" if (slow := backend.slow_int8(backend.bundle)) else why
    log.debug("Precision: %s (the graph %s), %s.", backend.graph.precision, backend.graph.name, why)
    if backend.options.budget == "auto":
        why = "the cheapest within a point" if backend.budget else "as it has no early exits"
        log.debug("Budget: %.3g, %s.", backend.budget or 1, why)
    log.debug("Threads: %d, of %d usable cores.", threads, usable_cores())


def _open_checked(
    kind: type[Backend], bundle: Bundle, precision: str, options: RunOptions
) -> Backend:
    backend = kind(bundle, precision, options)
    try:
        backend.self_check()
    except BaseException:
        backend.close()
        raise
    try:
        backend.keep()
    except OSError as error:  # it runs all the same
        log.warning("The engine can't be stored (%s), so it will be built again next time.", error)
    return backend


def choose_backend(bundle: Bundle, options: Any) -> type[Backend]:
    """The first that `options` allow and this machine has, without loading anything."""
    failures: dict[str, BackendError] = {}
    if (kind := next(usable_backends(options.backend, bundle, options, failures), None)) is None:
        raise summarise(failures)
    if options.backend == "auto":
        announce(kind.name, failures)
    return kind


def graph_for(backend: Any, bundle: Bundle, precision: str) -> Graph:
    return bundle.graph(precision, backend.int8_target())


def gpu_of(backend: Any, device: int | None) -> Any:
    return backend.gpu(device)


def machine_of(backend: Any, device: int | None) -> Any:
    return backend.machine(device)


def engine_backend() -> type[Backend]:
    return next(kind for kind in BACKENDS.values() if kind.builds_engines)
