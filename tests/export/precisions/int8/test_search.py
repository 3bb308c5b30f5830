import copy

import numpy as np
import pytest
import torch

from rsedge_export import ExportError
from rsedge_export.checks.samples import Sample
from rsedge_export.graph.running import observe, run
from rsedge_export.precisions.int8.search import _changed, _Validator, quantise
from rsedge_runtime.tasks import SINGLE_LABEL
from tests.networks import graph_of
from tests.standins import load


def fragile(network, *pairs):
    """The same function, with one channel so large that a tensor's other channels round to zero."""
    network = copy.deepcopy(network)
    with torch.no_grad():
        for producer, consumer in pairs:
            norm, convolution = (
                network.get_submodule(producer)[1],
                network.get_submodule(consumer)[0],
            )
            norm.weight[0] *= 1000
            norm.bias[0] *= 1000
            convolution.weight[:, 0] /= 1000
    return graph_of(network)


def quantised(model, calibration, held_out, max_drop):
    extents = observe(model, calibration.pixels)
    return quantise(model, calibration, held_out, extents, "minmax", max_drop)


@pytest.fixture(scope="module")
def samples(scenes):
    pixels, targets = load(scenes)
    return Sample("calibration", pixels[::2]), Sample(
        "held-out", pixels[1::2], np.eye(6, dtype=bool)[targets[1::2]]
    )


@pytest.fixture(scope="module")
def model(network):
    return fragile(network, ("stem", "down"))


@pytest.mark.parametrize("labelled", [True, False])
def test_the_sensitive_layers_are_found_and_kept_in_float(model, samples, labelled):
    calibration, held_out = samples
    judge = held_out if labelled else Sample("held-out", held_out.pixels)
    graphs = quantised(model, calibration, judge, max_drop=2)
    # On a CPU, the layer that writes the tensor rounds it too.
    assert set(graphs["cpu"].float_layers) == {"stem.0", "down.0"}
    assert graphs["tensorrt"].float_layers == ("down.0",)
    before = held_out.accuracy(run(model, held_out.pixels))
    for graph in graphs.values():
        assert held_out.accuracy(run(graph.model, held_out.pixels)) >= before - 0.02


def test_a_generous_limit_keeps_every_layer_in_int8(model, samples):
    for graph in quantised(model, *samples, max_drop=100).values():
        assert graph.float_layers == ()
        assert graph.expected_loss > 40
        assert samples[1].accuracy(run(graph.model, samples[1].pixels)) < 0.6


@pytest.mark.usefixtures("quick_tracing")
def test_when_float_layers_are_not_enough_it_says_why(network, samples):
    # Flat tiles give every layer too narrow a range.
    flat = Sample("calibration", samples[0].pixels[:4] * 0 + 115)
    message = r"int8-\w+ loses \d+\.\d points of accuracy on 120 held-out images.*`max_drop`"
    with pytest.raises(ExportError, match=message):
        quantised(graph_of(network), flat, samples[1], max_drop=1)


def test_without_labels_a_near_tie_counts_by_the_probability_that_is_lost():
    fp32 = np.log([[0.9, 0.05, 0.05], [0.4, 0.38, 0.22], [0.4, 0.38, 0.22], [0.8, 0.1, 0.1]])
    int8 = np.eye(3)[[1, 1, 2, 0]]
    assert _changed(SINGLE_LABEL, int8, fp32) == pytest.approx((1 + 0.02 + 0.18) / 4)


@pytest.mark.parametrize(("images", "expected"), [(20, 9), (200, 0)])
def test_on_few_images_the_probability_that_is_lost_counts_too(images, expected):
    """No answer changes, but the nine in ten that are right fall from 0.8 to 0.7."""
    truth = np.eye(2, dtype=bool)[[0] * images]
    fp32, int8 = (np.log([[x, 1 - x]] * 9 + [[0.4, 0.6]]) for x in (0.8, 0.7))
    fp32, int8 = (np.tile(x, (images // 10, 1)) for x in (fp32, int8))
    loss = _Validator(Sample("held-out", truth, truth), fp32[None])._compare(int8, fp32)
    assert loss.measured == 0
    assert loss.expected == pytest.approx(expected)


@pytest.mark.parametrize(("images", "expected"), [(20, 10), (200, 0)])
def test_so_it_does_without_labels(images, expected):
    fp32, int8 = (np.log([[x, 1 - x]] * images) for x in (0.8, 0.7))
    loss = _Validator(Sample("held-out", fp32), fp32[None])._compare(int8, fp32)
    assert loss.measured == 0
    assert loss.expected == pytest.approx(expected)


def test_a_class_that_collapses_counts_though_the_total_holds(samples):
    truth = np.eye(2, dtype=bool)[[0] * 997 + [1] * 3]
    held_out = Sample("held-out", samples[1].pixels, truth, classes=("land", "ship"))
    validator = _Validator(held_out, 9.0 * truth[None])
    (loss,) = validator._collapses(np.tile([9.0, 0], (1000, 1)))
    assert loss.measured > 1
    assert "finds 0 of 3 images of ship, where FP32 finds 3" in loss.collapse
    assert not list(validator._collapses(9.0 * np.vstack([truth[:-1], truth[:1]])))
