"""One row of a benchmark, measured in the process that calls it."""

import time
from array import array
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path

import numpy as np

from ..backends.base import DeviceTime
from ..backends.selection import gpu_of
from ..classifier import Classifier, open_classifier
from ..datasets.loading import prepare_scenes
from ..device.contention import ProcessorClock
from ..device.machine import peak_memory_mb
from ..device.sensors import open_sensor
from ..imagery.preprocessor import Preprocessor
from ..imagery.transforms.resizing import resize
from ..inference.session import Batch, Session
from ..options import ReadOptions, ValueOptions
from .accuracy import score_batches, score_files
from .case import PREPARED_SCENES, Case, Score, filled_batch
from .conditions import LEAST_WINDOWS, TimedReading, summarise, timeline, watching
from .results import BenchmarkResult, GpuTime, Latency

Call = Callable[[], object]  # what a row times
Marks = Sequence[float]  # the time at the start, and after each call

_LEAST_WARMUP_RUNS = 3
_LEAST_TIMED_RUNS = 10
_WARMUP_SHARE = 0.2
_LONGEST_ASIDE = 2.0  # seconds of warm-up or of a side measurement, however long the load is held
_FRAMES = 24


@dataclass(frozen=True, kw_only=True)
class _Times:
    warmup: Marks
    load: Marks  # which gives the throughput
    calls: Marks  # which give the latency
    readings: list[TimedReading]  # of the sensors, under the load
    processor_share: float | None


def measure(case: Case) -> BenchmarkResult:
    from_files = case.scope == "files_to_labels"
    start = time.perf_counter()
    with open_classifier(case.bundle, case.running, reading=_reading_of(case)) as classifier:
        load_ms = 1000 * (time.perf_counter() - start)
        session = classifier.session
        classifier.preprocessor.reads_dataset = True
        call = _CALLS[case.scope](classifier, case)
        score = score_files(classifier, case) if from_files else Score()
        times = _time(classifier, case, call)
        gpu = _gpu_time(session, case, call) if case.scope == "network" else None
        peak_mb = peak_memory_mb()
        if case.scope == "network" and case.scenes:
            # After the peak is read, since decoding is no part of this row.
            score = score_batches(session, case)

        images = case.batch_size * (len(times.load) - 1)
        rate = images / (times.load[-1] - times.load[0])
        windows = None
        if case.timing.duration >= LEAST_WINDOWS:  # and not for ten slow batches
            windows = timeline(times.load[0], times.load[1:], case.batch_size, times.readings)
        return BenchmarkResult(
            scope=case.scope,
            backend=classifier.backend,
            precision=classifier.precision,
            batch_size=session.stream_batch_size if from_files else case.batch_size,
            threads=session.threads,
            latency_ms=Latency.of(np.diff(times.calls).tolist()),
            images_per_second=rate,
            accuracy=score.accuracy,
            timed_runs=len(times.calls) - 1,
            warmup_runs=len(times.warmup) - 1,
            load_ms=load_ms,
            peak_memory_mb=peak_mb,
            budget=session.budget,
            deadline_ms=case.running.deadline_ms,
            exits=score.exits,
            gpu=gpu,
            conditions=summarise([reading for _, reading in times.readings], rate),
            timeline=windows,
            processor_share=times.processor_share,
        )


def _reading_of(case: Case) -> ReadOptions:
    if case.scope != "frame_to_label":
        return case.reading
    # A camera's frames are colour pictures already, so nothing renders them.
    values = ValueOptions.among(case.reading.keywords())
    return ReadOptions.among(values.keywords())


def _one_batch(classifier: Classifier, case: Case) -> Call:
    session = classifier.session
    if session.budget is not None and case.scenes:  # the time depends on the scene
        pixels = case.prepare(case.scenes[:PREPARED_SCENES])
    else:
        pixels = Batch.of(session.bundle.check_samples(session.graph)[0])
    starts = range(0, len(pixels), case.batch_size)
    batches = cycle([filled_batch(pixels, first, case.batch_size) for first in starts])
    return lambda: session.run(next(batches))


def _one_file(classifier: Classifier, case: Case) -> Call:
    scenes = cycle(case.scenes)
    return lambda: classifier.predict(next(scenes).path)


def _one_frame(classifier: Classifier, case: Case) -> Call:
    """Scenes, blown up to the frame's size, since at a budget the time depends on them."""
    assert case.timing.frame_size is not None
    height, width = case.timing.frame_size
    session = classifier.session
    if session.budget is not None and case.scenes:
        preprocessor = Preprocessor(classifier.preprocessing, case.reading)
        samples = np.stack(list(prepare_scenes(case.scenes[:_FRAMES], preprocessor)))
    else:
        samples = session.bundle.check_samples(session.graph)[0][-1]
    if classifier.preprocessing.bgr:
        samples = samples[..., ::-1]
    frames = cycle([resize(sample, width, height) for sample in samples])
    return lambda: classifier.predict(next(frames))


_CALLS = {"network": _one_batch, "files_to_labels": _one_file, "frame_to_label": _one_frame}


def _time(classifier: Classifier, case: Case, call: Call) -> _Times:
    session = classifier.session
    duration = case.timing.duration
    from_files = case.scope == "files_to_labels"
    with open_sensor(gpu_of(session.backend, case.running.device)) as sensor:
        warmup = _repeat(call, min(duration * _WARMUP_SHARE, _LONGEST_ASIDE), _LEAST_WARMUP_RUNS)
        started = ProcessorClock.now()
        with watching(sensor) as readings:
            load = _stream(classifier, case) if from_files else _repeat(call, duration)
    # A stream shows no single file's latency, so that is timed apart.
    calls = _repeat(call, min(duration, _LONGEST_ASIDE)) if from_files else load
    busy_threads = 1 if session.backend.on_gpu and not from_files else session.threads
    return _Times(
        warmup=warmup,
        load=load,
        calls=calls,
        readings=readings,
        processor_share=ProcessorClock.now().share_since(started, busy_threads),
    )


def _repeat(call: Call, seconds: float, least_runs: int = _LEAST_TIMED_RUNS) -> Marks:
    marks = array("d", [time.perf_counter()])
    while marks[-1] - marks[0] < seconds or len(marks) <= least_runs:
        call()
        marks.append(time.perf_counter())
    return marks


def _stream(classifier: Classifier, case: Case) -> Marks:
    """The time at a standing start, and after each label."""
    marks = array("d", [time.perf_counter()])
    scenes = cycle(case.scenes)

    def paths() -> Iterator[Path]:
        yield next(scenes).path
        while time.perf_counter() - marks[0] < case.timing.duration:
            yield next(scenes).path

    for _ in classifier.predict_many(paths(), background=False):
        marks.append(time.perf_counter())
    return marks


def _gpu_time(session: Session, case: Case, call: Call) -> GpuTime | None:
    """Taken apart from the end-to-end time, which recording the events would lengthen."""
    if not session.backend.times_device:
        return None
    calls: list[list[DeviceTime]] = []  # one has several passes if it has stages, or a large batch

    def timed_call() -> None:
        calls.append([])
        session.device_times = calls[-1]
        call()

    _repeat(timed_call, min(case.timing.duration, _LONGEST_ASIDE))
    compute = [sum(each.compute for each in passes) for passes in calls]
    with_transfers = [sum(each.with_transfers for each in passes) for passes in calls]
    return GpuTime(
        compute_ms=Latency.of(compute),
        with_transfers_ms=Latency.of(with_transfers),
        cuda_graph=all(each.cuda_graph for passes in calls for each in passes),
        transfers=True,
        max_batch=session.batch_size,
        dla_core=case.running.dla_core,
    )
