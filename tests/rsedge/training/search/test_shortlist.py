from pathlib import Path

import pytest

from rsedge.checkpoint import Description
from rsedge.training.config import DEFAULT_MODEL, LimitOptions, Settings
from rsedge.training.search.shortlist import shortlist
from rsedge_runtime import Preprocessing, RsedgeError
from rsedge_runtime.datasets import Dataset, Scene

pytestmark = pytest.mark.usefixtures("steady_meter")


def found(validation=42, model=DEFAULT_MODEL, weights="none", **limits):
    large = Description(model, {}, ("a", "b"), Preprocessing())
    dataset = Dataset(val=(Scene(Path("scene.png"), "a"),) * validation)
    return shortlist(large, Settings(weights=weights), dataset, LimitOptions(**limits))


def test_a_large_network_that_fits_is_the_only_one_to_train():
    search = found(max_ms=8, max_mb=3)
    assert (search.trials, search.chosen) == ((), search.large)


def test_a_limit_on_the_size_cuts_the_trunk_and_keeps_the_images():
    trials = found(max_mb=2).trials
    assert [(x.options["groups"], x.image_size) for x in trials] == [(6, 224), (5, 224), (4, 224)]


@pytest.mark.parametrize("max_ms", [1.2, 2, 3, 5, 7.9])
def test_every_trial_fits_by_its_own_measurement(max_ms):
    trials = found(max_ms=max_ms).trials
    assert 1 <= len({trial.network for trial in trials}) == len(trials) <= 3
    for trial in trials:
        width = 0.4 if trial.model.endswith("050") else 1
        work = width * (trial.options.get("groups", 7) + 3) / 10 * (trial.image_size / 224) ** 2
        share = trial.passed_on or 0
        assert trial.ms == pytest.approx(1 + 7 * work + 8 * share)
        assert trial.ms <= max_ms
        assert trial.budget == (pytest.approx((work + share) / (work + 1)) if share else None)


def test_a_cascade_keeps_more_time_in_hand_the_fewer_scenes_set_its_threshold():
    few, many = (found(validation=count, max_ms=3.5).chosen for count in (42, 4000))
    assert min(few.passed_on, many.passed_on) > 0.05
    assert few.ms < 3.3 < 3.45 < many.ms


@pytest.mark.parametrize("why", [{"validation": 0}, {"max_mb": 3.1}, {"model": "semsdnet"}])
def test_a_cascade_needs_validation_images_room_for_both_and_a_plain_large_network(why):
    assert not any(trial.passed_on for trial in found(max_ms=3.5, **why).trials)


def test_a_trunk_whose_weights_cannot_be_fetched_is_left_out(monkeypatch, caplog):
    assert any(trial.model.endswith("050") for trial in found(max_mb=0.45).trials)
    monkeypatch.setattr("huggingface_hub.try_to_load_from_cache", lambda *_: None)
    assert [trial.options for trial in found(max_mb=0.45, weights=None).trials] == [{"groups": 3}]
    assert "bimobilenet_k1_050 is left out" in caplog.text


@pytest.mark.parametrize(
    ("limits", "least"), [({"max_ms": 0.5}, "1.05 ms"), ({"max_mb": 0.1}, "0.20 MB")]
)
def test_if_nothing_fits_it_says_what_would(limits, least):
    with pytest.raises(RsedgeError, match=f"No network fits `max_.*{least}"):
        found(**limits)
