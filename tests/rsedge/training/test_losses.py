import numpy as np
import pytest
import torch

from rsedge.training.losses import LOSSES
from rsedge_runtime.tasks import MULTI_LABEL, SINGLE_LABEL
from tests.runtime.tasks.test_tasks import LOGITS, MARKS


@pytest.mark.parametrize(
    ("task", "truth", "terms"),
    [(SINGLE_LABEL, np.eye(4, dtype=bool)[np.arange(60) % 4], 1), (MULTI_LABEL, MARKS, 4)],
)
def test_each_loss_is_the_log_of_the_chance_of_the_truth(task, truth, terms):
    loss = LOSSES[task.name]
    found = loss.against_labels(torch.from_numpy(LOGITS), torch.from_numpy(loss.targets(truth)))
    expected = -np.log(task.chance_of(truth, LOGITS)).mean()
    assert terms * found.item() == pytest.approx(expected, rel=1e-5)
