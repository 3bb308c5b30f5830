"""What the backends that compute on the CPU share."""

from abc import abstractmethod
from collections.abc import Sequence
from threading import Lock
from typing import Any, Protocol

from numpy.typing import NDArray

from ..bundle import Bundle
from ..bundle.manifest import INPUT_NAME, NOVELTY_NAME, OUTPUT_NAME
from ..errors import BackendError, first_line
from ..imagery.preprocessing import Pixels
from ..parallel import ordered_map
from .base import Backend, RunOptions
from .batch import Batch, Second
from .exits import Output, Stages


class Step(Protocol):
    """A stage, ready to be called from any thread."""

    inputs: list[str]
    outputs: list[str]

    def __call__(self, tensors: list[NDArray[Any]]) -> list[NDArray[Any]]: ...


class HostBackend(Backend):
    """One image is quickest on all cores. A stream is quickest with an image on each core."""

    precisions = ("int8", "fp32", "fp16")  # CPUs compute FP16 in FP32, with conversions on top

    def __init__(self, bundle: Bundle, precision: str, options: RunOptions) -> None:
        super().__init__(bundle, precision, options)
        self.batch_size = batch_size_for(*bundle.manifest.inputs[0].shape[:2])
        self._models = [self.bundle.read(stage) for stage in self.graph.stages]
        self._loaded: dict[bool, list[Step]] = {}
        self._lock = Lock()
        self._stream_is_ready = options.threads == 1  # then it takes the same steps
        self._steps(concurrent=False)

    @classmethod
    def int8_target(cls) -> str:
        return "cpu"

    def prepare_stream(self) -> None:
        super().prepare_stream()
        if self._stream_is_ready:
            return
        if self.options.deadline_ms is None:
            self._check(concurrent=True)
        else:  # a thread's first call, which allocates, would be late
            threads = self.options.threads
            self._reserve(self._steps(concurrent=True), threads)
            list(ordered_map(self._check, [True] * threads, threads))
        self._stream_is_ready = True

    def _reserve(self, steps: list[Step], threads: int) -> None:
        """Make now whatever the steps would make when so many threads first call them at once."""

    @abstractmethod
    def _compile(self, model: bytes, concurrent: bool) -> Step:
        """For one core a call if `concurrent`, and otherwise for all of `options.threads`."""

    def _steps(self, concurrent: bool) -> list[Step]:
        concurrent = concurrent and self.options.threads > 1
        with self._lock:
            self.require_open()  # or a stream's last batch would load it again
            if concurrent not in self._loaded:
                self._loaded[concurrent] = [self._compile(m, concurrent) for m in self._models]
            return self._loaded[concurrent]

    def _stages(self, images: Pixels, concurrent: bool, second: Second | None = None) -> Stages:
        steps, tensors, rows = self._steps(concurrent), dict[str, NDArray[Any]](), None
        for index, step in enumerate(steps):
            if (pixels := Batch(images, second).fresh_input(index, rows)) is not None:
                tensors = {INPUT_NAME: pixels}
            try:
                results = step([tensors[name] for name in step.inputs])
            except Exception as error:
                raise failed_run(self.name, error, len(images)) from error
            tensors.update(zip(step.outputs, results, strict=True))
            rows = yield Output(tensors.pop(OUTPUT_NAME), tensors.pop(NOVELTY_NAME, None))
            tensors = still_needed(tensors, steps[index + 1 :])
            if rows is not None:
                tensors = {name: tensor[rows] for name, tensor in tensors.items()}

    def _close(self) -> None:
        with self._lock:
            self._loaded.clear()


def batch_size_for(height: int, width: int) -> int:
    """Decoding a few images and then computing them keeps each job's own data in the cache."""
    return min(max(4 * 224 * 224 // (height * width), 1), 32)


def has_full_range(bundle: Bundle) -> bool:
    """Whether it has an INT8 graph that can overflow the fast kernels of x86 without VNNI."""
    return any(x.target == "cpu" and not x.reduced_range for x in bundle.manifest.graphs)


def still_needed(tensors: dict[str, Any], later: Sequence[Step]) -> dict[str, Any]:
    return {name: tensors[name] for step in later for name in step.inputs if name in tensors}


def failed_run(backend: str, error: Exception, images: int) -> BackendError:
    """The libraries' errors have no base of their own."""
    return BackendError(
        f"The {backend} backend failed on a batch of {images} ({first_line(error)}). "
        "Try a smaller batch."
    )
