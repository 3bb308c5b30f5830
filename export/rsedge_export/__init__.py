"""Export a classifier to a checked bundle, and package that for other hosts and devices.

Only the names in `__all__` are public. The functions load on first use, so that the options and
the readers of weights can be imported without ONNX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rsedge_export.errors import ExportError
from rsedge_runtime.extras import require

if TYPE_CHECKING:
    from rsedge_export.packaging.hosts import package
    from rsedge_export.pipeline import export

__all__ = ["ExportError", "export", "package"]

_HOMES = {"export": "pipeline", "package": "packaging.hosts"}


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:  # or a type checker would take any misspelt name

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'rsedge_export' has no attribute {name!r}")
        require("Exporting", "train", "cpu")
        return getattr(import_module(f"rsedge_export.{_HOMES[name]}"), name)
