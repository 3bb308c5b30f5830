"""Loading a graph's stored engines, or building them if there are none that fit."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import replace
from functools import partial

from ...bundle import Bundle
from ...bundle.manifest import Graph
from ...device.cuda import Cuda
from ...errors import BackendError, RsedgeError, UnavailableError, join_names
from ...options import EngineOptions, RunOptions
from ...progress import log
from ..base import Engine, Loader, LoadRequest, Runners
from .building import BuildOptions, Built, NoDla, build_engines
from .engine import UnloadableEngine
from .execution import EngineRunners
from .library import LACK_OF_MEMORY, import_tensorrt
from .store import EngineRecord, EngineStore, UnusableEngine


class _StoredRunners(EngineRunners):
    """Engines with their place in the store. New ones go there only after the self-check."""

    record: EngineRecord
    unsaved: Built | None = None

    def __init__(
        self,
        request: LoadRequest,
        store: EngineStore,
        plans: Sequence[bytes],
        options: BuildOptions,
    ) -> None:
        self._store = store
        super().__init__(
            trt=import_tensorrt(),
            cuda=Cuda(request.options.device),
            plans=plans,
            bundle=request.bundle,
            options=options,
            cuda_graph=request.options.cuda_graph,
            features=request.features,
        )

    def describe(self, record: EngineRecord) -> None:
        self.record = record
        if moved := record.gpu_layers:
            log.warning("%d layers run on the GPU, not the DLA: %s.", len(moved), join_names(moved))

    def checking(self) -> AbstractContextManager[None]:
        return _noting_failure(self._store) if self.unsaved else nullcontext()

    def store_engine(self) -> Engine:
        built = self.unsaved
        self.unsaved = None
        if built is not None:
            self._store.save(built, self.record)
        return Engine(
            files=self._store.paths,
            precision=self.record.precision,
            max_batch=self.max_batch,
            gpu_layers=self.record.gpu_layers,
            rebuilt=built is not None,
        )


def plan(bundle: Bundle, graph: Graph, running: RunOptions, building: EngineOptions) -> Loader:
    options = _options_to_build(engine_store(bundle, graph, running), building, running.dla_core)
    return load_or_build if options is None else partial(_rebuild, options=options)


def load_or_build(request: LoadRequest) -> Runners:
    store = engine_store(request.bundle, request.graph, request.options)
    options: BuildOptions | None
    try:
        plans, record = store.load()
        runners = _StoredRunners(request, store, plans, record.options)
    except UnusableEngine as error:
        reason = str(error)
        options = error.options
    except UnloadableEngine:
        reason = f"TensorRT refuses {store.paths[0].name}"
        options = record.options
    else:
        runners.describe(record)
        return runners
    precision = request.graph.precision
    if failure := store.failure():
        raise BackendError(
            f"The {precision} engine failed here before, and is not built again "
            f"unasked. {failure} To try again, run `rsedge build`."
        )
    log.warning("Building the %s engine, which can take minutes: %s.", precision, reason)
    if request.options.precision is None:
        log.info("`rsedge build` builds and times every precision, so that the fastest is used.")
    return _build(request, store, options or BuildOptions.default(request.options.dla_core))


def _rebuild(request: LoadRequest, options: BuildOptions) -> Runners:
    log.info("Building the %s engine, which can take minutes.", request.graph.precision)
    return _build(request, engine_store(request.bundle, request.graph, request.options), options)


def _build(request: LoadRequest, store: EngineStore, options: BuildOptions) -> Runners:
    Cuda(request.options.device).select()  # a builder tunes for the current GPU
    cache = store.timing_cache()
    with _noting_failure(store), ExitStack() as unfinished:
        built = build_engines(import_tensorrt(), request.bundle, request.graph, options, cache)
        runners = _StoredRunners(request, store, built.plans, options)
        unfinished.callback(runners.close)
        gpu_layers = () if options.dla_core is None else runners.gpu_layers()
        runners.unsaved = built
        runners.describe(store.describe(built, options, gpu_layers))
        unfinished.pop_all()
    return runners


def _options_to_build(
    store: EngineStore, asked: EngineOptions, dla_core: int | None
) -> BuildOptions | None:
    """None if the stored engine will do."""
    choices = {"max_batch": asked.max_batch, "workspace_mb": asked.workspace_mb}
    given = {name: value for name, value in choices.items() if value is not None}
    default = BuildOptions.default(dla_core)
    try:
        _, record = store.load()
    except UnusableEngine as error:
        if store.paths[0].exists():
            log.info("Building again, because %s.", error)
        return replace(error.options or default, **given)
    if asked.overwrite:
        return replace(default, **given)
    if replace(record.options, **given) != record.options:
        raise RsedgeError(f"{store.paths[0]} was built with other options. Add `overwrite=True`.")
    return None


@contextmanager
def _noting_failure(store: EngineStore) -> Iterator[None]:
    try:
        yield
    except BackendError as error:
        # A GPU that is less busy, or a change of the machine's set-up, may end these.
        may_pass = isinstance(error, (UnavailableError, NoDla)) or LACK_OF_MEMORY.search(str(error))
        if not may_pass:
            store.record_failure(str(error))
        raise


def engine_store(bundle: Bundle, graph: Graph, options: RunOptions) -> EngineStore:
    gpu = Cuda(options.device).describe()
    return EngineStore(bundle, graph, import_tensorrt().__version__, gpu, options.dla_core)
