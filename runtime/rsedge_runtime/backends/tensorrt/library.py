"""Importing TensorRT, and hearing what it has to say."""

import re
from collections import deque
from functools import cache
from typing import Any

from ...device.jetson import detect_jetson
from ...device.remedies import JETPACK_TOO_OLD, for_gpu_extra
from ...errors import UnavailableError, first_line
from ...extras import installed_version, load
from ...progress import log

# TensorRT has spelt it "insuficient" too.
LACK_OF_MEMORY = re.compile(
    r"out ?of ?memory|insuff?icient (device )?(memory|workspace)|memory is insufficient", re.I
)

_OLDEST = (8, 6)
_DRIVER = (
    "Most often NVIDIA's driver is older than the CUDA that TensorRT is built for: upgrade the "
    "driver (CUDA 13 needs 580), or install the gpu-cu12 extra in a new virtual environment."
)
_DLA_COMPILER = (
    "TensorRT needs that library even with no DLA, and JetPack 6.1 and later may leave it out. "
    "Run: sudo apt install nvidia-l4t-dla-compiler && sudo ldconfig"
)


def import_tensorrt() -> Any:
    try:
        trt = load("tensorrt")
        version = tuple(int(part) for part in trt.__version__.split(".")[:2])
    except (AttributeError, ImportError, OSError) as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == "tensorrt"
        # An AttributeError is some folder that happens to be called tensorrt.
        absent = absent or isinstance(error, AttributeError)
        cause = "is not installed" if absent else f"can't load ({first_line(error)})"
        remedy = _DLA_COMPILER if "libnvdla" in str(error) and detect_jetson() else _remedy()
        raise UnavailableError(f"TensorRT {cause}", remedy, not absent) from error
    if version < _OLDEST:
        cause = f"TensorRT {trt.__version__} is older than 8.6"
        raise UnavailableError(cause, _remedy())
    return trt


def cuda_major() -> int | None:
    """The CUDA that pip's TensorRT is built for. JetPack's always fits its driver."""
    found = (x for x in (13, 12) if installed_version(f"tensorrt-cu{x}-bindings"))
    return next(found, None)


def _remedy() -> str:
    if (jetson := detect_jetson()) is None:
        return for_gpu_extra()
    if jetson.jetpack and jetson.jetpack < 6:
        return JETPACK_TOO_OLD
    python = {6: "python3.10", 7: "python3.12"}.get(jetson.jetpack or 0, "python3")
    return (
        "On Jetson it comes from JetPack, not from pip. Run: sudo apt install python3-libnvinfer "
        f"&& /usr/bin/{python} -m venv --system-site-packages .venv, and install rsedge there."
    )


class Messages:
    """TensorRT fails by returning None or False, and says why only to its logger."""

    def __init__(self, trt: Any) -> None:
        errors = self._errors = deque[str](maxlen=64)
        shortages = self._shortages = deque[str](maxlen=1)

        class Logger(trt.ILogger):  # type: ignore[misc]
            def __init__(self) -> None:
                trt.ILogger.__init__(self)  # pybind11 needs the explicit call

            def log(self, severity: Any, text: str) -> None:
                if int(severity) <= int(trt.ILogger.Severity.ERROR):
                    errors.append(text)
                elif int(severity) == int(trt.ILogger.Severity.WARNING):
                    log.info("TensorRT: %s", text)
                else:
                    return
                # It only warns of each kernel that doesn't fit, and then fails for having none.
                if LACK_OF_MEMORY.search(text):
                    shortages.append(text)

        self.logger = Logger()

    def start(self, factory: Any) -> Any:
        """A Builder or a Runtime that reports here."""
        try:
            return factory(self.logger)
        except TypeError as error:  # pybind11's way to say that TensorRT returned null
            raise UnavailableError(f"TensorRT can't start ({self.reason()})", _DRIVER) from error

    def clear(self) -> None:
        self._errors.clear()
        self._shortages.clear()

    def reason(self) -> str:
        """The first errors since the last call, as the rest are echoes, and any lack of memory."""
        texts = list(dict.fromkeys(self._errors))[:2]
        if not any(map(LACK_OF_MEMORY.search, texts)):
            texts.extend(self._shortages)
        self.clear()
        return "; ".join(text.strip().rstrip(".") for text in texts) or "TensorRT gave no reason"


@cache
def messages(trt: Any) -> Messages:
    """One for the process, because TensorRT keeps the first logger that it is given."""
    return Messages(trt)
