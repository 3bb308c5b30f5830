"""`Session`: one graph of a bundle, loaded on a backend, checked, and ready to run."""

from __future__ import annotations

import ctypes
import logging
import os
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from threading import RLock
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ..backends.base import (
    Backend,
    DeviceTime,
    Engine,
    Loader,
    LoadRequest,
    Rows,
    Runner,
    Runners,
    Tensors,
    cpu_batch_size,
)
from ..backends.selection import (
    Failures,
    announce,
    candidates,
    explain_choice,
    graph_for,
    summarise,
)
from ..bundle import Bundle, Logits
from ..bundle.manifest import FEATURES_NAME, FRAME_NAME, INPUT_NAME, NOVELTY_NAME, OUTPUT_NAME
from ..device.cores import usable_cores
from ..errors import BackendError, BundleError, ImageError, first_line
from ..extras import loading
from ..imagery.preprocessing import Pixels
from ..options import RunOptions
from ..progress import log
from .early_exit import (
    Answer,
    Answers,
    Output,
    Policy,
    Scores,
    Stages,
    check_limits,
    resolved_budget,
    thresholds_for,
)
from .self_check import check_answers, check_resizer

if TYPE_CHECKING:
    from ..bundle.head import Head
    from ..imagery.geo.positions import Origin
    from ..imagery.preprocessor import Input, Prepared, Preprocessor

CLOSED = "This classifier is closed. Open a new one."

# An answer comes with its image's `path` and `origin`, as they are in `Prepared`.
Outcome: TypeAlias = "tuple[Answer, str | None, Origin] | ImageError"

_GPU_BATCH_SIZE = 32
_LEAST_STREAM = 32  # images, which make up for loading and checking the graph a second time
_TIMING_RUNS = 7


@dataclass(frozen=True)
class Batch:
    """Prepared images. Few reach a later network, so its pixels are made only for those rows."""

    pixels: Pixels
    later: Sequence[Callable[[Rows], Pixels]] = ()

    @classmethod
    def of(cls, inputs: Sequence[Pixels]) -> Batch:
        """From the pixels for each network."""
        return cls(inputs[0], [pixels.__getitem__ for pixels in inputs[1:]])

    @classmethod
    def stacked(cls, images: Sequence[Prepared], each: Callable[..., Iterator[Any]] = map) -> Batch:
        """`each` is `map`, or a pool's if cores are free to prepare the images that go on."""
        pixels = np.stack([image.pixels for image in images])
        makers = [image.later for image in images if image.later]

        def later(rows: Rows) -> Pixels:
            return np.stack(list(each(lambda row: makers[row](), rows.tolist())))

        return cls(pixels, [later] if makers else [])

    def __len__(self) -> int:
        return len(self.pixels)

    def __getitem__(self, which: slice | Rows) -> Batch:
        def chosen(pixels_for: Callable[[Rows], Pixels], rows: Rows) -> Pixels:
            return pixels_for(np.arange(len(self))[which][rows])

        later = [partial(chosen, pixels_for) for pixels_for in self.later]
        return Batch(np.ascontiguousarray(self.pixels[which]), later)


def open_session(
    bundle: Bundle, options: RunOptions, embeddings: bool = False, meanwhile: Sequence[str] = ()
) -> Session:
    """The fastest backend and precision that `options` allow, and that pass the self-check."""
    check_limits(bundle.manifest, options.budget, options.deadline_ms)
    if embeddings and bundle.manifest.features is None:
        raise BundleError(
            f"{bundle.path} gives no embeddings: it is of an earlier release, or its network "
            "doesn't end in a linear layer. Export it again if it is the former."
        )
    failures: Failures = {}
    for backend, precision in candidates(bundle, options, failures):
        choice = f"{backend.name} {precision}"
        try:
            session = Session(backend, bundle, precision, options, None, embeddings, meanwhile)
        except BackendError as error:
            failures[choice] = error
            continue
        try:
            session.store_engine()
        except OSError as error:  # it runs all the same
            log.warning(
                "The engine can't be stored (%s), so it will be built again next time.", error
            )
        session.passed_over = {tried: str(error) for tried, error in failures.items()}
        if options.backend == "auto" or failures:
            announce(choice, failures)
        if log.isEnabledFor(logging.DEBUG):
            _explain(session)
        return session
    raise summarise(failures)


class Session:
    """Making one loads the graph and runs the self-check. Several threads may then call it.

    `load` stands in for the backend's own, as when an engine is to be built anew. The modules
    of `meanwhile` are imported during the loading.
    """

    def __init__(
        self,
        backend: Backend,
        bundle: Bundle,
        precision: str,
        options: RunOptions,
        load: Loader | None = None,
        embeddings: bool = False,
        meanwhile: Sequence[str] = (),
    ) -> None:
        self.backend = backend
        self.graph = graph_for(backend, bundle, precision)
        self.bundle = bundle.holding(self.graph)
        self.options = options
        self.threads = options.threads or usable_cores()
        self.passed_over: dict[str, str] = {}  # what was tried before it, with the reason
        self.gives_embeddings = embeddings
        self.head = _head_of(self.bundle)
        self._fetches_features = embeddings or self.head is not None

        networks = bundle.networks
        self._first_model = networks[0].preprocessing
        self._input_shape = self._first_model.shape
        self._input_dtype = self._first_model.dtype
        self._later_starts = [network.stages.start for network in networks[1:]]
        self._policy = Policy(len(self.graph.stages), task=bundle.task.with_thresholds(None))
        self.set_budget(resolved_budget(self.graph, options.budget))

        self._load = load or backend.load
        self._closed = False
        self._forked = False
        # By whether they are for concurrent calls, each with what closes them.
        self._loaded: dict[bool, tuple[Runners, weakref.finalize[..., Session]]] = {}
        self._loading = RLock()
        self._restarting = RLock()
        # One image is quickest on all cores, and a stream with an image on each core.
        is_short = options.image_count < _LEAST_STREAM and options.deadline_ms is None
        self._has_stream_runners = self.threads > 1 and not backend.on_gpu and not is_short
        self._stream_is_ready = False
        _SESSIONS.add(self)
        try:
            with loading(meanwhile):
                self._start()
        except BaseException:
            self.close()
            raise

    @property
    def stream_batch_size(self) -> int:
        """An image with a deadline can't wait for a batch to fill."""
        return self.batch_size if self.options.deadline_ms is None else 1

    @property
    def device_times(self) -> list[DeviceTime] | None:
        """While it is a list, a backend that `times_device` adds each stage's time to it."""
        return self._runners().device_times

    @device_times.setter
    def device_times(self, times: list[DeviceTime] | None) -> None:
        self._runners().device_times = times

    def set_budget(self, budget: float | None) -> None:
        self.budget = budget
        self._policy = self._policy._replace(thresholds=thresholds_for(self.graph, budget))

    def answer(self, image: Input | ImageError, preprocessor: Preprocessor) -> Outcome:
        """For one image, with all threads on it."""
        self.require_open()
        started = time.perf_counter()
        prepared = self.prepare(image, preprocessor)
        if isinstance(prepared, ImageError):
            return prepared
        answers = self.run(Batch.stacked([prepared]), started=started)
        answer = Answer(
            logits=answers.logits[0],
            exit=answers.exits[0],
            ood_score=None if answers.ood_scores is None else float(answers.ood_scores[0]),
            features=answers.features[0] if answers.features else None,
        )
        return answer, prepared.path, prepared.origin

    def prepare(
        self, image: Input | ImageError, preprocessor: Preprocessor
    ) -> Prepared | ImageError:
        """Read an image for the networks. `preprocessor` is that of the last one."""
        first = self._first_model
        has_later = bool(self._later_starts)
        size = self._frame_size
        if size and preprocessor.is_frame(image) and image.shape[:2] == size:
            from ..imagery.preprocessor import Prepared

            pixels = self._resize_frame(image[:, :, :3])
            if preprocessor.bgr != first.bgr:
                pixels = pixels[:, :, ::-1]
            return Prepared(pixels, partial(preprocessor.prepare, image) if has_later else None)
        return preprocessor.prepare_input(image, first if has_later else None)

    def run(
        self, images: Batch, *, concurrent: bool = False, started: float | None = None
    ) -> Answers:
        """Logits for a batch of any size, in an array that the caller owns.

        `concurrent` says that other threads keep the other cores busy. A deadline counts from
        `started`, by `time.perf_counter`, or else from now.
        """
        self.require_open()
        started = started or time.perf_counter()
        parts = [self._run_part(part, concurrent, started) for part in self._parts(images)]
        answers = parts[0] if len(parts) == 1 else Answers.joined(parts)
        if self.head is not None:
            answers = self._through_head(self.head, answers)
        self._require_finite(answers.logits, answers.ood_scores)
        return answers

    def every_exit(self, images: Batch, *, concurrent: bool = False) -> Output:
        """What all stages give, whatever the budget or patch, with the exits on the first axis."""
        parts = [list(self._stages(part, concurrent)) for part in self._parts(images)]
        logits = np.concatenate([[stage.logits for stage in part] for part in parts], axis=1)
        scores = [[x.ood_scores for x in part if x.ood_scores is not None] for part in parts]
        ood_scores = np.concatenate(scores, axis=1) if scores[0] else None
        self._require_finite(logits, ood_scores)
        features = [part[-1].features for part in parts if part[-1].features is not None]
        return Output(logits, ood_scores, np.concatenate(features) if features else None)

    def prepare_stream(self) -> None:
        """Load and check now whatever `concurrent` calls need beyond the others."""
        self.require_open()
        self._prepare_stream()

    def store_engine(self) -> Engine | None:
        """Store whatever the backend had to build. None if it has no engines."""
        return self._runners().store_engine()

    def require_open(self) -> None:
        """After a fork, which leaves the libraries' threads behind, this loads the graph again."""
        if self._closed:
            raise BackendError(CLOSED)
        if not self._forked:
            return
        if self.backend.on_gpu:
            raise BackendError(
                "This classifier was opened before a fork, and CUDA doesn't survive one. Start the "
                'process with the "spawn" method, or open the first Classifier after the fork.'
            )
        with self._restarting:
            if self._forked:
                self._start()
                self._forked = False

    def abandon(self) -> None:
        """In a forked child: never free the runners, as that waits for threads that are gone."""
        for runners, free in self._loaded.values():
            free.detach()
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(runners))
        self._loaded = {}
        self._loading = RLock()  # a thread that is gone may have held these
        self._restarting = RLock()
        self._stream_is_ready = False
        self._forked = True

    def close(self) -> None:
        with self._loading:
            self._closed = True
            loaded = self._loaded
            self._loaded = {}
        for runners, free in loaded.values():
            with runners.lock:
                free()

    def _start(self) -> None:
        runners = self._runners()
        self._max_batch = runners.max_batch
        self._frame_size = self.bundle.manifest.frame_size if runners.resizer else None
        # The one at which a stream of images goes fastest.
        self.batch_size: int
        if self.backend.on_gpu:
            self.batch_size = runners.max_batch or _GPU_BATCH_SIZE
        else:
            self.batch_size = cpu_batch_size(*self._input_shape[:2])
        with runners.checking():
            self._check(concurrent=False)
            if self._frame_size:
                check_resizer(self.bundle, self.backend, self._frame_size, self._resize_frame)
            if self.options.deadline_ms is not None:
                self._prepare_stream()
                deadline = self.options.deadline_ms / 1000
                self._policy = self._policy._replace(deadline=deadline, paces=self._time_stages())

    def _runners(self, concurrent: bool = False) -> Runners:
        concurrent = concurrent and self._has_stream_runners
        with self._loading:
            if self._closed:  # or a stream's last batch would load them again
                raise BackendError(CLOSED)
            if concurrent not in self._loaded:
                request = LoadRequest(
                    bundle=self.bundle,
                    graph=self.graph,
                    options=self.options,
                    threads=1 if concurrent else self.threads,
                    concurrent=concurrent,
                    features=self._fetches_features,
                )
                runners = self._load(request)
                self._loaded[concurrent] = runners, weakref.finalize(self, runners.close)
            return self._loaded[concurrent][0]

    @contextmanager
    def _locked_runners(self, concurrent: bool = False) -> Iterator[Runners]:
        runners = self._runners(concurrent)
        with runners.lock:
            if self._closed:  # another thread may have freed the buffers meanwhile
                raise BackendError(CLOSED)
            yield runners

    def _prepare_stream(self) -> None:
        from ..parallel import ordered_map

        if self._stream_is_ready or not self._has_stream_runners:
            return
        if self.options.deadline_ms is None:
            self._check(concurrent=True)
        else:  # a thread's first call, which allocates, would be late
            for runner in self._runners(concurrent=True).stages:
                runner.reserve(self.threads)
            list(ordered_map(self._check, [True] * self.threads, self.threads))
        self._stream_is_ready = True

    def _parts(self, images: Batch) -> list[Batch]:
        """The batch, checked, in parts that the runners take."""
        pixels = images.pixels
        shape = self._input_shape
        dtype = self._input_dtype
        if pixels.dtype != dtype or pixels.shape[1:] != shape or not len(pixels):
            raise BackendError(
                f"The graph takes a {dtype} batch of {shape}, not {pixels.dtype} {pixels.shape}."
            )
        if len(images.later) != len(self._later_starts):
            raise BackendError("A batch needs pixels for each of the bundle's networks.")
        size = self._max_batch or len(pixels)
        return [images[start : start + size] for start in range(0, len(pixels), size)]

    def _run_part(self, images: Batch, concurrent: bool, started: float) -> Answers:
        with closing(self._stages(images, concurrent)) as stages:
            if self._policy.exits > 1:
                return self._policy.follow(stages, started)
            logits, ood_scores, features = next(stages)
            rows = None if features is None else list(features)
            return Answers(logits, exits=[1] * len(logits), ood_scores=ood_scores, features=rows)

    def _through_head(self, head: Head, answers: Answers) -> Answers:
        features = np.array(answers.features)
        ood_scores = None
        if answers.ood_scores is not None and self.bundle.manifest.tells_unknown:
            ood_scores = head.ood_scores(answers.ood_scores, features)
        return replace(answers, logits=head.logits(answers.logits, features), ood_scores=ood_scores)

    def _stages(self, images: Batch, concurrent: bool) -> Stages:
        """Compute a stage only when it is asked for. The caller owns what it yields."""
        with self._locked_runners(concurrent) as runners:
            carried: Tensors = {}
            fresh: Tensors = {INPUT_NAME: images.pixels}
            live = np.arange(len(images))
            rows = None
            for index, runner in enumerate(runners.stages):
                if index in self._later_starts:
                    pixels_for = images.later[self._later_starts.index(index)]
                    carried = {}
                    fresh = {INPUT_NAME: pixels_for(live)}
                tensors = self._run_stage(runner, carried, fresh, rows, len(images))
                output = Output(tensors.pop(OUTPUT_NAME), tensors.pop(NOVELTY_NAME, None))
                if self._fetches_features and runner is runners.stages[-1]:
                    output = output._replace(features=tensors[FEATURES_NAME])
                rows = yield output
                needed = {name for later in runners.stages[index + 1 :] for name in later.inputs}
                carried = {name: tensor for name, tensor in tensors.items() if name in needed}
                fresh = {}
                if rows is not None:
                    live = live[rows]

    def _run_stage(
        self, runner: Runner, carried: Tensors, fresh: Tensors, rows: Rows | None, batch_size: int
    ) -> Tensors:
        """Its outputs, beside the tensors that it was given."""
        try:
            if rows is not None:
                return runner.resume(carried, fresh, rows, batch_size)
            tensors = carried | fresh
            return tensors | runner.run({name: tensors[name] for name in runner.inputs})
        except BackendError:
            raise
        except Exception as error:  # the libraries' errors have no base of their own
            raise BackendError(
                f"The {self.backend.name} backend failed on a batch of {batch_size} "
                f"({first_line(error)}). Try a smaller batch."
            ) from error

    def _resize_frame(self, frame: Pixels) -> Pixels:
        """The first network's input, by the bundle's resizer, with the channels in their order."""
        with self._locked_runners() as runners:
            assert runners.resizer is not None
            tensors = self._run_stage(runners.resizer, {}, {FRAME_NAME: frame[None]}, None, 1)
        return np.asarray(tensors[INPUT_NAME][0])

    def _require_finite(self, logits: Logits, ood_scores: Scores | None) -> None:
        if np.isfinite(logits).all() and (ood_scores is None or np.isfinite(ood_scores).all()):
            return
        raise BackendError(
            f"{self.graph.name} gave NaN or infinity on the {self.backend.name} backend. "
            "Use a higher precision."
        )

    def _check(self, concurrent: bool) -> None:
        def every_exit(inputs: Sequence[Pixels]) -> Output:
            return self.every_exit(Batch.of(inputs), concurrent=concurrent)

        check_answers(self.bundle, self.graph, self.backend, every_exit)

    def _time_stages(self) -> tuple[float, ...]:
        """The median seconds that each stage takes for one image."""
        inputs, _ = self.bundle.check_samples(self.graph)
        image = Batch.of(inputs)[:1]

        def marks() -> list[float]:
            start = time.perf_counter()
            return [start, *(time.perf_counter() for _ in self._stages(image, False))]

        seconds = np.diff([marks() for _ in range(_TIMING_RUNS)])
        return tuple(np.median(seconds, axis=0).tolist())


def _head_of(bundle: Bundle) -> Head | None:
    if bundle.manifest.patch is None:
        return None
    from ..bundle.head import Head

    return Head.of(bundle)


def _explain(session: Session) -> None:
    explain_choice(session.backend, session.bundle, session.graph, session.options)
    if session.options.budget == "auto":
        why = "the cheapest within a point" if session.budget else "as it has no early exits"
        log.debug("Budget: %.3g, %s.", session.budget or 1, why)
    log.debug("Threads: %d, of %d usable cores.", session.threads, usable_cores())


_SESSIONS = weakref.WeakSet[Session]()


def _abandon_all() -> None:
    for session in _SESSIONS:
        session.abandon()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_abandon_all)
