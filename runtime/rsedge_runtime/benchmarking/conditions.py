"""Watching the sensors under load, and what they and the speed did over time."""

import time
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from statistics import fmean
from threading import Event, Thread

from ..device.sensors.reading import Sensor, SensorReading
from .results import Conditions, TimeWindow

TimedReading = tuple[float, SensorReading]

_INTERVAL_SECONDS = 0.1
# A timeline's windows are each of a second or more.
LEAST_WINDOWS = 5  # of a second or more
_MOST_WINDOWS = 10


@contextmanager
def watching(sensor: Sensor | None) -> Iterator[list[TimedReading]]:
    """Yield a list that fills with readings until the block ends."""
    readings: list[TimedReading] = []
    if sensor is None:
        yield readings
        return
    done = Event()
    sensor()  # one that counts energy starts from here

    def watch() -> None:
        while not done.wait(_INTERVAL_SECONDS):
            readings.append((time.perf_counter(), sensor()))

    watcher = Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield readings
    finally:
        done.set()
        watcher.join()


def summarise(readings: Sequence[SensorReading], images_per_second: float) -> Conditions | None:
    def over(name: str, reduce: Callable[[list[float]], float]) -> float | None:
        values = [value for reading in readings if (value := getattr(reading, name)) is not None]
        return reduce(values) if values else None

    # A rail that drops out for a moment would change what the total is a total of.
    source = next((reading.power_source for reading in readings if reading.power_source), None)
    watts = [x.power_w for x in readings if x.power_w is not None and x.power_source == source]
    power_w = fmean(watts) if watts else None
    energy_mj = None
    if power_w is not None and images_per_second:
        energy_mj = 1000 * power_w / images_per_second
    throttled_by = {reason for reading in readings for reason in reading.throttled_by}
    conditions = Conditions(
        power_w=power_w,
        power_source=source,
        energy_mj_per_image=energy_mj,
        temperature_c=over("temperature_c", max),
        gpu_clock_mhz=over("gpu_clock_mhz", fmean),
        gpu_memory_mb=over("gpu_memory_mb", max),
        shared_memory_mb=over("shared_memory_mb", max),
        throttled_by=tuple(sorted(throttled_by)) or None,
    )
    return None if conditions == Conditions() else conditions


def timeline(
    start: float, ends: Sequence[float], images_each: int, readings: Sequence[TimedReading]
) -> tuple[TimeWindow, ...] | None:
    """A long run in equal parts. `ends` are the times at which its calls returned."""
    elapsed = ends[-1] - start
    if (count := min(int(elapsed), _MOST_WINDOWS)) < LEAST_WINDOWS:
        return None
    # Cut where calls end, so that no call is shared between two parts.
    cuts = {bisect_right(ends, start + elapsed * part / count) for part in range(1, count)}
    windows = []
    for first, last in pairwise(sorted({0, *cuts, len(ends)})):
        since = ends[first - 1] if first else start
        until = ends[last - 1]
        rate = (last - first) * images_each / (until - since)
        inside = [reading for moment, reading in readings if since < moment <= until]
        conditions = summarise(inside, rate)
        windows.append(
            TimeWindow(until_s=until - start, images_per_second=rate, conditions=conditions)
        )
    return tuple(windows)
