import json
from dataclasses import replace

import numpy as np
import pytest

from rsedge_runtime import Classifier, RsedgeError
from rsedge_runtime.bundle import Bundle
from rsedge_runtime.inference.conformal import _wanted, conformal_threshold, least_images
from tests.runtime.inference.synthetic import Simulation, draw
from tests.standins import CLASSES

UNSURE = (0.5, 1, 1.5)


@pytest.mark.parametrize(
    ("count", "share", "expected"), [(49, 0.02, 0.02), (98, 0.02, 1 / 99), (99, 0.29, 0.29)]
)
def test_the_miss_rate_holds_on_average_and_wastes_nothing(count, share, expected):
    """Of uniform scores, the share that lies below a threshold is the threshold."""
    draws = np.random.default_rng(0).random((4000, count))
    missed = np.mean([conformal_threshold(scores, share) for scores in draws])
    assert missed == pytest.approx(expected, abs=0.001 + expected / 100)


@pytest.mark.parametrize("count", [0, 1, 48])
def test_too_few_scores_for_the_promise_discard_nothing(count):
    assert conformal_threshold(np.arange(float(count)), 0.02) == -np.inf


def test_too_few_images_for_the_promise_is_an_error_that_counts_them(trusted):
    assert [least_images(x) for x in (0.5, 0.05, 0.03, 0.02)] == [1, 19, 33, 49]
    with pytest.raises(RsedgeError, match=r"takes 99 validation images of river, .* has 50.* 0.02"):
        Classifier(trusted, keep=["river"], max_miss=0.01)
    with pytest.raises(RsedgeError, match="'rivers', which the model doesn't know"):
        Classifier(trusted, keep=["rivers"])
    with pytest.raises(RsedgeError, match="`max_miss` is for `keep`"):
        Classifier(trusted, max_miss=0.1)


def test_a_name_may_hold_commas():
    assert _wanted("a,b,c", ("a", "a,b", "c", "d")).tolist() == [False, True, True, False]


@pytest.mark.parametrize(("which", "budget"), [("trusted", "auto"), ("cascade", "auto")])
def test_few_wanted_scenes_are_lost_and_most_others_are_saved(
    rsedge, request, unseen, which, budget
):
    flags = "--keep", "river,highway", "--max-miss", 0.1, "--budget", budget, "--json"
    said = rsedge("evaluate", request.getfixturevalue(which), unseen / "val", *flags).stdout
    keep = json.loads(said)["keep"]
    assert (keep["classes"], keep["wanted"]) == (["highway", "river"], 100)
    assert keep["miss_rate"] == keep["missed"] / 100
    # These set the threshold at their tenth lowest score. An unknown one below it is kept.
    assert keep["missed"] <= 9
    assert keep["saved"] > 0.6


@pytest.mark.parametrize(
    ("task", "budget"), [("single-label", None), ("single-label", 0.5), ("multi-label", 0.5)]
)
def test_a_promise_of_a_tenth_misses_a_tenth_of_new_scenes(exit_bundle, task, budget):
    random = np.random.default_rng(0)
    options = {"keep": CLASSES[:2], "max_miss": 0.1, "budget": budget}
    simulation = Simulation(exit_bundle, draw(random, 60_000, margins=UNSURE), task, **options)
    results = simulation.predict(draw(random, 6000, classes=2, margins=UNSURE), novelty=False)
    assert np.mean([not result.keep for result in results]) == pytest.approx(0.1, abs=0.013)


@pytest.mark.parametrize("task", ["single-label", "multi-label"])
def test_a_scene_that_is_most_likely_wanted_is_never_discarded(exit_bundle, task):
    random, sure = np.random.default_rng(0), (12, 12, 12)
    options = {"keep": CLASSES[:2], "max_miss": 0.1}
    simulation = Simulation(exit_bundle, draw(random, 1000, margins=sure), task, **options)
    results = simulation.predict(draw(random, 1000, classes=2, margins=sure), novelty=False)
    assert sum(not result.keep for result in results) == 0


def test_with_a_deadline_the_promise_holds_at_whichever_exit(exit_bundle):
    random = np.random.default_rng(0)
    options = {"keep": CLASSES[:2], "max_miss": 0.1, "deadline_ms": 1}
    simulation, new = (
        Simulation(exit_bundle, draw(random, 60_000), **options),
        draw(random, 3000, 2),
    )
    kept = [[x.keep for x in simulation.predict(new, novelty=False, exit_=n)] for n in (1, 2, 3)]
    assert 1 - np.all(kept, axis=0).mean() == pytest.approx(0.1, abs=0.017)


def test_nothing_is_promised_on_scenes_that_may_have_trained_the_model(bundle):
    with pytest.raises(RsedgeError, match=r'can promise no miss rate.*`trained_on="none"`'):
        Classifier(bundle, keep=["river"], max_miss=0.5)


def test_a_bundle_that_would_discard_unknown_scenes_keeps_none(trusted):
    opened = Bundle.open(trusted)
    manifest = replace(opened.manifest, no_unknown="it was exported with `unknown=False`.")
    with pytest.raises(RsedgeError, match=r"`keep` needs a bundle that tells .* `unknown=False`"):
        Classifier(replace(opened, manifest=manifest), keep=["river"])


def test_unknown_and_unreadable_frames_are_kept(rsedge, trusted, unseen, tmp_path):
    (torn := tmp_path / "torn.jpg").write_bytes(b"\xff\xd8")
    files = unseen / "val/river", unseen / "val/desert", torn
    said = rsedge("predict", trusted, *files, "--keep", "river", "--format", "jsonl", status=1)
    kept = [json.loads(x)["keep"] for x in said.stdout.splitlines()]
    assert sum(kept[:50]) >= 48  # they set the threshold, at their second lowest score
    assert kept[100:] == [True]
    deserts = [json.loads(x) for x in said.stdout.splitlines()[50:100]]
    assert [x["keep"] for x in deserts] == [x["unknown"] for x in deserts]
    result = Classifier(trusted, keep=["river"]).predict(np.zeros((32, 32, 3), np.uint8))
    assert (result.unknown, result.keep) == (True, True)


def test_a_live_stream_hands_back_each_whole_frame_as_it_was(trusted):
    def camera():
        buffer = np.zeros((300, 400, 3), np.uint8)
        for level in range(20):
            buffer[:] = level
            yield buffer

    with Classifier(trusted).predict_live(camera(), queue_size=20) as live:
        found = [(number, x.shape, x.min(), x.max()) for number, _, x in live.with_frames()]
    assert found == [(level, (300, 400, 3), level, level) for level in range(20)]
