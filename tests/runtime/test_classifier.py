import itertools
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from rsedge_runtime import BackendError, Classifier, ImageError, RsedgeError
from tests.standins import PREPROCESSING, shift_check_samples


@pytest.fixture
def classifier(bundle):
    with Classifier(bundle) as opened:
        yield opened


def probabilities(results):
    return np.stack([result.probabilities for result in results])


@pytest.mark.parametrize("precision", ["fp32", "fp16", "int8"])
@pytest.mark.parametrize("batch_size", [1, 3, 32])
def test_the_batch_size_changes_no_answer(bundle, images, precision, batch_size):
    with Classifier(bundle, precision=precision) as classifier:
        singly = probabilities(map(classifier.predict, images))
        batched = probabilities(classifier.predict_many(images, batch_size=batch_size))
    assert batched == pytest.approx(singly, abs=2e-3 if precision == "fp16" else 1e-5)


def test_a_stream_is_read_only_a_little_ahead(bundle, images):
    taken = itertools.count()
    endless = (images[0] for _ in taken)
    threads = threading.active_count()
    with Classifier(bundle, threads=2) as classifier:
        results = classifier.predict_many(endless, batch_size=1)
        assert len(list(itertools.islice(results, 100))) == 100
        results.close()
    assert next(taken) <= 110
    assert threading.active_count() <= threads


def test_a_camera_may_reuse_its_buffer(classifier, images):
    frames = [PREPROCESSING.prepare(path) for path in images]

    def camera():
        buffer = np.empty_like(frames[0])
        for frame in frames:
            buffer[:] = frame
            yield buffer

    expected = probabilities(map(classifier.predict, frames))
    assert probabilities(classifier.predict_many(camera())) == pytest.approx(expected, abs=1e-5)


def test_an_unreadable_image_keeps_its_place(classifier, images):
    sources = [images[0], "missing.jpg", images[-1]]
    first, error, last = classifier.predict_many(sources, return_errors=True)
    assert (first.label, error.path, last.label) == ("desert", "missing.jpg", "river")
    results = classifier.predict_many(sources)
    assert next(results).label == "desert"
    with pytest.raises(ImageError, match=r"missing\.jpg"):
        next(results)


@pytest.mark.parametrize("one", ["a.jpg", b"bytes", np.zeros((8, 8, 3), np.uint8)])
def test_one_image_is_not_taken_for_many(classifier, one):
    with pytest.raises(RsedgeError, match="call predict"):
        classifier.predict_many(one)


def test_eight_threads_get_the_answers_of_one(classifier, images):
    expected = probabilities(map(classifier.predict, images * 4))
    with ThreadPoolExecutor(8) as pool:
        assert np.array_equal(probabilities(pool.map(classifier.predict, images * 4)), expected)


def test_a_closed_classifier_says_so(classifier, images):
    classifier.close()
    with pytest.raises(BackendError, match="closed"):
        classifier.predict(images[0])


def test_a_graph_that_fails_its_check_is_refused_or_passed_over_aloud(own_bundle, caplog):
    shift_check_samples(own_bundle, "int8-cpu")
    with pytest.raises(BackendError, match="other answers on this machine"):
        Classifier(own_bundle, precision="int8")
    assert Classifier(own_bundle).precision == "fp32"
    assert "Passing over cpu int8" in caplog.text


@pytest.mark.parametrize("option", [{"backend": "tpu"}, {"precision": "int4"}, {"threads": 0}])
def test_a_wrong_option_is_named(bundle, option):
    with pytest.raises(RsedgeError, match=next(iter(option))):
        Classifier(bundle, **option)


def test_data_that_lacks_a_class_shifts_no_label(classifier, scenes, tmp_path):
    whole = classifier.evaluate(scenes)
    shutil.copytree(scenes, tmp_path / "some", ignore=shutil.ignore_patterns("farmland"))
    some = classifier.evaluate(tmp_path / "some")
    assert whole.accuracy > 0.95
    assert some.per_class_accuracy == whole.per_class_accuracy | {"farmland": None}
    assert some.confusion == (whole.confusion[0], (0,) * 6, *whole.confusion[2:])
