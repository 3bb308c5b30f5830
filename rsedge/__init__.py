"""Train remote-sensing scene classifiers.

Only the names in `__all__` are public. They load on first use, so that importing this package, as
every command does, needs no PyTorch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rsedge_runtime import __version__
from rsedge_runtime.extras import require

if TYPE_CHECKING:
    from rsedge.checkpoint import Checkpoint, load_checkpoint
    from rsedge.datasets.chipping.folders import Chips, chips
    from rsedge.exporting import export_run
    from rsedge.models import create_model
    from rsedge.training.config import Settings
    from rsedge.training.metrics import Candidate, Epoch, Metrics, Repeats, Search
    from rsedge.training.run import train

__all__ = [
    "Candidate",
    "Checkpoint",
    "Chips",
    "Epoch",
    "Metrics",
    "Repeats",
    "Search",
    "Settings",
    "__version__",
    "chips",
    "create_model",
    "export_run",
    "load_checkpoint",
    "train",
]

# Each name's module, and the extras that importing it needs.
_HOMES = {
    "Candidate": ("training.metrics", ["train"]),
    "Checkpoint": ("checkpoint", ["train"]),
    "Chips": ("datasets.chipping.folders", []),
    "Epoch": ("training.metrics", ["train"]),
    "Metrics": ("training.metrics", ["train"]),
    "Repeats": ("training.metrics", ["train"]),
    "Search": ("training.metrics", ["train"]),
    "Settings": ("training.config", ["train"]),
    "chips": ("datasets.chipping.folders", []),
    "create_model": ("models", ["train"]),
    "export_run": ("exporting", ["train", "cpu"]),
    "load_checkpoint": ("checkpoint", ["train"]),
    "train": ("training.run", ["train"]),
}


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:  # or a type checker would take any misspelt name

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'rsedge' has no attribute {name!r}")
        home, extras = _HOMES[name]
        require(f"rsedge.{name}", *extras)
        return getattr(import_module(f"rsedge.{home}"), name)
