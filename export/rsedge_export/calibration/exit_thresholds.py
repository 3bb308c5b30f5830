"""Exit thresholds for each budget, as MSDNet sets them (Huang et al., ICLR 2018).

The share of images that leaves at exit k is proportional to q^k. The budget fixes q, and each
threshold is the confidence that lets that share of the held-out images leave.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rsedge_runtime.bundle import Logits
from rsedge_runtime.bundle.manifest import OperatingPoint
from rsedge_runtime.tasks import SINGLE_LABEL, Task

_POINTS = 33


def operating_points(
    logits: Logits, macs: Sequence[int], task: Task = SINGLE_LABEL
) -> tuple[OperatingPoint, ...]:
    """From the first exit's cost to full depth, given every exit's logits for held-out images."""
    costs = np.divide(macs, macs[-1])
    confidences = task.confidence(logits)
    inner = [
        OperatingPoint(budget, _thresholds(confidences, exit_shares(costs, budget)))
        for budget in np.geomspace(costs[0], 1, _POINTS)[1:-1].tolist()
    ]
    all_leave, none_leave = ((value,) * (len(costs) - 1) for value in (0.0, 1.0))
    return OperatingPoint(float(costs[0]), all_leave), *inner, OperatingPoint(1.0, none_leave)


def exit_shares(costs: NDArray[np.float64], budget: float) -> NDArray[np.float64]:
    # The bounds of log q, with which the mean cost rises
    low = -20.0
    high = 20.0
    for _ in range(50):
        middle = (low + high) / 2
        shares: NDArray[np.float64] = np.exp(middle * np.arange(len(costs)))
        shares /= shares.sum()
        low, high = (middle, high) if shares @ costs < budget else (low, middle)
    return shares


def _thresholds(confidences: NDArray[np.float64], shares: NDArray[np.float64]) -> tuple[float, ...]:
    thresholds = []
    images = confidences.shape[1]
    for index, gone in enumerate(np.cumsum(shares[:-1])):
        # Counted from the start, so that an exit makes up for what ties kept back at the last.
        here = confidences[index]
        staying = min((1 - gone) * images / max(len(here), 1), 1)
        thresholds.append(float(np.quantile(here, staying, method="hazen")) if len(here) else 0.0)
        confidences = confidences[:, here <= thresholds[-1]]
    return tuple(thresholds)
