"""Choosing and opening a backend. A new one is one file, and one entry in `BACKENDS`."""

from ..bundle import Bundle
from ..errors import BackendError, listing
from ..progress import log
from .base import Backend
from .cpu import CpuBackend

# In the order in which `auto` tries them.
BACKENDS: dict[str, type[Backend]] = {kind.name: kind for kind in (CpuBackend,)}


def choose_backend(name: str) -> type[Backend]:
    if name != "auto" and name not in BACKENDS:
        raise BackendError(f"There is no backend {name!r}. Use {listing(['auto', *BACKENDS])}.")
    obstacles = []
    for kind in BACKENDS.values() if name == "auto" else [BACKENDS[name]]:
        if (obstacle := kind.obstacle()) is None:
            return kind
        obstacles.append(obstacle)
    raise BackendError("\n".join(obstacles))


def open_backend(bundle: Bundle, name: str, precision: str | None, threads: int) -> Backend:
    """A checked backend. With no `precision`, the fastest that gives the right answers here."""
    kind = choose_backend(name)
    available = [p for p in kind.precisions if p in bundle.manifest.precisions]
    *preferred, last = [precision] if precision not in (None, "auto") else available
    for candidate in preferred:
        try:
            return _open_checked(kind, bundle, candidate, threads)
        except BackendError as error:
            log.warning("Passing over %s: %s", candidate, error)
    return _open_checked(kind, bundle, last, threads)


def _open_checked(kind: type[Backend], bundle: Bundle, precision: str, threads: int) -> Backend:
    backend = kind(bundle, bundle.graph(precision, kind.target), threads)
    try:
        backend.self_check()
    except BaseException:
        backend.close()
        raise
    return backend
