import numpy as np
import pytest
from sklearn import metrics

from rsedge_runtime.tasks import BINARY, MULTI_LABEL, SINGLE_LABEL, TASKS

RNG = np.random.default_rng(0)
LOGITS = RNG.normal(0, 3, (60, 4)).round().astype(np.float32) + 0.5  # with ties
MARKS = RNG.random((60, 4)) < 0.3


def test_the_metrics_are_scikit_learns():
    assert MULTI_LABEL.score(LOGITS, MARKS) == pytest.approx(
        metrics.average_precision_score(MARKS, LOGITS)
    )
    assert MULTI_LABEL.accuracy(LOGITS, MARKS) == metrics.accuracy_score(MARKS, LOGITS > 0)
    two = np.stack([~MARKS[:, 0], MARKS[:, 0]], axis=1)
    assert BINARY.mean_average_precision(LOGITS[:, :2], two) == pytest.approx(
        metrics.average_precision_score(two[:, 1], LOGITS[:, 1] - LOGITS[:, 0])
    )


def test_each_label_gets_the_threshold_that_parts_it_best():
    truth = np.repeat([[True] * 3, [False] * 3], 20, axis=0)
    chances = np.where(truth, (0.312, 0.912, 0.9), (0.187, 0.787, 0.1))
    logits = np.log(chances / (1 - chances))
    low, high, plain = thresholds = MULTI_LABEL.best_thresholds(logits, truth)
    assert 0.187 < low < 0.312
    assert 0.787 < high < 0.912
    assert plain == 0.5
    assert np.array_equal(MULTI_LABEL.with_thresholds(thresholds).decide(logits), truth)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("task", TASKS.values(), ids=TASKS)
def test_extreme_logits_give_plain_probabilities(task):
    logits = np.array([[3e4, -3e4]], np.float32)
    assert (task.probabilities(logits).tolist(), task.confidence(logits)[0]) == ([[1, 0]], 1)
    assert task.divergence(logits, logits) == 0 < task.divergence(-logits, logits)


def test_only_a_task_with_one_class_an_image_has_a_confusion_matrix():
    truth = np.eye(3, dtype=bool)[[0, 0, 2]]
    given = np.eye(3, dtype=bool)[[0, 1, 2]]
    assert SINGLE_LABEL.confusion(truth, given) == ((1, 1, 0), (0, 0, 0), (0, 0, 1))
    assert MULTI_LABEL.confusion(truth, given) == ()
