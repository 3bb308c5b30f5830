"""TensorRT, on a GPU or a DLA."""

import re
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from threading import Lock

from ...bundle import Bundle
from ...device.cuda import Cuda
from ...device.machine import Machine
from ...errors import BackendError, UnavailableError, join_names
from ...imagery.preprocessing import Pixels
from ...progress import log
from ..base import Backend, Engine, EngineRequest, RunOptions
from ..batch import Batch, Second
from ..exits import Stages
from . import versions
from .building import BuildOptions, Built, build_engines, try_building
from .engine import UnloadableEngine
from .execution import Executor
from .library import cuda_major, import_tensorrt
from .planning import plan_build
from .store import EngineStore, UnusableEngine

_PASSING = re.compile(r"out ?of ?memory|insufficient (device )?memory|no DLA core", re.I)


class TensorRtBackend(Backend):
    """Loads the bundle's engine for this machine, or builds one if there is none that fits.

    With `rebuild`, it builds one in any case. A new engine is stored only by `keep`.
    """

    name = "tensorrt"
    precisions = ("int8", "fp16", "fp32")
    dla_precisions = ("fp16",)
    on_gpu = builds_engines = times_device = True

    def __init__(
        self,
        bundle: Bundle,
        precision: str,
        options: RunOptions,
        rebuild: BuildOptions | None = None,
    ) -> None:
        super().__init__(bundle, precision, options)
        self._trt, self._cuda, self._lock = import_tensorrt(), Cuda(options.device), Lock()
        self._cuda.select()  # a builder tunes for the current GPU
        self.store = _engine_store(bundle, precision, options)
        self._built: Built | None = None
        self._executor = self._build(rebuild) if rebuild else self._load_or_build()
        self._free = weakref.finalize(self, self._executor.close)
        self.batch_size = self.max_batch = self.record.options.max_batch
        if moved := self.record.gpu_layers:
            log.warning("%d layers run on the GPU, not the DLA: %s.", len(moved), join_names(moved))

    @classmethod
    def probe(cls) -> str:
        version, cuda = import_tensorrt().__version__, Cuda()
        if major := cuda_major():
            cuda.require_driver_for(f"TensorRT {version}", major)
        return f"TensorRT {version} on {cuda.describe().name}"

    @classmethod
    def examine(cls, device: int | None = None) -> str:
        cls.probe()
        trt, cuda = import_tensorrt(), Cuda(device)
        cuda.select()
        try:
            try_building(trt)
        except UnavailableError:
            raise
        except BackendError as error:
            gpu, cause = cuda.describe(), str(error).partition(". If memory")[0]
            raise UnavailableError(
                cause,
                f"Install a TensorRT that supports compute capability {gpu.compute_capability}, "
                'close other programs on the GPU, or use `backend="cuda"`.',
            ) from error
        return f"TensorRT {trt.__version__} on {cuda.describe().name}"

    @classmethod
    def int8_target(cls) -> str:
        return versions.int8_target(import_tensorrt())

    @classmethod
    def libraries(cls) -> dict[str, Callable[[], str]]:
        return {"tensorrt": lambda: str(import_tensorrt().__version__)}

    @classmethod
    def machine(cls, device: int | None = None) -> Machine:
        return replace(super().machine(device), tensorrt=import_tensorrt().__version__)

    @classmethod
    def engine_jobs(
        cls, bundle: Bundle, precisions: Sequence[str], options: RunOptions, request: EngineRequest
    ) -> dict[str, Callable[[], Engine]]:
        def job(precision: str) -> Callable[[], Engine]:
            store = _engine_store(bundle, precision, options)
            plan = plan_build(store, request, options.dla_core)
            return partial(cls._provide, bundle, precision, options, plan)

        return {precision: job(precision) for precision in precisions}

    @classmethod
    def _provide(
        cls, bundle: Bundle, precision: str, options: RunOptions, plan: BuildOptions | None
    ) -> Engine:
        if plan is not None:
            log.info("Building the %s engine, which can take minutes.", precision)
        with closing(cls(bundle, precision, options, plan)) as backend:
            backend.self_check()
            rebuilt, moved = backend.keep(), backend.record.gpu_layers
        return Engine(backend.store.paths, precision, backend.batch_size, moved, rebuilt)

    def self_check(self) -> None:
        with self._noting_failure() if self._built else nullcontext():
            super().self_check()

    def keep(self) -> bool:
        if self._built is None:
            return False
        built, self._built = self._built, None
        self.store.save(built, self.record)
        return True

    def abandon(self) -> None:
        super().abandon()
        if hasattr(self, "_free"):  # another thread may still be loading it
            self._free.detach()

    def _load_or_build(self) -> Executor:
        options: BuildOptions | None
        try:
            plans, self.record = self.store.load()
            return self._start(plans, self.record.options)
        except UnusableEngine as error:
            reason, options = str(error), error.options
        except UnloadableEngine:
            reason, options = f"TensorRT refuses {self.store.paths[0].name}", self.record.options
        if failure := self.store.failure():
            raise BackendError(
                f"The {self.graph.precision} engine failed here before, and is not built again "
                f"unasked. {failure} To try again, run `rsedge build`."
            )
        log.warning(
            "Building the %s engine, which can take minutes: %s.", self.graph.precision, reason
        )
        return self._build(options or BuildOptions.default(self.options.dla_core))

    def _build(self, options: BuildOptions) -> Executor:
        cache = self.store.timing_cache()
        with self._noting_failure(), ExitStack() as unfinished:
            self._built = built = build_engines(self._trt, self.bundle, self.graph, options, cache)
            unfinished.callback((executor := self._start(built.plans, options)).close)
            moved = () if options.dla_core is None else executor.gpu_layers()
            self.record = self.store.describe(built, options, moved)
            unfinished.pop_all()
        return executor

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        """But not one that a busy GPU or a change of the machine's set-up may end."""
        try:
            yield
        except BackendError as error:
            if not isinstance(error, UnavailableError) and not _PASSING.search(str(error)):
                self.store.record_failure(str(error))
            raise

    def _start(self, plans: Sequence[bytes], options: BuildOptions) -> Executor:
        manifest = self.bundle.manifest
        return Executor(self._trt, self._cuda, plans, manifest, options, self.options.cuda_graph)

    def resize_frame(self, frame: Pixels) -> Pixels:
        with self._lock:
            self.require_open()
            return self._executor.resize_frame(frame)

    def _stages(self, images: Pixels, concurrent: bool, second: Second | None = None) -> Stages:
        with self._lock:
            self.require_open()  # another thread may have freed the buffers meanwhile
            yield from self._executor.stages(Batch(images, second), self.device_times)

    def _close(self) -> None:
        with self._lock:
            self._free()


def _engine_store(bundle: Bundle, precision: str, options: RunOptions) -> EngineStore:
    graph = bundle.graph(precision, TensorRtBackend.int8_target())
    version, gpu = import_tensorrt().__version__, Cuda(options.device).describe()
    return EngineStore(bundle, graph, version, gpu, options.dla_core)
