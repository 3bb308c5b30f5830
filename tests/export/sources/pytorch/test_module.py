import pytest
import torch
from torch import nn

from rsedge.evaluation import normalise
from rsedge_export import export
from rsedge_runtime import Classifier
from tests.export.imported import answers
from tests.standins import CLASSES, PREPROCESSING, load

pytestmark = pytest.mark.usefixtures("quick_writing")


@pytest.mark.parametrize(("ending", "task"), [(nn.Softmax(1), "single"), (nn.Sigmoid(), "multi")])
def test_a_modules_own_activation_is_not_applied_twice(network, scenes, tmp_path, ending, task):
    whole = nn.Sequential(network, ending)
    export(whole, tmp_path / "b", classes=CLASSES, preprocessing=PREPROCESSING, precisions="fp32")
    pixels = load(scenes)[0][::40]
    expected = whole(normalise(torch.from_numpy(pixels), PREPROCESSING)).detach().numpy()
    assert answers(tmp_path / "b", list(pixels)) == pytest.approx(expected, abs=1e-4)
    assert Classifier(tmp_path / "b").task == f"{task}-label"
