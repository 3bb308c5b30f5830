"""From logits to an answer, as a task and the postprocessor compute it. Logits are [classes]."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rsedge_export.bundle.head import HEAD_SCORE
from rsedge_export.packaging.whole.writer import Named, Tensor
from rsedge_runtime.bundle.head import NETWORK_SHARE
from rsedge_runtime.inference.postprocess import Thresholds
from rsedge_runtime.tasks import Task
from rsedge_runtime.tasks.base import Marks

PROBABILITIES = "probabilities"
LABELS = "labels"
OOD_SCORE = "ood_score"


class _Formulas(NamedTuple):
    """`Task.confidence` and `Task.log_odds`, in doubles as there."""

    confidence: Callable[[Tensor], Tensor]
    log_odds: Callable[[Tensor, Marks], Tensor]


def _top_probability(logits: Tensor) -> Tensor:
    return logits.apply("Softmax").reduce("ReduceMax", 0)


def _joint_probability(logits: Tensor) -> Tensor:
    doubts = (abs(logits) * -1).apply("Exp") + 1
    return 1 / doubts.apply("Log").reduce("ReduceSum", 0).apply("Exp")


def _odds_of_any(logits: Tensor, wanted: Marks) -> Tensor:
    if wanted.all():
        return logits.writer.constant([np.inf])
    ours = logits.take(np.flatnonzero(wanted)).reduce("ReduceLogSumExp", 0)
    return ours - logits.take(np.flatnonzero(~wanted)).reduce("ReduceLogSumExp", 0)


def _odds_of_likeliest(logits: Tensor, wanted: Marks) -> Tensor:
    return logits.take(np.flatnonzero(wanted)).reduce("ReduceMax", 0)


_BY_OPERATOR = {
    "Softmax": _Formulas(confidence=_top_probability, log_odds=_odds_of_any),
    "Sigmoid": _Formulas(confidence=_joint_probability, log_odds=_odds_of_likeliest),
}


def leaves(task: Task, logits: Tensor, threshold: float) -> Tensor:
    """Whether an image leaves at an exit. The logits are those before its temperature."""
    return _BY_OPERATOR[task.operator].confidence(logits.cast(np.float64)) > threshold


def patched_score(score: Tensor, outputs: Named) -> Tensor:
    """As `Head.ood_scores`, if a stage's `outputs` are those of a patched one."""
    if HEAD_SCORE not in outputs:
        return score
    return score.apply("Min", outputs[HEAD_SCORE] + score * NETWORK_SHARE)


def answer(
    task: Task,
    logits: Tensor,
    ood_score: Tensor | None,
    thresholds: Thresholds,
    wanted: Marks | None,
) -> Named:
    """From calibrated logits, the graph's outputs, under the names of `Prediction`'s attributes."""
    label = logits.apply("ArgMax", gives=np.int64)
    probabilities = logits.apply(task.operator)
    precise = logits.cast(np.float64)
    outputs = {"label": label, PROBABILITIES: probabilities}
    if ood_score is not None and thresholds.most_ood_score is not None:
        # So written, a score that is NaN is unknown too.
        outputs["unknown"] = ~(ood_score.cast(np.float64) <= thresholds.most_ood_score)
        outputs[OOD_SCORE] = ood_score
    outputs["confidence"] = probabilities.take(label)
    if least := task.thresholds:
        outputs[LABELS] = precise > np.log(least) - np.log1p(np.negative(least))
    if wanted is not None:
        odds = _BY_OPERATOR[task.operator].log_odds(precise, wanted)
        outputs["keep"] = outputs["unknown"] | (odds >= thresholds.least_odds)
    return outputs
