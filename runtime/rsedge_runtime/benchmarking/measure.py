"""One row of a benchmark, measured in the process that calls it."""

import math
import time
from array import array
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from itertools import cycle
from pathlib import Path

import numpy as np

from ..backends.base import Backend, DeviceTime, RunOptions
from ..backends.batch import Batch
from ..bundle import Bundle
from ..classifier import Classifier, evaluate_scenes
from ..datasets import Scenes
from ..datasets.loading import prepare_scenes
from ..device.contention import ProcessorClock
from ..device.machine import peak_memory_mb
from ..device.sensors import open_sensor
from ..imagery.preprocessing import Preprocessing
from ..imagery.preprocessor import Preprocessor
from ..imagery.transforms.resizing import resize
from ..inference.evaluation import ExitUse
from ..inference.postprocess import calibrated
from ..options import ReadOptions
from ..parallel import batched
from .conditions import summarise, timeline, watching
from .results import BenchmarkResult, GpuTime, Latency
from .scenes import prepared

_LEAST_WARMUP_RUNS, _LEAST_TIMED_RUNS = 3, 10
_WARMUP_SHARE = 0.2
_LONGEST_ASIDE = 2.0  # seconds of warm-up or of a side measurement, however long the load is held
_PREPARED_SCENES, _FRAMES = 128, 24


@dataclass(frozen=True)
class Case:
    """From files to labels, from a frame to its label, or the network alone at `batch_size`."""

    bundle: Bundle
    backend: str
    precision: str
    options: RunOptions
    duration: float
    scenes: Scenes
    preprocessing: Preprocessing  # the bundle's, with any `nodata` and `scaled` that were given
    rendering: ReadOptions  # of the scenes' files
    from_files: bool = False
    batch_size: int = 1
    frame_size: tuple[int, ...] | None = None

    @property
    def scope(self) -> str:
        whole = "frame_to_label" if self.frame_size else "network"
        return "files_to_labels" if self.from_files else whole


def measure(case: Case) -> BenchmarkResult:
    start, from_files = time.perf_counter(), case.from_files
    choices = {"backend": case.backend, "precision": case.precision, **asdict(case.options)}
    choices |= {"nodata": case.preprocessing.nodata, "scaled": case.preprocessing.scaled}
    if not case.frame_size:  # a camera's frames are colour pictures already
        choices |= {"bands": case.rendering.bands, "value_range": case.rendering.value_range}
    with Classifier(case.bundle, **choices) as classifier:
        load_ms = 1000 * (time.perf_counter() - start)
        backend, aside = classifier._backend, min(case.duration, _LONGEST_ASIDE)
        call = _CALLS[case.scope](classifier, case)
        evaluation = evaluate_scenes(classifier, case.scenes) if from_files else None

        with open_sensor(backend.gpu(case.options.device)) as sensor:
            warmup = _repeat(call, min(case.duration * _WARMUP_SHARE, aside), _LEAST_WARMUP_RUNS)
            started = ProcessorClock.now()
            with watching(sensor) as readings:
                marks = _stream(classifier, case) if from_files else _repeat(call, case.duration)
        calls = _repeat(call, aside) if from_files else marks
        threads = 1 if backend.on_gpu and not from_files else case.options.threads
        processor_share = ProcessorClock.now().share_since(started, threads)
        rate = case.batch_size * (len(marks) - 1) / (marks[-1] - marks[0])
        gpu = _gpu_time(backend, call, aside) if case.scope == "network" else None
        peak_mb, accuracy, exits = peak_memory_mb(), None, None
        if evaluation is not None:
            accuracy, exits = evaluation.accuracy, evaluation.exits
        elif case.scenes and not case.frame_size:
            # After the peak is read, since decoding is no part of this row.
            accuracy, exits = _accuracy_in_batches(backend, case)
        return BenchmarkResult(
            scope=case.scope,
            backend=classifier.backend,
            precision=classifier.precision,
            batch_size=backend.stream_batch_size if from_files else case.batch_size,
            threads=case.options.threads,
            latency_ms=Latency.of(np.diff(calls).tolist()),
            images_per_second=rate,
            accuracy=accuracy,
            timed_runs=len(calls) - 1,
            warmup_runs=len(warmup) - 1,
            load_ms=load_ms,
            peak_memory_mb=peak_mb,
            budget=backend.budget,
            deadline_ms=case.options.deadline_ms,
            exits=exits,
            gpu=gpu,
            conditions=summarise([reading for _, reading in readings], rate),
            timeline=timeline(marks[0], marks[1:], case.batch_size, readings),
            processor_share=processor_share,
        )


def _one_batch(classifier: Classifier, case: Case) -> Callable[[], object]:
    backend = classifier._backend
    if case.options.budget is not None and case.scenes:  # the time depends on the scene
        scenes, manifest = case.scenes[:_PREPARED_SCENES], backend.bundle.manifest
        pixels = prepared(scenes, manifest, case.preprocessing, case.rendering)
    else:
        pixels = Batch.of(backend.bundle.check_samples(backend.graph)[0])
    rows = (np.arange(i, i + case.batch_size) for i in range(0, len(pixels), case.batch_size))
    batches = cycle([pixels[each % len(pixels)] for each in rows])
    return lambda: backend.run(next(batches))


def _accuracy_in_batches(backend: Backend, case: Case) -> tuple[float | None, ExitUse | None]:
    """A deadline, and on a GPU the kernels, make the answers depend on the batch size."""
    manifest, task, size = backend.bundle.manifest, backend.bundle.task, case.batch_size
    logits, exits = [], list[int]()
    # Nothing is decoded while the network runs, as nothing was while it was timed.
    for scenes in batched(case.scenes, size * math.ceil(_PREPARED_SCENES / size)):
        pixels = prepared(scenes, manifest, case.preprocessing, case.rendering)
        for first in range(0, len(pixels), size):
            answers = backend.run(pixels[np.arange(first, first + size) % len(pixels)])
            real = len(pixels) - first  # the last batch is filled up
            logits.append(calibrated(backend.graph, answers.logits, answers.exits)[:real])
            exits += answers.exits[:real]
    accuracy = task.accuracy(np.concatenate(logits), task.truth(case.scenes, manifest.classes))
    macs = manifest.exit_macs
    leaving = [exits.count(number + 1) for number in range(len(macs))]
    return accuracy, ExitUse.of(leaving, macs) if len(macs) > 1 else None


def _one_file(classifier: Classifier, case: Case) -> Callable[[], object]:
    scenes = cycle(case.scenes)
    return lambda: classifier.predict(next(scenes).path)


def _one_frame(classifier: Classifier, case: Case) -> Callable[[], object]:
    """Scenes, blown up to the frame's size, since at a budget the time depends on them."""
    assert case.frame_size is not None
    backend, (height, width) = classifier._backend, case.frame_size
    samples = backend.bundle.check_samples(backend.graph)[0][-1]
    if case.options.budget is not None and case.scenes:
        inputs = Preprocessor(case.preprocessing, case.rendering)
        samples = np.stack(list(prepare_scenes(case.scenes[:_FRAMES], inputs)))
    step = -1 if case.preprocessing.bgr else 1
    frames = cycle([resize(x[:, :, ::step], width, height) for x in samples])
    return lambda: classifier.predict(next(frames))


_CALLS = {"network": _one_batch, "files_to_labels": _one_file, "frame_to_label": _one_frame}


def _repeat(
    call: Callable[[], object], seconds: float, least: int = _LEAST_TIMED_RUNS
) -> Sequence[float]:
    """The time at the start, and after each call."""
    marks = array("d", [time.perf_counter()])
    while marks[-1] - marks[0] < seconds or len(marks) <= least:
        call()
        marks.append(time.perf_counter())
    return marks


def _stream(classifier: Classifier, case: Case) -> Sequence[float]:
    """The time at a standing start, and after each label."""
    marks, scenes = array("d", [time.perf_counter()]), cycle(case.scenes)

    def paths() -> Iterator[Path]:
        yield next(scenes).path
        while time.perf_counter() - marks[0] < case.duration:
            yield next(scenes).path

    for _ in classifier.predict_many(paths(), background=False):
        marks.append(time.perf_counter())
    return marks


def _gpu_time(backend: Backend, call: Callable[[], object], seconds: float) -> GpuTime | None:
    """Taken apart from the end-to-end time, which recording the events would lengthen."""
    if not backend.times_device:
        return None
    calls: list[list[DeviceTime]] = []  # one has several passes if it has stages, or a large batch

    def timed_call() -> None:
        calls.append([])
        backend.device_times = calls[-1]
        call()

    _repeat(timed_call, seconds)
    return GpuTime(
        compute_ms=Latency.of([sum(each.compute for each in passes) for passes in calls]),
        with_transfers_ms=Latency.of([sum(x.with_transfers for x in passes) for passes in calls]),
        cuda_graph=all(each.cuda_graph for passes in calls for each in passes),
        transfers=True,
        max_batch=backend.batch_size,
        dla_core=backend.options.dla_core,
    )
