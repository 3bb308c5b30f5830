"""Comparing each graph with what it was made from."""

from collections.abc import Sequence

import numpy as np
from onnx import ModelProto

from rsedge_export.errors import ExportError
from rsedge_export.graph.running import observe, run
from rsedge_runtime.bundle import Logits
from rsedge_runtime.imagery.preprocessing import Pixels

# As shares of the largest logit.
_FP32_ERROR = 0.005
_FP16_ERROR = 0.1
_LEAST_TOLERANCE = 0.05  # a GPU rounds in other places than this machine did


def points(before: float, after: float) -> float:
    """A loss in percentage points, rounded so that 1 image of 100 is not more than 1."""
    return round(100 * float(before - after), 9)


def check_logits(logits: Logits) -> None:
    if not np.isfinite(logits).all():
        raise ExportError("The network itself gives NaN or infinity. Train it again.")


def check_fp32(model: ModelProto | Sequence[ModelProto], images: Pixels, expected: Logits) -> None:
    for batch_size in (1, 3):
        if not (error := _error(run(model, images, batch_size), expected)) <= _FP32_ERROR:
            raise ExportError(
                f"At batch size {batch_size}, the FP32 graph's logits are {error:.1%} away from "
                "the source's. The forward pass must not be random or mix the images of a batch. "
                "If its file has a fixed batch size, export that again with a dynamic one."
            )


def check_fp16(model: ModelProto, images: Pixels, expected: Logits) -> None:
    remedy = 'Leave it out with `precisions=["fp32", "int8"]`.'
    check_finite(model, images, "The FP16 graph", remedy)
    if not (error := _error(run(model, images), expected)) <= _FP16_ERROR:
        raise ExportError(f"The FP16 graph is {error:.1%} away from FP32. {remedy}")


def check_finite(model: ModelProto, images: Pixels, name: str, remedy: str) -> None:
    # A CPU computes FP16 layers in FP32, so an overflow shows only in tensors that are read out.
    for tensor, extent in observe(model, images).items():
        if not extent.peak < np.inf:
            raise ExportError(f"{name} overflows at {tensor}. {remedy}")


def tolerance(logits: Logits, reference: Logits) -> float:
    """How far a correct device may lie from `logits`.

    Rounding to INT8 amplifies the smallest difference, so two correct implementations can differ
    from each other by as much as each differs from FP32.
    """
    noise = np.percentile(np.abs(logits - reference).max(axis=-1), 90)
    return float(max(2 * noise, _LEAST_TOLERANCE * _magnitude(reference)))


def _error(logits: Logits, expected: Logits) -> float:
    return float(np.abs(logits - expected).max()) / _magnitude(expected)


def _magnitude(logits: Logits) -> float:
    return max(float(np.abs(logits).max()), 0.01)
