"""The automatic budget: the cheapest that stays within a point of FP32 at full depth.

An image that leaves early can lose accuracy only if its answer is not the last exit's, and then
only as far as that exit is sure of its own. Neither takes labels to measure.
"""

import math
from collections.abc import Sequence

import numpy as np

from rsedge_export.calibration.temperature import fit_temperature
from rsedge_runtime.bundle import Logits
from rsedge_runtime.bundle.manifest import OperatingPoint
from rsedge_runtime.inference.early_exit import where_they_leave
from rsedge_runtime.tasks import Task
from rsedge_runtime.tasks.base import Array, Marks

_MOST_LOSS = 0.01
# Half is enough, since the early exit is sometimes the one that is right.
_STANDARD_ERRORS = 0.5
# An exit often disagrees in only some views of a scene, so eight count as 1.4 scenes. At 2, one in
# 25 validation sets of 42 lost over a point with a weak first network.
_WORTH_OF_VIEWS = 1 / 6


def auto_budget(
    task: Task,
    logits: Logits,
    answers: Marks,
    reference: Logits,
    points: Sequence[OperatingPoint],
    scenes: int,
) -> float:
    """`logits` and `answers` are those of every exit, for one or more views of so many `scenes`.

    `reference` has the calibrated logits of FP32's last exit, against which this graph's rounding
    has spent a part of the point already.
    """
    own = task.chance_of(task.decide(logits[-1]), reference)
    best = task.chance_of(task.decide(reference), reference)
    left = max(_MOST_LOSS - float(np.mean(best - own)), 0)
    evidence = round(scenes * (logits.shape[1] / scenes) ** _WORTH_OF_VIEWS)
    # The relative standard error of a rate is one over the root of the cases that it should have.
    allowed = left / (1 + _STANDARD_ERRORS / math.sqrt(_MOST_LOSS * evidence))

    chances = np.stack([task.chance_of(each, reference) for each in answers])
    counted = chances[-1] - chances
    disagreements = (answers != answers[-1]).any(axis=-1).sum(axis=1)
    # With one imagined disagreement that costs a whole image, for where there are few.
    imagined = logits.shape[1] / evidence
    costs = (counted.sum(axis=1).clip(min=0) + imagined) / (disagreements + imagined)
    expected = costs[:, None] * _chance_of_disagreeing(task, logits, answers, evidence)
    confidences = task.confidence(logits)
    views = np.arange(logits.shape[1])
    budget = points[-1].budget
    for point in reversed(points):
        exits = where_they_leave(confidences, point.thresholds)
        if max(counted[exits, views].mean(), expected[exits, views].mean()) > allowed:
            break
        budget = point.budget
    return budget


def _chance_of_disagreeing(task: Task, logits: Logits, answers: Marks, scenes: int) -> Array:
    """For each exit and view, by that exit's confidence, calibrated against the last one's answers.

    A few scenes may happen to have no confident disagreement, which new scenes will have.
    """
    chances = np.zeros(logits.shape[:2])
    for index, each in enumerate(logits[:-1].astype(np.float64)):
        temperature = fit_temperature(task, each, answers[-1], scenes)
        chances[index] = 1 - task.chance_of(answers[index], each / temperature)
    return chances
