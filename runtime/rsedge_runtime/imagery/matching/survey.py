"""A few patches of an image, from edge to edge, which show its collar and its levels."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

PATCHES = 7  # along each side
MOST_PATCH = 8  # pixels


def patch_starts(start: int, stop: int) -> tuple[NDArray[np.intp], int]:
    """Where the patches start along one side; and their size."""
    size = min(max((stop - start) // 16, 1), MOST_PATCH)
    return start + np.arange(PATCHES) * (stop - start - size) // (PATCHES - 1), size


def survey_of(array: NDArray[Any]) -> NDArray[Any]:
    """Its patches, side by side."""
    axes = (patch_starts(0, length) for length in array.shape[:2])
    rows, columns = ((starts[:, None] + np.arange(size)).ravel() for starts, size in axes)
    return np.asarray(array[rows][:, columns])
