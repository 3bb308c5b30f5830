"""What the CPU and CUDA backends share of ONNX Runtime."""

from typing import Any

from ...errors import UnavailableError, first_line
from ...extras import install_line, installed_version, load

_REINSTALL = (
    "Run: pip uninstall -y onnxruntime onnxruntime-gpu, and then install just one of the two."
)


def import_onnxruntime() -> Any:
    try:
        onnxruntime = load("onnxruntime")
        onnxruntime.InferenceSession  # noqa: B018  # gone if one of two wheels was uninstalled
    except (AttributeError, ImportError) as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "onnxruntime":
            raise UnavailableError(
                "onnxruntime is not installed", install_line("cpu"), False
            ) from error
        raise UnavailableError(
            f"onnxruntime is broken ({first_line(error)})", _REINSTALL
        ) from error
    return onnxruntime


def refuse_both_wheels() -> None:
    """They write the same files, so the one installed last wins, and `pip check` passes."""
    if installed_version("onnxruntime") and installed_version("onnxruntime-gpu"):
        cause = "onnxruntime and onnxruntime-gpu are both installed, and overwrite each other"
        raise UnavailableError(cause, _REINSTALL)
