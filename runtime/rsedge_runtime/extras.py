"""Optional dependencies, and the install line to print when one is missing."""

import gc
import os
import re
import sys
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from .errors import RsedgeError

_MODULES = {
    "cluster": ("distributed",),
    "cpu": ("onnxruntime",),
    "flight": ("cv2", "scipy"),
    "geo": ("rasterio",),
    "mavlink": ("pymavlink",),
    "plots": ("matplotlib", "sklearn", "jinja2"),
    "transformers": ("transformers",),
    "video": ("av",),
    "train": ("torch", "torchvision", "timm", "safetensors", "onnx", "onnxsim", "onnxscript"),
}
_found = set[str]()


def require(purpose: str, *extras: str, also: tuple[str, ...] = ()) -> None:
    """Raise unless the packages of these extras are installed. Imports none of them.

    `also` are packages of the first extra that not every use of it needs.
    """
    missing = {
        extra: module
        for extra in extras
        for module in reversed(_MODULES[extra] + (also if extra == extras[0] else ()))
        if not is_installed(module)
    }
    if missing:
        raise RsedgeError(
            f"{purpose} needs {' and '.join(missing.values())}, which this Python lacks. "
            + install_line(*missing)
        )


def load(module: str) -> ModuleType:
    """Import it. pybind11 reports a Ctrl-C as an ImportError, which would pass for a broken one."""
    was_collecting = gc.isenabled()
    gc.disable()  # an import makes next to no garbage, and searching for it takes a tenth longer
    try:
        return import_module(module)
    except ImportError as error:
        if error.__cause__ is None or isinstance(error.__cause__, Exception):
            raise
        raise error.__cause__ from None
    finally:
        if was_collecting:
            gc.enable()


def is_installed(module: str) -> bool:
    """It is asked for each TIFF, so what has been found is not searched for again."""
    if module in sys.modules:
        return sys.modules[module] is not None
    if module not in _found and find_spec(module) is not None:
        _found.add(module)
    return module in _found


def install_line(*extras: str) -> str:
    return f'In the rsedge source folder, run: pip install ".[{",".join(extras)}]"'


def installed_version(distribution: str) -> str | None:
    """From the name of its folder: importing `importlib.metadata` would add a tenth to start-up."""
    pattern = re.compile(
        rf"{distribution.replace('-', '_')}-(\d[^-]*?)(-py.*)?\.(dist|egg)-info", re.I
    )
    for folder in filter(os.path.isdir, sys.path):
        with suppress(OSError):
            for name in os.listdir(folder):  # noqa: PTH208
                if found := pattern.fullmatch(name):
                    return found[1]
    return None
