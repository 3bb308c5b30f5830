import asyncio
import threading
import time
from contextlib import aclosing

import pytest

from rsedge_runtime import Classifier, ImageError, RsedgeError
from tests.standins import sources_being_read


@pytest.fixture(scope="module")
def classifier(bundle):
    with Classifier(bundle, threads=2) as opened:
        yield opened


async def camera(images):
    for image in images:
        await asyncio.sleep(0)
        yield image


def run(coroutine):
    return asyncio.run(asyncio.wait_for(coroutine, 60))


def threads_end():
    deadline = time.monotonic() + 30
    while sources_being_read() and time.monotonic() < deadline:
        time.sleep(0.01)
    return not sources_being_read()


@pytest.mark.parametrize("source", [list, iter, camera])
def test_async_for_gives_the_same_results_and_then_the_error(classifier, images, source):
    found = []

    async def main():
        async for result in classifier.predict_many(source([*images[:9], "absent.jpg"])):
            found.append((result.path, result.label))

    with pytest.raises(ImageError, match="absent"):
        run(main())
    assert found == [(x.path, x.label) for x in classifier.predict_many(images[:9])]
    assert threads_end()


def test_a_live_stream_takes_an_asynchronous_camera(classifier, images):
    async def main():
        async with classifier.predict_live(camera(images[:5]), queue_size=5) as live:
            pairs = [pair async for pair in live]
        again = classifier.predict_live(camera(images[:1])).with_frames()
        return [number for number, _ in pairs], [frame async for _, _, frame in again]

    assert run(main()) == ([0, 1, 2, 3, 4], images[:1])


@pytest.mark.parametrize("method", ["predict_many", "predict_live"])
def test_the_loop_goes_on_while_a_source_waits_and_can_cancel_the_stream(
    classifier, images, method
):
    released = threading.Event()

    def stalling():
        yield images[0]
        released.wait(60)

    async def main():
        first = asyncio.Event()

        async def consume():
            async for _ in getattr(classifier, method)(stalling()):
                first.set()

        task = asyncio.create_task(consume())
        await first.wait()
        await asyncio.sleep(0.01)
        task.cancel()
        await asyncio.wait([task])
        return task.cancelled()

    assert run(main())
    released.set()
    assert threads_end()


def test_leaving_the_loop_stops_an_endless_source(classifier, images):
    async def main():
        endless = classifier.predict_many(iter(lambda: images[0], None))
        async with aclosing(aiter(endless)) as results:
            async for result in results:
                return result.label
        return None

    assert run(main()) == "desert"
    assert threads_end()


def test_a_plain_for_over_an_asynchronous_source_is_an_error_and_no_deadlock(classifier, images):
    async def main():
        return list(classifier.predict_many(camera(images)))

    with pytest.raises(RsedgeError, match="Use `async for`"):
        run(main())
    with pytest.raises(RsedgeError, match="inside a coroutine"):
        classifier.predict_many(camera(images))
