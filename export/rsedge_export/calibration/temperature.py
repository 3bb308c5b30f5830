"""Temperature scaling (Guo et al., "On Calibration of Modern Neural Networks", ICML 2017)."""

import numpy as np
from scipy.optimize import minimize_scalar

from rsedge_runtime.bundle import Logits
from rsedge_runtime.tasks import Task
from rsedge_runtime.tasks.base import Marks

_MOST_FACTOR = 20


def fit_temperature(task: Task, logits: Logits, truth: Marks, scenes: int) -> float:
    """That of the least cross-entropy. The rows may be several views of fewer `scenes`.

    A few scenes may all be right, which would drive it to zero. So half a mistake is added to them,
    as Jeffreys' prior does.
    """
    precise = logits.astype(np.float64)
    decisions = scenes * len(task.decisions(precise, truth)[0]) / len(logits)
    prior = 0.5 / (decisions + 1)

    def loss(log_temperature: float) -> float:
        scaled = precise / np.exp(log_temperature)
        measured = -np.log(np.maximum(task.chance_of(truth, scaled), 1e-300)).sum()
        imagined = -np.log(np.maximum(1 - task.decisions(scaled, truth)[0], 1e-15)).sum()
        return float((1 - prior) * measured + prior * imagined)

    reach = np.log(_MOST_FACTOR)
    return round(float(np.exp(minimize_scalar(loss, bounds=(-reach, reach)).x)), 4)
