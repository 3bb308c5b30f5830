"""One row of a benchmark, measured in the process that calls it."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path

import numpy as np

from ..classifier import Classifier, evaluate_scenes
from ..datasets import Scenes
from ..machine import peak_memory_mb
from .results import Latency, Result

_LEAST_WARMUP_RUNS, _LEAST_TIMED_RUNS = 3, 10
_WARMUP_SHARE = 0.2


@dataclass(frozen=True)
class Case:
    """With `scenes`, files to labels; without, the network alone at `batch_size`."""

    bundle: Path
    backend: str
    precision: str
    threads: int
    duration: float
    batch_size: int = 1
    scenes: Scenes = ()


def measure(case: Case) -> Result:
    start = time.perf_counter()
    with Classifier(
        case.bundle, backend=case.backend, precision=case.precision, threads=case.threads
    ) as classifier:
        load_ms = 1000 * (time.perf_counter() - start)
        call = _one_file(classifier, case) if case.scenes else _one_batch(classifier, case)
        warmup = _repeat(call, case.duration * _WARMUP_SHARE, _LEAST_WARMUP_RUNS)
        times = _repeat(call, case.duration, _LEAST_TIMED_RUNS)
        accuracy, batch_size = None, case.batch_size
        rate = batch_size * len(times) / sum(times)
        if case.scenes:
            accuracy = evaluate_scenes(classifier, case.scenes).accuracy  # also warms the stream
            rate, batch_size = _stream_rate(classifier, case), classifier._backend.batch_size
        return Result(
            scope="files_to_labels" if case.scenes else "network",
            backend=classifier.backend,
            precision=classifier.precision,
            batch_size=batch_size,
            threads=case.threads,
            latency_ms=Latency.of(times),
            images_per_second=rate,
            accuracy=accuracy,
            timed_runs=len(times),
            warmup_runs=len(warmup),
            load_ms=load_ms,
            peak_memory_mb=peak_memory_mb(),
        )


def _one_batch(classifier: Classifier, case: Case) -> Callable[[], object]:
    backend = classifier._backend
    samples, _ = backend.bundle.check_samples(backend.graph)
    batch = samples[np.arange(case.batch_size) % len(samples)]
    return lambda: backend.run(batch)


def _one_file(classifier: Classifier, case: Case) -> Callable[[], object]:
    scenes = cycle(case.scenes)
    return lambda: classifier.predict(next(scenes).path)


def _repeat(call: Callable[[], object], seconds: float, least: int) -> list[float]:
    """The time of each call, in seconds."""
    times: list[float] = []
    end = time.perf_counter() + seconds
    while (start := time.perf_counter()) < end or len(times) < least:
        call()
        times.append(time.perf_counter() - start)
    return times


def _stream_rate(classifier: Classifier, case: Case) -> float:
    """Images a second, from a standing start until the last one that was sent is labelled."""
    start, scenes = time.perf_counter(), cycle(case.scenes)

    def paths() -> Iterator[Path]:
        yield next(scenes).path
        while time.perf_counter() - start < case.duration:
            yield next(scenes).path

    return sum(1 for _ in classifier.predict_many(paths())) / (time.perf_counter() - start)
