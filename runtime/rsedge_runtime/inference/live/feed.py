"""A live source's frames, of which only the newest wait."""

from collections.abc import Iterator
from threading import Lock, Timer
from typing import Any

from ...flight.live.arrivals import Arrivals
from ...flight.live.source import LiveSource
from ...imagery.preprocessor import Preprocessor
from ..streams.feeds import BackgroundFeed, iterate

_DRAIN_SECONDS = 0.3  # for which a stop waits for the frames that have arrived


class LiveFeed(BackgroundFeed):
    """Each frame that it gives is an `Arrival`. It opens its source's ports when it starts."""

    def __init__(
        self,
        source: LiveSource,
        preprocessor: Preprocessor,
        *,
        every: float | None,
        capacity: int = 1,
        keeps_dropped: bool = False,
    ) -> None:
        self._stream = source.stream
        self._duration = source.options.duration
        self._preprocessor = preprocessor
        self._arrivals = Arrivals(source.options, source.name, preprocessor.snapshot)
        self._timer: Timer | None = None
        self._is_open = False
        self._opening = Lock()
        frames: Iterator[Any]
        if source.stream is None:
            frames = iterate("predict_live", "frames", source.frames)
        else:
            frames = self._of_stream(every)
        stamp: Any = self._arrivals.of_image
        owner = source.frames if source.stream is None else self._arrivals
        super().__init__(
            frames, stamp, capacity, live=True, owner=owner, keeps_dropped=keeps_dropped
        )

    @property
    def skipped(self) -> int:
        """Frames that were dropped before they were decoded."""
        return 0 if self._arrivals.video is None else self._arrivals.video.skipped

    @property
    def damaged(self) -> int:
        return 0 if self._arrivals.video is None else self._arrivals.video.damaged

    def copy_whole(self) -> None:
        """A PIL image is otherwise shrunk to the model's size as it is copied."""
        self._arrivals.copies_whole = True

    def start(self) -> None:
        with self._opening:
            if not self._is_open and not self.stopped:
                self._is_open = True
                self._arrivals.open(self._stream, self._preprocessor.bgr, not self._keeps_dropped)
                if self._duration is not None:
                    self._timer = Timer(self._duration, self.stop)
                    self._timer.daemon = True
                    self._timer.start()
        super().start()

    def stop(self) -> None:
        """A stream's frames that have arrived by now still come, while the loop goes on."""
        if not self._may_stop():
            return
        with self._opening:
            if self._timer is not None:
                self._timer.cancel()
            self._arrivals.close()
        if self._stream is not None:
            self._join(_DRAIN_SECONDS)
            with self._changed:
                self._changed.wait_for(lambda: not self._queue, _DRAIN_SECONDS / 3)
        super().stop()

    def _of_stream(self, every: float | None) -> Iterator[Any]:
        video = self._arrivals.video
        for arrival in self._arrivals.of_stream(every):
            if video is not None and video.is_recording:  # which loses nothing by waiting
                self.wait_until(lambda: len(self._queue) < self._capacity)
            yield arrival

    def _size_of(self, frame: Any) -> int:
        return super()._size_of(frame.own) if frame.decoded is None else int(frame.decoded.nbytes)
