"""The contract of a backend: it loads ONNX networks as runners, and may build engines.

Early exits, cascades, the checks of input and output, the self-check and forking are the
session's, in `rsedge_runtime.inference`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..bundle import Bundle
from ..bundle.manifest import Graph
from ..options import EngineOptions, RunOptions

# By their names in the graph. The pixels, logits and scores are arrays. Whatever else a runner
# gives only comes back to the runners of later stages, so it may stay on the device.
Tensors = dict[str, Any]
Rows = NDArray[np.intp]


@dataclass(frozen=True)
class EngineSpeed:
    """An engine's median time on its device, with the copies to and from it.

    Attributes:
        single_ms: For one image alone.
        batched_ms: For each image of its largest batch.
    """

    single_ms: float
    batched_ms: float

    def __post_init__(self) -> None:
        if min(self.single_ms, self.batched_ms) < 0:
            raise ValueError("a time can't be negative")

    @property
    def typical_ms(self) -> float:
        """Their geometric mean, in which a share gained on either counts the same."""
        return math.sqrt(self.single_ms * self.batched_ms)


@dataclass(frozen=True)
class Engine:
    """A built and checked engine.

    Attributes:
        files: Its file for each stage; a model without early exits has one.
        precision: "fp32", "fp16" or "int8".
        max_batch: The largest batch that it takes at once.
        gpu_layers: Of a DLA engine, the layers that fall back to the GPU.
        rebuilt: False if it was up to date.
        speed: What `build` measured.
    """

    files: tuple[Path, ...]
    precision: str
    max_batch: int
    gpu_layers: tuple[str, ...]
    rebuilt: bool
    speed: EngineSpeed | None = None


class DeviceTime(NamedTuple):
    """One stage's seconds, by CUDA events."""

    compute: float
    with_transfers: float
    cuda_graph: bool


class LoadRequest(NamedTuple):
    """One graph of a bundle, and how it will be run."""

    bundle: Bundle
    graph: Graph
    options: RunOptions
    threads: int  # the cores that one call may use
    concurrent: bool = False  # whether each core will make calls of its own, as in a stream
    features: bool = False  # whether the last stage's features are needed as an array

    @property
    def models(self) -> list[bytes]:
        """The ONNX network of each stage."""
        return [self.bundle.read(stage) for stage in self.graph.stages]


class Runner(ABC):
    """One ONNX network, loaded. Several threads may call it, unless its `Runners` have a lock."""

    inputs: Sequence[str]  # the names of the tensors that `run` takes

    @abstractmethod
    def run(self, tensors: Tensors) -> Tensors:
        """All of its outputs for a batch. The caller owns the arrays."""

    def resume(self, carried: Tensors, fresh: Tensors, rows: Rows, batch_size: int) -> Tensors:
        """As `run`, after some of the `batch_size` images of a batch may have left at an exit.

        Of the tensors that are `carried` over from earlier stages, only `rows` go on; the `fresh`
        ones have no others. It returns the carried ones too, for the stages after it.
        """
        tensors = {name: tensor[rows] for name, tensor in carried.items()} | fresh
        return tensors | self.run({name: tensors[name] for name in self.inputs})

    def reserve(self, threads: int) -> None:  # noqa: B027
        """Make now whatever it would make when so many threads first call it at once."""


class Runners:
    """A runner for each stage of a graph. A subclass holds whatever they share."""

    max_batch: int | None = None  # larger batches are run in parts
    lock: AbstractContextManager[Any] = nullcontext()  # held for a batch's way through the stages
    device_times: list[DeviceTime] | None = None  # see `Backend.times_device`

    def __init__(self, stages: Sequence[Runner], resizer: Runner | None = None) -> None:
        self.stages = stages
        self.resizer = resizer  # for a GPU only: a CPU has a faster way than the bundle's resizer

    def checking(self) -> AbstractContextManager[None]:
        """The self-check runs in this context."""
        return nullcontext()

    def store_engine(self) -> Engine | None:
        """After the self-check, store whatever had to be built. None if there are no engines."""
        return None

    def close(self) -> None:
        """Free what would outlive the last reference to it."""


Loader = Callable[[LoadRequest], Runners]


class EngineBuilder(ABC):
    """For a backend that compiles networks for one machine, and stores the result."""

    @abstractmethod
    def version(self) -> str:
        """Of the library that builds them."""

    @abstractmethod
    def plan(
        self, bundle: Bundle, graph: Graph, running: RunOptions, building: EngineOptions
    ) -> Loader:
        """What builds and loads the graph's engine. A refusal comes here, before any build."""

    def store_speed(  # noqa: B027
        self, bundle: Bundle, graph: Graph, running: RunOptions, speed: EngineSpeed
    ) -> None:
        """Keep it with the graph's engine, for `Backend.fastest_first`. May raise OSError."""


class Backend(ABC):
    """A library that runs networks. It needs a `name`, `probe` and `load`, and has no state."""

    name: ClassVar[str]
    rank: ClassVar[int] = 100  # `auto` tries the lowest first
    # The fastest first. CPUs compute FP16 in FP32, with conversions on top.
    precisions: ClassVar[tuple[str, ...]] = ("int8", "fp32", "fp16")
    dla_precisions: ClassVar[tuple[str, ...]] = ()  # none if it can't use a DLA
    on_gpu: ClassVar[bool] = False  # leaves the cores free to decode meanwhile
    times_device: ClassVar[bool] = False  # each run adds to `Runners.device_times`, if it is a list
    builder: ClassVar[EngineBuilder | None] = None
    int8_target: str = "cpu"  # the INT8 layout that it runs

    @abstractmethod
    def probe(self) -> str:
        """Say what it would run on here, or raise UnavailableError."""

    @abstractmethod
    def load(self, request: LoadRequest) -> Runners:
        """Raises BackendError for a graph that it can't load."""

    def examine(self, device: int | None) -> str:
        """As `probe`, for that GPU, with whatever is too slow to try at every start."""
        return self.probe()

    def drawback(self, bundle: Bundle | None, options: RunOptions) -> str | None:
        """Why `auto` should try it last on this machine, for that work, if it should."""
        return None

    def slow_int8(self, bundle: Bundle) -> str | None:
        """Why INT8 is no faster than FP32 on this machine, if it isn't. Nothing is timed."""
        return None

    def fastest_first(
        self, bundle: Bundle, options: RunOptions, precisions: Sequence[str]
    ) -> list[str]:
        """These precisions, in the order of any times that were stored for this machine."""
        return list(precisions)

    def libraries(self) -> dict[str, Callable[[], str]]:
        """What `doctor` examines for it. Each gives its version, or raises UnavailableError."""
        return {}


BACKENDS: dict[str, Backend] = {}  # in the order in which `auto` tries them

Kind = TypeVar("Kind", bound=type[Backend])


def register(kind: Kind) -> Kind:
    """Make a backend one that `backend=` may name, and that `auto` and `doctor` try."""
    known = BACKENDS | {kind.name: kind()}
    BACKENDS.clear()
    BACKENDS.update(sorted(known.items(), key=lambda entry: entry[1].rank))
    return kind


def cpu_batch_size(height: int, width: int) -> int:
    """Decoding a few images and then computing them keeps each job's own data in the cache."""
    return min(max(4 * 224 * 224 // (height * width), 1), 32)
