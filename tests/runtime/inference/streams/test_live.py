import io
import itertools
import queue
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from rsedge_runtime import Classifier, ImageError, RsedgeError
from rsedge_runtime.inference.streams import feeds
from tests.standins import PREPROCESSING, sources_being_read


@pytest.fixture
def frames(images):
    return [PREPROCESSING.prepare(path) for path in images[::8]]


@pytest.mark.parametrize(("queue_size", "numbers"), [(1, [0, 5]), (3, [0, 3, 4, 5])])
def test_a_busy_model_gets_the_newest_frames_and_the_rest_are_counted(
    bundle, frames, queue_size, numbers
):
    taken, sent = threading.Event(), threading.Event()

    def camera():
        buffer = frames[0].copy()
        yield buffer
        taken.wait(30)
        for frame in frames[1:]:
            buffer[:] = frame
            yield buffer
        sent.set()

    classifier, found = Classifier(bundle), {}
    live = classifier.predict_live(camera(), queue_size=queue_size)
    for number, result in live:
        found[number] = result.label
        taken.set()
        sent.wait(30)
    assert found == {number: classifier.predict(frames[number]).label for number in numbers}
    assert (live.received, live.dropped) == (6, 6 - len(numbers))


def burst(frames, taken, sent):
    """A camera that reuses its buffer, and gives all the rest while the first is being handled."""
    buffer = frames[0].copy()
    yield buffer
    taken.wait(30)
    for frame in frames[1:]:
        buffer[:] = frame
        yield buffer
    sent.set()


@pytest.mark.parametrize("return_errors", [False, True])
def test_with_keep_a_dropped_frame_comes_back_as_kept(trusted, frames, return_errors):
    taken, sent, found = threading.Event(), threading.Event(), []
    classifier = Classifier(trusted, keep=["river"])
    live = classifier.predict_live(burst(frames, taken, sent), return_errors=return_errors)
    for number, result, frame in live.with_frames():
        found.append(result)
        assert np.array_equal(frame, frames[len(found) - 1])
        assert number == len(found) - 1
        taken.set()
        sent.wait(30)
    assert [x.dropped for x in found] == [False, True, True, True, True, False]
    assert [x.label for x in found] == ["desert", "", "", "", "", "river"]
    assert all(x.keep for x in found[1:])
    assert live.dropped == 4


def test_with_keep_closing_hands_back_the_frames_that_were_waiting(trusted, frames):
    taken, sent, found = threading.Event(), threading.Event(), []
    classifier = Classifier(trusted, keep=["river"])
    for number, result in classifier.predict_live(burst(frames, taken, sent), queue_size=3):
        found.append((number, result.dropped))
        taken.set()
        sent.wait(30)
        classifier.close()
    assert found == [(0, False), *((x, True) for x in range(1, 6))]


def test_kept_frames_wait_in_bounded_memory_and_the_model_still_runs(trusted, monkeypatch, caplog):
    frame, leads, classified = np.zeros((64, 64, 3), np.uint8), [], 0
    monkeypatch.setattr(feeds, "MOST_BACKLOG_BYTES", 5 * frame.nbytes)
    live = Classifier(trusted, keep=["river"]).predict_live(itertools.repeat(frame, 100))
    for number, result in live:
        assert number == len(leads)
        time.sleep(0.001)
        leads.append(live.received - number)
        classified += not result.dropped
    assert len(leads) == 100
    assert max(leads) <= 5 + 3  # and one each in the loop, before the model, and in the queue
    assert classified >= 100 // 7
    assert "the source must wait" in caplog.text


def test_leaving_the_loop_stops_an_endless_source(bundle, frames):
    live = Classifier(bundle).predict_live(iter(lambda: Image.fromarray(frames[0]), None))
    for _ in live:
        break
    assert sources_being_read() == []
    assert live.received == live.dropped + 1


def test_the_sources_own_error_reaches_the_loop_after_its_frames(bundle, frames):
    def camera():
        yield frames[0]
        raise ConnectionError("link lost")

    results = iter(Classifier(bundle).predict_live(camera()))
    assert next(results)[1].label == "desert"
    with pytest.raises(ConnectionError, match="link lost"):
        next(results)


def test_bgr_applies_to_arrays_alone(bundle, frames, images):
    plain, swapped = Classifier(bundle), Classifier(bundle, bgr=True)
    expected = plain.predict(frames[0]).probabilities
    assert not np.allclose(plain.predict(frames[0][:, :, ::-1]).probabilities, expected, atol=0.1)
    with_alpha = np.dstack([frames[0][:, :, ::-1], frames[0][:, :, :1]])
    sources = [frames[0][:, :, ::-1], with_alpha, Image.fromarray(frames[0]), images[0]]
    for result in (*map(swapped.predict, sources), *swapped.predict_many(sources)):
        assert result.probabilities == pytest.approx(expected, abs=1e-5)


def test_a_result_below_min_confidence_is_marked(rsedge, bundle, images):
    confidence = Classifier(bundle).predict(images[0]).confidence
    for least, uncertain in ((confidence, False), (np.nextafter(confidence, 1), True)):
        assert Classifier(bundle, min_confidence=least).predict(images[0]).uncertain == uncertain
    assert " yes " in rsedge("predict", bundle, images[0], "--min-confidence", 1).stdout


def test_a_torn_frame_ends_the_stream_only_if_asked_to(bundle, images):
    jpegs = [images[0].read_bytes(), images[0].read_bytes()[:300], images[-1].read_bytes()]
    classifier = Classifier(bundle)
    first, torn, last = classifier.predict_live(iter(jpegs), queue_size=3, return_errors=True)
    assert (first[1].label, torn[0], type(torn[1]), last[1].label) == (
        *("desert", 1, ImageError, "river"),
    )
    with pytest.raises(ImageError, match="damaged"):
        list(classifier.predict_live(iter(jpegs), queue_size=3))


@pytest.mark.parametrize("stop", ["block", "stream", "classifier"])
def test_once_stopped_it_takes_no_further_frame(bundle, frames, stop):
    produced = []

    def camera():
        while True:
            time.sleep(0.02)
            produced.append(True)
            yield frames[0]

    classifier = Classifier(bundle)
    with classifier.predict_live(camera()) as live:
        next(results := iter(live))
        if stop != "block":
            (live if stop == "stream" else classifier).close()
            assert sources_being_read() == []
    assert sources_being_read() == []
    assert list(results) == []
    assert len(produced) == live.received == live.dropped + 1


def test_closing_the_classifier_ends_a_loop_that_waits_for_a_dead_camera(bundle, images):
    (link := queue.Queue()).put(images[0])
    classifier, seen = Classifier(bundle), []
    for number, _ in classifier.predict_live(iter(link.get, None)):
        seen.append(number)
        (closer := threading.Thread(target=classifier.close)).start()
    link.put(None)
    closer.join()
    assert seen == [0]


@pytest.mark.parametrize("kind", ["callable", "generator", "iterable"])
def test_the_next_stream_on_a_camera_gets_the_frame_that_the_last_was_waiting_for(
    bundle, frames, kind
):
    link, waiting = queue.Queue(), threading.Semaphore(0)

    def read():
        waiting.release()
        return link.get()

    class Camera:
        def __iter__(self):
            yield from iter(read, None)

    camera = {"callable": iter(read, None), "generator": iter(Camera()), "iterable": Camera()}[kind]
    classifier, paths = Classifier(bundle), [Image.fromarray(frame) for frame in frames]
    link.put(paths[0])
    for _ in classifier.predict_live(camera):
        assert all(waiting.acquire(timeout=30) for _ in range(2))
        break
    second = classifier.predict_live(camera, queue_size=9)
    threading.Timer(0.2, lambda: list(map(link.put, [*paths[1:], None]))).start()
    assert [x.label for _, x in second] == [classifier.predict(x).label for x in frames[1:]]


def test_no_frame_of_a_steady_camera_is_lost_or_counted_twice_between_two_streams(bundle, frames):
    produced = itertools.count()

    def steady():
        for _ in range(6):
            time.sleep(0.05)
            next(produced)
            yield frames[0]

    classifier, camera = Classifier(bundle), steady()
    with classifier.predict_live(camera) as first:
        next(iter(first))
    second = classifier.predict_live(camera, queue_size=9)
    assert len(list(second)) == second.received
    assert first.received + second.received == next(produced) == 6


def test_a_camera_that_nobody_else_holds_is_released(bundle, frames):
    released = threading.Event()

    def camera():
        try:
            while True:
                yield frames[0]
                time.sleep(0.02)
        finally:
            released.set()

    live = Classifier(bundle).predict_live(camera())
    next(iter(live))
    assert released.wait(30)


@pytest.mark.parametrize("method", ["predict_live", "predict_many"])
@pytest.mark.parametrize(
    "source",
    [
        np.zeros((32, 32, 3), np.uint8),
        "video.mp4",
        Path("video.mp4"),
        b"jpeg",
        bytearray(b"jpeg"),
        io.BytesIO(b"jpeg"),
        Image.new("RGB", (8, 8)),
        None,
        0,
    ],
    ids=lambda source: type(source).__name__,
)
def test_what_is_no_source_of_frames_is_refused_at_once(bundle, method, source):
    with pytest.raises(RsedgeError, match="`frames`" if method == "predict_live" else "`images`"):
        getattr(Classifier(bundle), method)(source)
