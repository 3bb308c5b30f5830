"""Until the export command takes `selection.engine_backend`."""

from .selection import engine_backend as engine_builder

__all__ = ["engine_builder"]
