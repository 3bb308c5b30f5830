from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from sklearn import metrics

from rsedge_runtime.datasets import Scene
from rsedge_runtime.inference.evaluation import score
from rsedge_runtime.tasks import MULTI_LABEL, SINGLE_LABEL


def test_the_figures_of_a_known_case():
    ranked = np.array([7, 6, 5, 4, 3, 2, 1])
    result = score(
        SINGLE_LABEL,
        [ranked] * 4,
        [Scene(Path("x"), name) for name in "aaef"],
        list("abcdefg"),
        "cpu",
        "fp32",
    )
    assert (result.accuracy, result.top5_accuracy, result.images) == (0.5, 0.75, 4)
    assert [row[0] for row in result.confusion] == [2, 0, 0, 0, 1, 1, 0]
    assert list(result.per_class_accuracy.values()) == [1, None, None, None, 0, 0, None]


def scored(task, logits, truth):
    names = np.array(list("abcde"))
    scenes = [
        Scene(Path("x"), names[x][0])
        if task is not MULTI_LABEL
        else Scene(Path("x"), None, tuple(names[x]))
        for x in truth
    ]
    return score(task, logits, scenes, names.tolist(), "cpu", "fp32")


@pytest.mark.parametrize("task", [SINGLE_LABEL, MULTI_LABEL], ids=lambda task: task.name)
def test_the_figures_are_scikit_learns(task):
    """No scene has the last class, and none is given the first."""
    random = np.random.default_rng(0)
    logits = random.normal((-30, 0, 0, 0, 0), 2, (300, 5))
    noisy = logits * (0, 1, 1, 1, 0) + random.normal((0, 0, 0, 0, -30), 2, logits.shape)
    truth, given = (
        x == x.max(1, keepdims=True) if task is not MULTI_LABEL else x > 0 for x in (noisy, logits)
    )
    result = scored(task, logits, truth)
    expected = metrics.precision_recall_fscore_support(truth, given, zero_division=np.nan)
    found = [(x.precision, x.recall, x.f1, x.images) for x in result.per_class.values()]
    np.testing.assert_allclose(np.array(found, float).T, expected)
    assert result.macro_f1 == pytest.approx(metrics.f1_score(truth, given, average="macro"))
    right = stats.binomtest(int((truth == given).all(axis=1).sum()), 300)
    assert result.accuracy_interval == pytest.approx(right.proportion_ci(method="wilson"), abs=1e-4)


def test_the_calibration_error_of_a_known_case():
    chances = [(0.9, 0.04, 0.03, 0.02, 0.01)] * 4 + [(0.5, 0.2, 0.1, 0.1, 0.1)] * 2
    result = scored(SINGLE_LABEL, np.log(chances), np.eye(5, dtype=bool)[[0, 0, 0, 1, 0, 0]])
    assert result.calibration_error == pytest.approx((4 * 0.15 + 2 * 0.5) / 6)
    assert [(x.accuracy, x.answers) for x in result.reliability] == [(1, 2), (0.75, 4)]
