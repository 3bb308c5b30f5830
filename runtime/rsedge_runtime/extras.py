"""Optional dependencies, and the install line to print when one is missing."""

from importlib import metadata
from importlib.util import find_spec

from .errors import RsedgeError

_MODULES = {
    "cluster": ("distributed",),
    "cpu": ("onnxruntime",),
    "geo": ("rasterio",),
    "plots": ("matplotlib", "sklearn"),
    "train": ("torch", "torchvision", "timm", "safetensors", "onnx", "onnxsim", "onnxscript"),
}


def require(purpose: str, *extras: str) -> None:
    """Raise unless the packages of these extras are installed. Imports none of them."""
    missing = {
        extra: module
        for extra in extras
        for module in reversed(_MODULES[extra])
        if find_spec(module) is None
    }
    if missing:
        raise RsedgeError(
            f"{purpose} needs {' and '.join(missing.values())}, which this Python lacks. "
            + install_line(*missing)
        )


def install_line(*extras: str) -> str:
    return f'In the rsedge source folder, run: pip install ".[{",".join(extras)}]"'


def installed_version(distribution: str) -> str | None:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return None
