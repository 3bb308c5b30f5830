"""A sender's timestamps on this machine's clock, which is `time.monotonic`."""

from collections import deque
from dataclasses import dataclass

_WINDOW = 10.0  # seconds
_LEAST_RESTART = 1.0  # seconds; a timestamp that is merely out of order goes back by less
_MOST_LEAD = 10.0  # seconds by which timestamps may leap further than the time that has passed
_USUAL_STEP = 0.04


class SenderClock:
    """A link delays each packet by another amount, so the least recent delay is the truest."""

    def __init__(self) -> None:
        self._delays = deque[tuple[float, float]]()  # rising, each with its arrival
        self._latest = 0.0

    def local(self, timestamp: float, arrival: float) -> float:
        """When it would have arrived with that least delay."""
        delays = self._delays
        if timestamp < self._latest - _LEAST_RESTART:
            delays.clear()
        self._latest = timestamp
        delay = arrival - timestamp
        while delays and delays[-1][0] >= delay:
            delays.pop()
        delays.append((delay, arrival))
        while delays[0][1] < arrival - _WINDOW:
            delays.popleft()
        return timestamp + delays[0][0]


@dataclass(frozen=True, kw_only=True)
class Stamp:
    time: float  # since the first frame
    arrival: float  # of its first byte
    moment: float  # the same, without the link's jitter


class Timeline:
    """Seconds since a stream's first frame. Across a restart, they go on as this machine's do."""

    def __init__(self) -> None:
        self._clock = SenderClock()
        self._zero: float | None = None  # the timestamp of the time 0
        self._decoded_at = 0.0
        self._step = _USUAL_STEP
        self._latest: Stamp | None = None

    def restart(self) -> None:
        self._zero = None
        self._clock = SenderClock()

    def is_leap(self, decoded_at: float, arrival: float) -> bool:
        """Whether this timestamp is on another clock than the last."""
        if self._zero is None or self._latest is None:
            return False
        passed = arrival - self._latest.arrival
        return not -_LEAST_RESTART <= decoded_at - self._decoded_at <= passed + _MOST_LEAD

    def stamp(self, shown_at: float, decoded_at: float, arrival: float) -> Stamp:
        """Of the next frame to be decoded, by its two timestamps."""
        if self._zero is None:
            self._zero = shown_at - self._resumed_at(arrival)
        elif 0 < decoded_at - self._decoded_at < _LEAST_RESTART:
            self._step = decoded_at - self._decoded_at
        self._decoded_at = decoded_at
        moment = self._clock.local(shown_at, arrival)
        stamp = Stamp(time=shown_at - self._zero, arrival=arrival, moment=moment)
        if self._latest is None or stamp.time >= self._latest.time:
            self._latest = stamp
        return stamp

    def time_of(self, timestamp: float) -> float | None:
        return None if self._zero is None else timestamp - self._zero

    def _resumed_at(self, arrival: float) -> float:
        if self._latest is None:
            return 0.0
        return self._latest.time + max(arrival - self._latest.arrival, self._step)
