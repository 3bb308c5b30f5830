"""The contract between `Classifier` and whatever computes the network."""

import ctypes
import os
import time
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar

import numpy as np

from .. import arguments
from ..bundle import Bundle, Logits
from ..device.cores import usable_cores
from ..device.cuda import Cuda, Gpu
from ..device.machine import Machine, describe_machine
from ..errors import BackendError
from ..imagery.preprocessing import Pixels
from ..imagery.transforms.to_input import fit
from ..imagery.view import Tile
from .batch import Batch, Second
from .exits import Answers, Budget, Output, Policy, Scores, Stages, resolved, thresholds_for

DEFAULT_MAX_BATCH = 32  # of an engine
CLOSED = "This classifier is closed. Open a new one."

_TIMING_RUNS = 7
_NOVELTY_TOLERANCE = 2.0  # in standard deviations of known scenes


@dataclass(frozen=True)
class RunOptions:
    threads: int
    budget: Budget = None
    deadline_ms: float | None = None
    dla_core: int | None = None
    cuda_graph: bool = True
    device: int | None = None

    @classmethod
    def of(
        cls,
        threads: int | None,
        budget: Budget = None,
        deadline_ms: float | None = None,
        dla_core: int | None = None,
        cuda_graph: bool = True,
        device: int | None = None,
    ) -> "RunOptions":
        """From a program's arguments, checked."""
        optional, share = arguments.optional, 'a share of the full cost, up to 1, or "auto"'
        if not (isinstance(budget, str) and budget == "auto"):
            budget = optional(arguments.number, "budget", budget, lambda x: 0 < x <= 1, share)
        return cls(
            optional(arguments.integer, "threads", threads) or usable_cores(),
            budget,
            optional(arguments.positive, "deadline_ms", deadline_ms),
            optional(arguments.integer, "dla_core", dla_core, 0),
            cuda_graph,
            optional(arguments.integer, "device", device, 0),
        )


@dataclass(frozen=True)
class EngineRequest:
    """None leaves a choice to the backend."""

    max_batch: int | None = None
    workspace_mb: int | None = None
    overwrite: bool = False

    def __post_init__(self) -> None:
        for name in ("max_batch", "workspace_mb"):
            checked = arguments.optional(arguments.integer, name, getattr(self, name))
            arguments.set_fields(self, **{name: checked})


@dataclass(frozen=True)
class Engine:
    """A built and checked engine.

    Attributes:
        files: Its file for each stage; a model without early exits has one.
        precision: "fp32", "fp16" or "int8".
        max_batch: The largest batch that it takes at once.
        gpu_layers: Of a DLA engine, the layers that fall back to the GPU.
        rebuilt: False if it was up to date.
    """

    files: tuple[Path, ...]
    precision: str
    max_batch: int
    gpu_layers: tuple[str, ...]
    rebuilt: bool


@dataclass(frozen=True)
class DeviceTime:
    """One stage's seconds, by CUDA events."""

    compute: float
    with_transfers: float
    cuda_graph: bool


class Backend(ABC):
    """One graph of a bundle, loaded on a device. `run` may be called from several threads."""

    name: ClassVar[str]
    precisions: ClassVar[tuple[str, ...]]  # the fastest first
    on_gpu: ClassVar[bool] = False  # leaves the cores free to decode meanwhile
    dla_precisions: ClassVar[tuple[str, ...]] = ()  # none if it can't use a DLA
    builds_engines: ClassVar[bool] = False  # if so, it has `engine_jobs`
    times_device: ClassVar[bool] = False  # if so, each stage adds its time to `device_times`
    device_times: list[DeviceTime] | None = None  # while there is a list
    batch_size: int  # the one at which a stream of images goes fastest
    max_batch: int | None = None  # larger ones are run in parts

    def __init__(self, bundle: Bundle, precision: str, options: RunOptions) -> None:
        self.graph = bundle.graph(precision, self.int8_target())
        self.bundle = bundle.holding(self.graph)
        self.options = options
        self._policy = Policy(len(self.graph.stages), task=bundle.task.with_thresholds(None))
        self._closed = self._forked = False
        self.set_budget(resolved(self.graph, options.budget))
        _OPEN.add(self)

    @classmethod
    @abstractmethod
    def probe(cls) -> str:
        """Say what it would run on here, or raise UnavailableError."""

    @classmethod
    def examine(cls, device: int | None = None) -> str:
        """As `probe`, for that GPU, with whatever is too slow to try at every start."""
        return cls.probe()

    @classmethod
    def drawback(cls, bundle: Bundle | None) -> str | None:
        """Why `auto` should try it last on this machine, for that bundle, if it should."""
        return None

    @classmethod
    def slow_int8(cls, bundle: Bundle) -> str | None:
        """Why INT8 is no faster than FP32 on this machine, if it isn't. Nothing is timed."""
        return None

    @classmethod
    def int8_target(cls) -> str:
        """The INT8 layout that it runs."""
        return cls.name

    @classmethod
    def libraries(cls) -> dict[str, Callable[[], str]]:
        """What `doctor` examines for it. Each gives its version, or raises UnavailableError."""
        return {}

    @classmethod
    def gpu(cls, device: int | None = None) -> Gpu | None:
        """The one that does its work."""
        return Cuda(device).describe() if cls.on_gpu else None

    @classmethod
    def machine(cls, device: int | None = None) -> Machine:
        """For the record of a measurement."""
        return replace(describe_machine(), gpu=cls.gpu(device))

    @classmethod
    def engine_jobs(
        cls, bundle: Bundle, precisions: Sequence[str], options: RunOptions, request: EngineRequest
    ) -> dict[str, Callable[[], Engine]]:
        """By precision, what builds and checks its engine. A refusal comes here, before any."""
        return {}

    @property
    def backend(self) -> "Backend":
        return self

    @property
    def stream_batch_size(self) -> int:
        """An image with a deadline can't wait for a batch to fill."""
        return self.batch_size if self.options.deadline_ms is None else 1

    @property
    def frame_size(self) -> tuple[int, ...] | None:
        """Of the frames that `resize_frame` takes. A CPU has a faster way than the graph's."""
        can_resize = type(self).resize_frame is not Backend.resize_frame
        return self.bundle.manifest.frame_size if can_resize else None

    def resize_frame(self, frame: Pixels) -> Pixels:
        """The first stage's input, by the bundle's resizer, with the channels in the same order."""
        raise NotImplementedError

    def set_budget(self, budget: float | None) -> None:
        self.budget = budget
        self._policy = replace(self._policy, thresholds=thresholds_for(self.graph, budget))

    def run(
        self, images: Pixels | Batch, *, concurrent: bool = False, started: float | None = None
    ) -> Answers:
        """Logits for a prepared batch of any size, in an array that the caller owns.

        `concurrent` says that other threads keep the other cores busy. A deadline counts from
        `started`, by `time.perf_counter`, or else from now.
        """
        started, parts = started or time.perf_counter(), []
        for part in self._parts(images if isinstance(images, Batch) else Batch(images)):
            with closing(self._begin(part, concurrent)) as stages:
                parts.append(self._policy.follow(stages, started))
        answers = Answers.joined(parts)
        self._require_finite(answers.logits, answers.novelty)
        return answers

    def self_check(self) -> None:
        """Raise unless the check samples give here, at every exit, what they gave at export."""
        images = self._check(concurrent=False)
        if self.frame_size is not None:
            self._check_resizer(*self.frame_size)
        if self.options.deadline_ms is not None:
            self.prepare_stream()
            deadline, paces = self.options.deadline_ms / 1000, self._time_stages(images[:1])
            self._policy = replace(self._policy, deadline=deadline, paces=paces)

    def prepare_stream(self) -> None:
        """Load and check now whatever `concurrent` calls need beyond the others."""
        self.require_open()

    def in_this_process(self) -> "Backend":
        """Itself, or after a fork, which leaves the libraries' threads behind, a new one."""
        if not self._forked or self._closed:
            return self
        if self.on_gpu:
            raise BackendError(
                "This classifier was opened before a fork, and CUDA doesn't survive one. Start the "
                'process with the "spawn" method, or open the first Classifier after the fork.'
            )
        backend = type(self)(self.bundle, self.graph.precision, self.options)
        backend.self_check()
        return backend

    def abandon(self) -> None:
        """In a forked child: never free it, since that would wait for threads that aren't there."""
        self._forked = True
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self))

    def keep(self) -> bool:
        """After the self-check, store whatever it had to build. Returns whether there was any."""
        return False

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            if not self._forked:
                self._close()

    def require_open(self) -> None:
        if self._closed:
            raise BackendError(CLOSED)

    def _check(self, concurrent: bool) -> Batch:
        """Returns the check samples."""
        inputs, expected = self.bundle.check_samples(self.graph)
        images = Batch.of(inputs)
        singly = [self._every_exit(images[i : i + 1], concurrent) for i in range(len(images))]
        answers = [np.concatenate([logits for logits, _ in singly], axis=1)]
        if self.on_gpu:
            # A batch takes other kernels, and white and black tiles are where FP16 overflows.
            pairs = zip(inputs, self.bundle.manifest.inputs, strict=True)
            batch = Batch.of([np.concatenate([each, model.extremes]) for each, model in pairs])
            answers.append(self._every_exit(batch)[0][:, : len(images)])
        if (error := np.abs(np.stack(answers) - expected).max()) > self.graph.tolerance:
            raise BackendError(
                f"{self.graph.name} gives other answers on this machine's {self.name} backend "
                f"than at export: a logit is off by {error:.3g}, and {self.graph.tolerance:.3g} "
                "is allowed. Use a higher precision."
            )
        if scores := [novelty for _, novelty in singly if novelty is not None]:
            self._check_novelty(np.concatenate(scores, axis=1))
        return images

    def _check_novelty(self, found: Scores) -> None:
        if (expected := self.bundle.check_novelty(self.graph)) is None:
            return
        allowed = np.maximum(_NOVELTY_TOLERANCE, np.abs(expected) / 2)
        if (np.abs(found - expected) > allowed).any():
            raise BackendError(
                f"{self.graph.name} scores unknown scenes otherwise on this machine's {self.name} "
                "backend than at export. Use a higher precision."
            )

    def _check_resizer(self, height: int, width: int) -> None:
        # Far from black and white, where releases of Pillow cut an overshoot differently.
        frame = np.random.default_rng(0).integers(64, 192, (height, width, 3), np.uint8)
        model = self.bundle.manifest.inputs[0]
        expected = fit(Tile(frame), model)[:, :, :: -1 if model.bgr else 1]
        if (error := np.abs(self.resize_frame(frame) - expected.astype(int)).max()) > 1:
            raise BackendError(
                f"The {self.name} backend's resize of a frame is off by {error} levels. "
                "Export the bundle again without `frame_size`."
            )

    def _parts(self, images: Batch) -> Iterator[Batch]:
        self.require_open()
        manifest, pixels = self.bundle.manifest, images.pixels
        shape, dtype = manifest.inputs[0].shape, manifest.inputs[0].dtype
        if pixels.dtype != dtype or pixels.shape[1:] != shape or not len(pixels):
            raise BackendError(
                f"The graph takes a {dtype} batch of {shape}, not {pixels.dtype} {pixels.shape}."
            )
        if manifest.first_preprocessing and images.second is None:
            raise BackendError("A cascade takes pixels for each of its two networks.")
        size = self.max_batch or len(images)
        return (images[i : i + size] for i in range(0, len(images), size))

    def _begin(self, images: Batch, concurrent: bool) -> Stages:
        if images.second is None:  # a program's own backend need not know of cascades
            return self._stages(images.pixels, concurrent)
        return self._stages(images.pixels, concurrent, images.second)

    def _every_exit(self, images: Batch, concurrent: bool = False) -> Output:
        """With the exits along the first axis."""
        parts = [[*map(Output.of, self._begin(x, concurrent))] for x in self._parts(images)]
        logits = np.concatenate([[stage.logits for stage in part] for part in parts], axis=1)
        scores = [[x.novelty for x in part if x.novelty is not None] for part in parts]
        output = Output(logits, np.concatenate(scores, axis=1) if scores[0] else None)
        self._require_finite(*output)
        return output

    def _time_stages(self, images: Batch) -> tuple[float, ...]:
        def time_once() -> list[float]:
            start = time.perf_counter()
            return [start, *(time.perf_counter() for _ in self._begin(images, False))]

        return tuple(
            np.median(np.diff([time_once() for _ in range(_TIMING_RUNS)]), axis=0).tolist()
        )

    def _require_finite(self, logits: Logits, novelty: Scores | None) -> None:
        if not (np.isfinite(logits).all() and (novelty is None or np.isfinite(novelty).all())):
            raise BackendError(
                f"{self.graph.name} gave NaN or infinity on the {self.name} backend. "
                "Use a higher precision."
            )

    @abstractmethod
    def _stages(self, images: Pixels, concurrent: bool, second: Second | None = None) -> Stages:
        """Compute a stage only when it is asked for. The caller owns what it yields."""

    @abstractmethod
    def _close(self) -> None: ...


_OPEN = weakref.WeakSet[Backend]()


def _abandon_all() -> None:
    for backend in _OPEN:
        backend.abandon()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_abandon_all)
