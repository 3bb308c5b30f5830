import json
import pickle

import numpy as np
import pytest
from PIL import Image

from benchmarks.trust import broken_frames
from rsedge_runtime import Classifier, RsedgeError, map_raster
from rsedge_runtime.inference.postprocess import ood_threshold
from tests.runtime.inference.synthetic import Simulation, draw
from tests.standins import CLASSES, ROOT, write_raster

FIRST_RELEASE = ROOT / "tests/stored/01a4b77"


@pytest.fixture(scope="module")
def broken(images):
    """But for those of one colour, as some of the synthetic classes nearly are."""
    stills = [np.asarray(Image.open(x).resize((32, 32))) for x in images[::8]]
    return [frame for kind, frame in broken_frames(stills) if kind != "one colour"]


@pytest.mark.parametrize(
    ("which", "options"),
    [
        ("trusted", {"precision": "fp32"}),
        ("trusted", {"precision": "fp16"}),
        ("trusted", {"precision": "int8"}),
        pytest.param("trusted", {"backend": "openvino"}, marks=pytest.mark.openvino),
        ("trusted", {"backend": "tensorrt"}),
        ("exit_bundle", {"budget": 0.6}),
        ("cascade", {"budget": "auto"}),
    ],
    ids=str,
)
def test_broken_frames_are_unknown_and_few_known_scenes_are(
    request, device, unseen, broken, which, options
):
    with Classifier(request.getfixturevalue(which), **{"backend": "cpu"} | options) as classifier:
        # These set the threshold, so their share has no sampling error.
        assert classifier.evaluate(unseen / "val").unknown == pytest.approx(0.05, abs=0.02)
        results = list(classifier.predict_many(broken))
    assert np.mean([result.unknown for result in results]) >= 0.9
    assert all(result.label == CLASSES[result.probabilities.argmax()] for result in results)


def test_the_share_of_unknown_scenes_is_the_one_asked_for(trusted, unseen):
    classifier = pickle.loads(pickle.dumps(Classifier(trusted, unknown_rate=0.3)))
    assert classifier.evaluate(unseen / "val").unknown == pytest.approx(0.3, abs=0.01)
    with pytest.raises(RsedgeError, match="takes 999 validation images"):
        Classifier(trusted, unknown_rate=0.001)


@pytest.mark.parametrize(("rate", "budget"), [(None, None), (0.1, None), (0.1, 0.5)])
def test_the_share_of_new_scenes_that_is_marked_is_the_rate(exit_bundle, rate, budget):
    random = np.random.default_rng(0)
    simulation = Simulation(exit_bundle, draw(random, 30_000), budget=budget, unknown_rate=rate)
    marked = np.mean([result.unknown for result in simulation.predict(draw(random, 6000))])
    assert marked == pytest.approx(rate or 0.05, rel=0.15)


def test_the_rate_holds_on_average_over_small_validation_sets():
    """Of uniform scores, the share that lies above a threshold is one less the threshold."""
    draws = np.random.default_rng(0).random((4000, 24))
    marked = np.mean([1 - ood_threshold(scores, 0.1) for scores in draws])
    assert marked == pytest.approx(0.1, abs=0.003)


def test_a_bundle_that_cannot_tell_never_says_false(rsedge, images):
    assert Classifier(FIRST_RELEASE / "bundle").predict(images[0]).unknown is None
    with pytest.raises(RsedgeError, match=r"earlier release. Export it again"):
        Classifier(FIRST_RELEASE / "bundle", unknown_rate=0.1)
    said = rsedge("predict", FIRST_RELEASE / "bundle", images[0], "--format", "jsonl").stdout
    assert list(json.loads(said)) == ["path", "label", "confidence"]


def test_the_top_classes_are_listed_in_order(rsedge, trusted, images):
    row = json.loads(rsedge("predict", trusted, images[0], "--top", 9, "--format", "jsonl").stdout)
    confidences = [each["confidence"] for each in row["top"]]
    assert row["top"][0] == {"label": row["label"], "confidence": row["confidence"]}
    assert (len(confidences), sum(confidences)) == (6, pytest.approx(1, abs=1e-4))
    assert confidences == sorted(confidences, reverse=True)


def test_a_map_has_unknown_tiles_as_a_class_of_their_own(trusted, scenes, tmp_path):
    forest = np.asarray(Image.open(scenes / "forest/forest_001.jpg"))
    noise = np.random.default_rng(0).integers(0, 256, (32, 32, 3), np.uint8)
    noise = np.asarray(Image.fromarray(noise).resize(forest.shape[:2], Image.Resampling.NEAREST))
    raster = write_raster(tmp_path / "a.tif", np.hstack([forest, noise]))
    classifier = Classifier(trusted, unknown_rate=0.01)
    plain, marked = (
        map_raster(classifier, raster, tile=len(forest), unknown=x) for x in (False, True)
    )
    assert [marked.classes[x] for x in marked.labels[0]] == ["forest", "unknown"]
    assert (plain.classes, marked.areas["unknown"]) == (CLASSES, len(forest) ** 2)
    with pytest.raises(RsedgeError, match="`unknown` needs a bundle that tells"):
        map_raster(Classifier(FIRST_RELEASE / "bundle"), raster, unknown=True)
