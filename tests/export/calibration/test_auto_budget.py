import numpy as np
import pytest

from rsedge_export.calibration.auto_budget import auto_budget
from rsedge_export.calibration.exit_thresholds import operating_points
from rsedge_runtime.inference.early_exit import where_they_leave
from rsedge_runtime.tasks import MULTI_LABEL, SINGLE_LABEL

MACS = 1, 10


def draw(random, count, task=SINGLE_LABEL):
    """The worst case: the large model is always right, so every disagreement is a loss."""
    small = random.normal(0, 14, (count, 4))
    draw = random.logistic if task is MULTI_LABEL else random.gumbel
    noise = draw(size=small.shape)
    return np.stack([small, 40.0 * task.decide(small + noise) - 20])


def automatic(logits, task=SINGLE_LABEL, scenes=None, reference=None):
    points = operating_points(logits, MACS, task)
    reference = logits[-1] if reference is None else reference
    scenes = scenes or logits.shape[1]
    budget = auto_budget(task, logits, task.decide(logits), reference, points, scenes)
    return next(point for point in points if point.budget == budget)


def loss(logits, point, task=SINGLE_LABEL):
    exits = where_they_leave(task.confidence(logits), point.thresholds)
    return 1 - task.accuracy(logits[exits, np.arange(len(exits))], task.decide(logits[-1]))


@pytest.mark.parametrize("task", [SINGLE_LABEL, MULTI_LABEL], ids=lambda task: task.name)
def test_with_many_scenes_it_spends_over_half_the_point_and_no_more(task):
    random = np.random.default_rng(0)
    point = automatic(draw(random, 10_000, task), task)
    assert 0.005 < loss(draw(random, 50_000, task), point, task) < 0.0105


def test_with_few_scenes_it_seldom_loses_more_than_a_point():
    random = np.random.default_rng(0)
    new = draw(random, 8000)
    points = [automatic(draw(random, 42)) for _ in range(60)]
    assert np.mean([loss(new, point) > 0.01 for point in points]) <= 0.15
    assert np.median([point.budget for point in points]) < 0.5


def test_the_same_answers_prove_less_as_views_of_few_scenes():
    logits = draw(np.random.default_rng(0), 4096)
    assert automatic(logits, scenes=32).budget > automatic(logits, scenes=4096).budget


def test_confident_disagreements_count_though_the_confidence_denies_them():
    logits = draw(np.random.default_rng(0), 4096)
    surest = np.argsort(SINGLE_LABEL.confidence(logits[0]))[-2000:-1920]
    logits[1, surest] = np.roll(logits[1, surest], 1, axis=1)
    assert loss(logits, automatic(logits)) <= 0.01


def test_a_precision_that_has_lost_the_point_lets_no_image_leave():
    logits = draw(np.random.default_rng(0), 1000)
    fp32 = logits[1].copy()
    fp32[:11] = np.roll(fp32[:11], 1, axis=1)
    assert automatic(logits, reference=fp32).budget == 1


def test_a_disagreement_costs_less_where_the_last_exit_is_unsure_itself():
    logits = draw(np.random.default_rng(0), 2000)
    unsure = logits[1].copy()
    unsure[logits[0].argmax(1) != logits[1].argmax(1)] /= 100
    assert automatic(logits, reference=unsure).budget < automatic(logits).budget
