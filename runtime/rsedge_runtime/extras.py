"""Optional dependencies, and the install line to print when one is missing."""

import gc
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from importlib import import_module
from importlib.util import find_spec
from threading import Thread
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
_RELEASE = r"(\d[^-]*?)(-py.*)?\.(dist|egg)-info"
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
    try:
        with nullcontext() if module in sys.modules else _without_collecting():
            return import_module(module)
    except ImportError as error:
        if error.__cause__ is None or isinstance(error.__cause__, Exception):
            raise
        raise error.__cause__ from None


@contextmanager
def loading(modules: Sequence[str]) -> Iterator[None]:
    """Import them in a thread, during a block that spends its time outside Python's lock."""

    def load_all() -> None:
        for module in modules:
            with suppress(Exception):  # whatever needs the module will get that error again
                load(module)

    thread = Thread(target=load_all, name="rsedge-import")
    if is_needed := any(module not in sys.modules for module in modules):
        thread.start()
    try:
        yield
    finally:
        if is_needed:
            thread.join()


@contextmanager
def _without_collecting() -> Iterator[None]:
    """An import makes next to no garbage, and searching for it takes a tenth longer."""
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # what the program has frozen must stay so
            gc.freeze()
            gc.unfreeze()  # into the oldest generation, which is seldom searched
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
    start = f"{distribution.replace('-', '_').lower()}-"
    for folder in filter(os.path.isdir, sys.path):
        with suppress(OSError):
            for name in map(str.lower, os.listdir(folder)):  # noqa: PTH208
                if name.startswith(start) and (found := re.fullmatch(_RELEASE, name[len(start) :])):
                    return found[1]
    return None
