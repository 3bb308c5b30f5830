import copy

import numpy as np
import pytest

from rsedge_export import export
from rsedge_export.calibration.temperature import fit_temperature
from rsedge_runtime import Classifier
from rsedge_runtime.datasets import Dataset, read_dataset
from rsedge_runtime.inference.evaluation import calibration_error
from rsedge_runtime.tasks import MULTI_LABEL, SINGLE_LABEL
from tests.standins import CLASSES, PREPROCESSING

RNG = np.random.default_rng(0)
LOGITS = RNG.normal(0, 2, (4000, 5))
OPTIONS = {"classes": CLASSES, "preprocessing": PREPROCESSING, "precisions": "fp32"}


@pytest.mark.parametrize("factor", [0.3, 4])
def test_the_fit_finds_the_factor_by_which_the_logits_are_off(factor):
    one = np.eye(5, dtype=bool)[(LOGITS + RNG.gumbel(size=LOGITS.shape)).argmax(axis=1)]
    several = LOGITS + RNG.logistic(size=LOGITS.shape) > 0
    for task, truth in ((SINGLE_LABEL, one), (MULTI_LABEL, several)):
        assert fit_temperature(task, factor * LOGITS, truth, 4000) == pytest.approx(
            factor, rel=0.06
        )


@pytest.mark.parametrize("factor", [0.3, 4])
def test_of_new_answers_at_a_confidence_that_share_is_right(factor):
    random = np.random.default_rng(1)
    logits = random.normal(0, 2, (2, 20_000, 5))
    truth = SINGLE_LABEL.decide(logits + random.gumbel(size=logits.shape))
    temperature = fit_temperature(SINGLE_LABEL, factor * logits[0], truth[0], 20_000)
    assert calibration_error(SINGLE_LABEL, factor * logits[1], truth[1]) > 0.2
    assert calibration_error(SINGLE_LABEL, factor * logits[1] / temperature, truth[1]) < 0.015


def test_a_few_scenes_that_are_all_right_do_not_make_it_certain():
    truth = np.eye(5, dtype=bool)[np.arange(20) % 5]
    temperature = fit_temperature(SINGLE_LABEL, 3.0 * truth, truth, 20)
    assert 0.95 < SINGLE_LABEL.confidence(3.0 * truth / temperature).mean() < 0.99


@pytest.mark.slow
@pytest.mark.usefixtures("quick_tracing")
def test_an_unsure_network_is_calibrated_without_the_test_scenes(
    network, unseen, validated, tmp_path
):
    network, results = copy.deepcopy(network), {}
    for parameter in network.classifier.parameters():
        parameter.data *= 0.2
    kinds = {"raw": {"temperature": False}, "fitted": {"test": unseen / "test"}}
    for name, options in kinds.items():
        options |= {"calibration": validated, "unknown": False, "diagnose": False}
        manifest = export(network, tmp_path / name, **OPTIONS | options)
        results[name] = Classifier(tmp_path / name).evaluate(unseen / "test")
    assert manifest.validation.images == len(validated.val)
    assert results["fitted"].confusion == results["raw"].confusion
    assert results["fitted"].calibration_error < 0.08
    assert results["raw"].calibration_error > 0.2
    recorded = manifest.graphs[0].calibration_error
    assert recorded == pytest.approx(results["fitted"].calibration_error, abs=1e-4)
    assert results["raw"].unknown is None


@pytest.mark.usefixtures("quick_tracing")
def test_only_scenes_that_are_known_to_be_unseen_raise_the_confidence(network, validated, tmp_path):
    network = copy.deepcopy(network)
    for parameter in network.classifier.parameters():
        parameter.data *= 0.2
    options = OPTIONS | {"calibration": Dataset(validated.val[::3]), "unknown": False}
    assumed = export(network, tmp_path / "assumed", **options)
    declared = export(network, tmp_path / "declared", trained_on="none", **options)
    assert assumed.graphs[0].temperatures is None
    assert not assumed.validation.unseen
    assert declared.graphs[0].temperatures[0] < 0.5
    assert declared.validation.unseen


@pytest.mark.usefixtures("quick_tracing")
def test_scenes_that_trained_the_model_set_nothing(network, scenes, images, tmp_path):
    listed = read_dataset(scenes).scenes
    manifest = export(network, tmp_path / "b", calibration=Dataset(listed, listed[::4]), **OPTIONS)
    assert (manifest.graphs[0].temperatures, manifest.validation) == (None, None)
    assert "scenes that did not train the model" in manifest.no_unknown
    assert Classifier(tmp_path / "b").predict(images[0]).unknown is None
