"""Train remote-sensing scene classifiers.

Only the names in `__all__` are public. They load on first use, so that importing this package, as
every command does, needs no PyTorch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rsedge_runtime import __version__
from rsedge_runtime.extras import require

if TYPE_CHECKING:
    from rsedge.checkpoints import load_checkpoint
    from rsedge.models import create_model
    from rsedge.training.run import train

__all__ = ["__version__", "create_model", "load_checkpoint", "train"]

_HOMES = {"create_model": "models", "load_checkpoint": "checkpoints", "train": "training.run"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rsedge' has no attribute {name!r}")
    require(f"rsedge.{name}", "train")
    return getattr(import_module(f"rsedge.{_HOMES[name]}"), name)
