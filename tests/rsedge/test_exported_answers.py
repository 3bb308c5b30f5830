"""A bundle's answers and costs, against those of the PyTorch network that it was exported from."""

import numpy as np
import pytest
import torch

from rsedge.evaluation import normalise
from rsedge.models.cost import count_macs
from rsedge_runtime import Classifier
from tests.standins import CLASSES, PREPROCESSING


def test_fp32_gives_pytorchs_probabilities(bundle, network, images):
    pixels = torch.from_numpy(np.stack([PREPROCESSING.prepare(path) for path in images]))
    expected = network(normalise(pixels, PREPROCESSING)).softmax(1).detach().numpy()
    with Classifier(bundle, precision="fp32") as classifier:
        results = list(classifier.predict_many(images))
    assert np.stack([x.probabilities for x in results]) == pytest.approx(expected, abs=1e-4)
    assert [result.label for result in results] == [CLASSES[i] for i in expected.argmax(1)]
    assert [result.confidence for result in results] == pytest.approx(expected.max(1), abs=1e-4)
    assert [result.path for result in results] == list(map(str, images))


@pytest.mark.parametrize("budget", [0.3, 0.5, 1])
def test_each_answer_is_that_of_its_exit_in_pytorch(exit_bundle, exit_network, images, budget):
    pixels = torch.from_numpy(np.stack([PREPROCESSING.prepare(path) for path in images]))
    exits = exit_network.forward_exits(normalise(pixels, PREPROCESSING))
    with Classifier(exit_bundle, precision="fp32", budget=budget) as classifier:
        results = list(classifier.predict_many(images, batch_size=16))
    assert {result.exit for result in results} == ({3} if budget == 1 else {1, 2, 3})
    for index, result in enumerate(results):
        temperature = classifier.session.graph.temperatures[result.exit - 1]
        expected = (exits[result.exit - 1][index] / temperature).softmax(0).tolist()
        assert result.probabilities == pytest.approx(expected, abs=1e-4)


def test_the_cost_of_the_last_exit_is_the_whole_networks(exit_bundle, exit_network):
    assert Classifier(exit_bundle).exit_macs[-1] == count_macs(exit_network, PREPROCESSING)
