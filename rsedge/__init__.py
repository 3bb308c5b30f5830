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
    from rsedge.models import create_model
    from rsedge.training.config import Settings
    from rsedge.training.metrics import Epoch, Metrics, Repeats
    from rsedge.training.run import train

__all__ = [
    "Checkpoint",
    "Chips",
    "Epoch",
    "Metrics",
    "Repeats",
    "Settings",
    "__version__",
    "chips",
    "create_model",
    "load_checkpoint",
    "train",
]

_HOMES = {
    "checkpoint": "Checkpoint load_checkpoint",
    "datasets.chipping.folders": "Chips chips",
    "models": "create_model",
    "training.metrics": "Epoch Metrics Repeats",
    "training.run": "train",
    "training.config": "Settings",
}


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:  # or a type checker would take any misspelt name

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names.split():
                if not home.startswith("datasets"):
                    require(f"rsedge.{name}", "train")
                return getattr(import_module(f"rsedge.{home}"), name)
        raise AttributeError(f"module 'rsedge' has no attribute {name!r}")
