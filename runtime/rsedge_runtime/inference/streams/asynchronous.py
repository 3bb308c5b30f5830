"""Streams in an asyncio program. Only such a program imports asyncio, as that is slow."""

from collections.abc import AsyncGenerator, AsyncIterable, Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from threading import Thread, current_thread
from typing import Any, TypeVar

from ...errors import RsedgeError

Item = TypeVar("Item")

_END: Any = object()  # a future can't hold StopIteration


class ResultStream(Generator[Item, None, None]):
    """A generator of results, which also works with `async for`.

    A thread then waits for each result, so the event loop goes on. Leaving the loop, or cancelling
    its task, stops the stream.
    """

    def __init__(
        self, results: Generator[Item, None, None], stop: Callable[[], object] = lambda: None
    ) -> None:
        self._results = results
        self._stop = stop  # wakes the generator where it waits for its source, from any thread

    def __next__(self) -> Item:
        return next(self._results)

    def send(self, value: None) -> Item:
        return self._results.send(value)

    def throw(self, *error: Any) -> Item:
        return self._results.throw(*error)

    def close(self) -> None:
        self._results.close()

    async def __aiter__(self) -> AsyncGenerator[Item, None]:
        import asyncio

        loop = asyncio.get_running_loop()
        context = copy_context()
        # One thread, so that the generator is closed only once it has given way.
        waiter = ThreadPoolExecutor(1, thread_name_prefix="rsedge-async")
        try:
            while True:
                result = await loop.run_in_executor(waiter, context.run, self._next_or_end)
                if result is _END:
                    return
                yield result
        finally:
            # Stopping may wait a second for a read, and must happen even if this is cancelled.
            Thread(target=self._stop, name="rsedge-stop").start()
            closed = waiter.submit(self.close)
            waiter.shutdown(wait=False)
            await asyncio.shield(asyncio.wrap_future(closed))

    def _next_or_end(self) -> Item:
        result: Item = next(self._results, _END)
        return result


class AsyncSource(Iterator[Item]):
    """An asynchronous iterable, for a stream's thread. It is read in the loop that made this."""

    def __init__(self, source: AsyncIterable[Item]) -> None:
        import asyncio

        try:
            self._loop = asyncio.get_running_loop()
        except RuntimeError:
            raise RsedgeError(
                "An asynchronous source needs its event loop. Make the stream inside a coroutine."
            ) from None
        self._thread = current_thread()
        self._items = aiter(source)

    def require_other_thread(self) -> None:
        if current_thread() is self._thread:
            raise RsedgeError(
                "A plain for loop would block the event loop that this source needs. "
                "Use `async for`."
            )

    def __next__(self) -> Item:
        import asyncio

        item = asyncio.run_coroutine_threadsafe(self._next_or_end(), self._loop).result()
        if item is _END:
            raise StopIteration
        return item

    async def _next_or_end(self) -> Item:
        item: Item = await anext(self._items, _END)
        return item
