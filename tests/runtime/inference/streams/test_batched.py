import queue
import shutil
import threading
from contextvars import ContextVar

import pytest

from rsedge_runtime import BackendError, Classifier, ImageError
from tests.standins import sources_being_read


@pytest.fixture(params=["cpu", "tensorrt"])
def classifier(request, bundle, tmp_path):
    if request.param == "tensorrt":
        request.getfixturevalue("device")
        bundle = shutil.copytree(bundle, tmp_path / "bundle")
    with Classifier(bundle, backend=request.param, precision="fp32", threads=2) as opened:
        yield opened


@pytest.mark.parametrize("options", [{}, {"background": False}], ids=str)
@pytest.mark.parametrize("count", [0, 1, 37])
def test_a_source_that_fails_loses_none_of_its_frames(classifier, images, count, options):
    def downlink():
        yield from images[:count]
        raise ConnectionError("link lost")

    found = []
    with pytest.raises(ConnectionError, match="link lost"):
        found.extend(x.path for x in classifier.predict_many(downlink(), **options))
    assert found == list(map(str, images[:count]))


@pytest.mark.parametrize("batch_size", [None, 4])
def test_no_result_waits_for_a_later_frame(classifier, images, batch_size):
    """The source sends a burst, and goes on only when all of it has been answered."""
    answered, bursts = threading.Semaphore(0), (1, 1, 5, 37, 2)

    def source():
        for burst in bursts:
            yield from images[:burst]
            assert all(answered.acquire(timeout=20) for _ in range(burst)), "one is held back"

    found = []
    for result in classifier.predict_many(source(), batch_size=batch_size):
        found.append(result.path)
        answered.release()
    assert found == [str(path) for burst in bursts for path in images[:burst]]


def test_closing_the_classifier_wakes_a_stream_that_waits_for_its_source(classifier, images):
    (link := queue.Queue()).put(images[0])
    results = classifier.predict_many(iter(link.get, None))
    assert next(results).label == "desert"
    (closer := threading.Timer(0.1, classifier.close)).start()
    with pytest.raises(BackendError, match="closed"):
        next(results)
    link.put(None)
    closer.join()


def test_an_error_that_is_kept_keeps_no_thread(classifier, images):
    with pytest.raises(ImageError) as kept:
        list(classifier.predict_many(iter(["absent.jpg", *images * 20])))
    assert (kept.value.path, sources_being_read()) == ("absent.jpg", [])


def test_a_source_sees_its_callers_context_and_if_asked_its_thread(classifier, images):
    mission, seen = ContextVar("mission"), []
    mission.set("survey")

    def source():
        seen.append((mission.get(), threading.current_thread() is threading.main_thread()))
        yield images[0]

    for background in (None, False):
        list(classifier.predict_many(source(), background=background))
    assert seen == [("survey", False), ("survey", True)]


def test_a_stream_may_be_closed_in_its_own_worker_as_the_garbage_collector_does(bundle, images):
    started, suspended, closed = (threading.Event() for _ in range(3))

    class Early:
        def __fspath__(self):  # or its result could come before the other has a worker
            assert not in_a_worker() or started.wait(30)
            return str(images[0])

    class Late:
        def __fspath__(self):
            if in_a_worker() and not closed.is_set():
                started.set()
                assert suspended.wait(30)
                results.close()
                closed.set()
            return str(images[0])

    def in_a_worker():
        return threading.current_thread().name.startswith("rsedge_")

    with Classifier(bundle, threads=2) as classifier:
        results = classifier.predict_many([Early(), Late()], batch_size=1)
        next(results)
        suspended.set()
        assert closed.wait(30)
