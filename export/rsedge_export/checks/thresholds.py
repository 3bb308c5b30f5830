"""Exit thresholds for each budget, as MSDNet sets them (Huang et al., ICLR 2018).

The share of images that leaves at exit k is proportional to q^k. The budget fixes q, and each
threshold is the confidence that lets that share of the held-out images leave.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rsedge_export.checks.samples import Sample
from rsedge_runtime.backends.exits import where_they_leave
from rsedge_runtime.bundle import Logits
from rsedge_runtime.bundle.manifest import OperatingPoint
from rsedge_runtime.tasks import SINGLE_LABEL, Task

_POINTS = 33
_MOST_LOSS = 0.01


def operating_points(
    logits: Logits, macs: Sequence[int], task: Task = SINGLE_LABEL
) -> tuple[OperatingPoint, ...]:
    """From the first exit's cost to full depth, given every exit's logits for held-out images."""
    costs, confidences = np.divide(macs, macs[-1]), task.confidence(logits)
    inner = [
        OperatingPoint(budget, _thresholds(confidences, exit_shares(costs, budget)))
        for budget in np.geomspace(costs[0], 1, _POINTS)[1:-1].tolist()
    ]
    all_leave, none_leave = ((value,) * (len(costs) - 1) for value in (0.0, 1.0))
    return OperatingPoint(float(costs[0]), all_leave), *inner, OperatingPoint(1.0, none_leave)


def exit_shares(costs: NDArray[np.float64], budget: float) -> NDArray[np.float64]:
    low, high = -20.0, 20.0  # of log q, with which the mean cost rises
    for _ in range(50):
        middle = (low + high) / 2
        shares: NDArray[np.float64] = np.exp(middle * np.arange(len(costs)))
        shares /= shares.sum()
        low, high = (middle, high) if shares @ costs < budget else (low, middle)
    return shares


def _thresholds(confidences: NDArray[np.float64], shares: NDArray[np.float64]) -> tuple[float, ...]:
    thresholds, images = [], confidences.shape[1]
    for index, gone in enumerate(np.cumsum(shares[:-1])):
        # Counted from the start, so that an exit makes up for what ties kept back at the last.
        here = confidences[index]
        staying = min((1 - gone) * images / max(len(here), 1), 1)
        thresholds.append(float(np.quantile(here, staying, method="hazen")) if len(here) else 0.0)
        confidences = confidences[:, here <= thresholds[-1]]
    return tuple(thresholds)


def auto_budget(
    logits: Logits,
    reference: Logits,
    points: Sequence[OperatingPoint],
    sample: Sample,
    scenes: int,
) -> float:
    """The least budget from which on a point at most is lost against `reference`'s answers.

    A few labels can't tell a point. So the probability that the reference gives its own answers,
    and not these, must be within it too, by a standard error over the `scenes` of which `sample`
    has views.
    """
    task, confidences = sample.task, sample.task.confidence(logits)
    best = task.chance_of(task.decide(reference), reference)

    def loss(point: OperatingPoint) -> float:
        answers = logits[where_they_leave(confidences, point.thresholds), np.arange(len(sample))]
        measured = (sample.accuracy(reference) or 0) - (sample.accuracy(answers) or 0)
        lost = (best - task.chance_of(task.decide(answers), reference)).reshape(-1, scenes).mean(0)
        return max(measured, float(lost.mean() + lost.std() / scenes**0.5))

    losses = [round(loss(point), 9) for point in points]
    over = [index for index, each in enumerate(losses) if each > max(_MOST_LOSS, losses[-1])]
    return points[max(over, default=-1) + 1].budget
