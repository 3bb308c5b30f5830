"""Moved to `rsedge_runtime.inference.engines`."""

from ..inference.engines import build, engine_builder
from ..inference.engines import provide_engines as build_engines

__all__ = ["build", "build_engines", "engine_builder"]
