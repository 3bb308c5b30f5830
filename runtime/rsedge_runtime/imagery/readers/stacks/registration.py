"""How far the bands of a camera with several lenses lie from each other."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

MOST_SIDE = 512  # of the middle part that is compared
_LEAST_SIDE = 32
_MOST_SHIFT = 1 / 5  # of that side; the lenses are up to 60 pixels apart
_LEAST_PEAK = 7  # standard deviations. Unrelated aerial photos stay below 6.


def edge_spectrum(band: NDArray[Any]) -> NDArray[Any]:
    """Edges are in the same places in every band, though plants are bright in only some."""
    values = band.astype(np.float32)
    edges = np.hypot(*np.gradient(values)) if min(band.shape) >= _LEAST_SIDE else 0 * values
    edges = np.sqrt(edges)  # or one bright roof would decide
    window = np.outer(np.hanning(band.shape[0]), np.hanning(band.shape[1])).astype(np.float32)
    return np.fft.fft2((edges - edges.mean()) * window)


def shift_between(reference: NDArray[Any], other: NDArray[Any]) -> tuple[int, int]:
    """By phase correlation of two such spectra: where the other has the reference's pixel (0, 0).

    With no clear answer, as over water, the bands stay as they are.
    """
    cross = other * reference.conj()
    match = np.fft.ifft2(cross / np.maximum(np.abs(cross), 1e-9) ** 0.75).real
    reaches = (int(side * _MOST_SHIFT) for side in match.shape)
    rows, columns = (np.arange(-reach, reach + 1) for reach in reaches)
    near = match[np.ix_(rows, columns)]
    if near.max() - near.mean() <= _LEAST_PEAK * near.std():
        return 0, 0
    row, column = np.unravel_index(near.argmax(), near.shape)
    return int(rows[row]), int(columns[column])
