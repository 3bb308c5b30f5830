"""What runs a network. A backend is one file or folder here, whose class has `@register`."""

import pkgutil
from importlib import import_module

from .base import BACKENDS, Backend, LoadRequest, Runner, Runners, Tensors, register

__all__ = ["BACKENDS", "Backend", "LoadRequest", "Runner", "Runners", "Tensors", "register"]


def import_backends() -> None:
    """A backend's module imports its library only when it is probed, so this is quick.

    A folder's `__init__` imports its backends, and leaves its other modules until they are needed.
    """
    for module in pkgutil.iter_modules(__path__, f"{__name__}."):
        import_module(module.name)


import_backends()
