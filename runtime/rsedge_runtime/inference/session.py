"""A bundle that is loaded on a backend, checked, and ready to run."""

from dataclasses import replace
from typing import Any

from ..backends.base import Backend as Session
from ..backends.batch import Batch
from ..backends.selection import open_backend
from ..bundle import Bundle
from ..device.cores import usable_cores
from ..options import RunOptions

__all__ = ["Batch", "Session", "open_session"]


def open_session(bundle: Bundle, options: RunOptions) -> Any:
    resolved: Any = replace(options, threads=options.threads or usable_cores())
    session, passed_over = open_backend(bundle, options.backend, options.precision, resolved)
    vars(session).update(passed_over=passed_over, threads=resolved.threads)
    return session
