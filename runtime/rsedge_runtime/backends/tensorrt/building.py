"""From a graph to serialised TensorRT engines."""

import re
import traceback
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ...bundle import Bundle
from ...bundle.manifest import Graph
from ...errors import BackendError, RsedgeError, join_names
from ...options import DEFAULT_MAX_BATCH
from ...progress import log
from ..probes import FLOAT, one_node
from . import versions
from .build_progress import showing_progress
from .library import LACK_OF_MEMORY, messages


class NoDla(BackendError):
    """The board or the TensorRT has no such core."""


@dataclass(frozen=True)
class BuildOptions:
    max_batch: int
    workspace_mb: int | None = None  # None leaves it to TensorRT, which allows the whole GPU
    dla_core: int | None = None

    def __post_init__(self) -> None:
        for name, least in (("max_batch", 1), ("workspace_mb", 1), ("dla_core", 0)):
            if (value := getattr(self, name)) is not None and value < least:
                raise RsedgeError(f"`{name}` is {value}. Give {least} or more.")

    @classmethod
    def default(cls, dla_core: int | None) -> "BuildOptions":
        # A DLA computes its whole batch even for one frame.
        return cls(DEFAULT_MAX_BATCH if dla_core is None else 1, dla_core=dla_core)

    @property
    def for_resizer(self) -> "BuildOptions":
        """One frame at a time, as 32 of them in floats would take a gigabyte."""
        return BuildOptions(1, self.workspace_mb)

    @property
    def profiles(self) -> tuple[tuple[int, int], ...]:
        """The least and most images of each optimisation profile, which is tuned for its most."""
        if self.dla_core is not None or self.max_batch == 1:  # a DLA takes one shape only
            return ((self.max_batch, self.max_batch),)
        return (1, self.max_batch), (1, 1)  # streams, and single frames


@dataclass(frozen=True)
class Built:
    plans: tuple[bytes, ...]  # an engine for each of the graph's files
    timing_cache: bytes


def build_engines(
    trt: Any, bundle: Bundle, graph: Graph, options: BuildOptions, timing_cache: bytes = b""
) -> Built:
    plans = []
    nodes = set[str]()
    for stage in graph.files:
        try:
            for_dla = options.dla_core is not None and stage != graph.resizer
            job = _Job(trt, stage.file, bundle.read(stage), for_dla)
            nodes |= node_names(job.network)
            if stage == graph.resizer:
                job.configure("fp32", (), options.for_resizer)
            else:
                job.configure(graph.precision, graph.fp32_layers, options)
            plan, timing_cache = job.build(timing_cache)
        except BackendError as error:
            # An error that is kept would keep the builder, and its memory, from the next attempt.
            traceback.clear_frames(error.__traceback__)
            raise
        finally:
            job = None  # type: ignore[assignment]
        plans.append(plan)
    is_pinned = versions.pins_layers(trt, graph.precision)
    if is_pinned and (lost := set(graph.fp32_layers) - nodes):
        raise BackendError(
            f"TensorRT {trt.__version__} has no layer named {join_names(sorted(lost))} to keep in "
            'FP32, and FP16 may overflow there. Use `precision="fp32"`, or TensorRT 11.'
        )
    return Built(tuple(plans), timing_cache)


def try_building(trt: Any) -> None:
    """Raise unless an engine of one layer can be built, as for a GPU that TensorRT has dropped."""
    try:
        job = _Job(
            trt, "a network of one layer", one_node("Relu", {"x": FLOAT}, FLOAT, ("batch", 4))
        )
        job.configure("fp32", (), BuildOptions(1))
        job.build(b"")
    except BackendError as error:
        traceback.clear_frames(error.__traceback__)
        raise
    finally:
        job = None  # type: ignore[assignment]


class _Job:
    """One ONNX file, parsed."""

    def __init__(self, trt: Any, name: str, model: bytes, for_dla: bool = False) -> None:
        self._trt = trt
        self._name = name
        self._has_pins = False
        self._messages = messages(trt)
        self._messages.clear()
        self._builder = self._messages.start(trt.Builder)
        self.network = self._builder.create_network(versions.network_flags(trt))
        self._config = self._builder.create_builder_config()
        if self.network is None or self._config is None:
            reason = self._messages.reason()
            raise BackendError(f"TensorRT can't start a build ({reason}). Run `rsedge doctor`.")
        # The parser owns the weights, so it must live until the build is over.
        self._parser = trt.OnnxParser(self.network, self._messages.logger)
        if for_dla:
            versions.adjust_for_dla(trt, self._parser)
        if not self._parser.parse(model):
            raise BackendError(_parse_failure(trt, self._parser, name))

    def configure(self, precision: str, fp32_nodes: Sequence[str], options: BuildOptions) -> None:
        trt = self._trt
        config = self._config
        fp32_layers = layers_of(trt, self.network, fp32_nodes)
        versions.set_precision(trt, config, precision, fp32_layers)
        self._has_pins = bool(fp32_layers) and versions.pins_layers(trt, precision)
        if options.workspace_mb is not None:
            config.set_memory_pool_limit(trt.MemoryPoolType.WORKSPACE, options.workspace_mb * 10**6)
        if options.dla_core is None:
            _add_profiles(self._builder, self.network, config, options)
            return
        _use_dla(trt, self._builder, config, options.dla_core)
        for layer in fp32_layers:
            config.set_device_type(layer, trt.DeviceType.GPU)
        # A DLA takes no layer with a dynamic batch, even if its one profile fixes the size.
        for tensor in map(self.network.get_input, range(self.network.num_inputs)):
            tensor.shape = (options.max_batch, *tuple(tensor.shape)[1:])

    def build(self, timing_cache: bytes) -> tuple[bytes, bytes]:
        """The engine, and the timing cache with what this build has added."""
        cache = _use_timing_cache(self._config, timing_cache)
        plan, reason = self._attempt()
        if plan is None and self._has_pins and not LACK_OF_MEMORY.search(reason):
            log.warning(
                "TensorRT can't build %s with all its FP32 layers held to FP32 (%s). Trying again "
                "with that as a preference. The engine must still pass the self-check.",
                self._name,
                reason,
            )
            versions.loosen_precision(self._trt, self._config)
            plan, reason = self._attempt()
        if plan is None:
            raise BackendError(
                f"TensorRT {self._trt.__version__} can't build {self._name} ({reason}). If memory "
                "ran out, build with a lower `max_batch` or `workspace_mb`; otherwise try another "
                "`precision`."
            )
        timings = None if cache is None else cache.serialize()
        return bytes(plan), b"" if timings is None else bytes(timings)

    def _attempt(self) -> tuple[Any, str]:
        """The engine, or None and the reason."""
        self._messages.clear()
        with showing_progress(self._trt, self._config, self._name):
            plan = self._builder.build_serialized_network(self.network, self._config)
        return plan, self._messages.reason()


def _parse_failure(trt: Any, parser: Any, name: str) -> str:
    if parser.num_errors:
        error = parser.get_error(0)  # its description alone can be just "false"
        reason = f"{error.code().name} at node {error.node()}: {error.desc()}"
    else:
        reason = messages(trt).reason()
    return (
        f"TensorRT {trt.__version__} can't read {name} ({reason}). "
        "Upgrade TensorRT, or use another model or backend."
    )


def _add_profiles(builder: Any, network: Any, config: Any, options: BuildOptions) -> None:
    for least, most in options.profiles:
        profile = builder.create_optimization_profile()
        for tensor in map(network.get_input, range(network.num_inputs)):
            shape = tuple(tensor.shape)[1:]
            profile.set_shape(tensor.name, (least, *shape), (most, *shape), (most, *shape))
        if config.add_optimization_profile(profile) < 0:
            raise BackendError(f"TensorRT refuses batches of {most}. Lower `max_batch`.")


def _use_dla(trt: Any, builder: Any, config: Any, core: int) -> None:
    if core >= (cores := builder.num_DLA_cores):
        why = "AGX Orin and Orin NX have a DLA, and Orin Nano and Thor have none."
        if versions.lacks_dla(trt):
            why = (
                "This version supports no DLA. That takes TensorRT 10.7 or earlier, as in JetPack "
                "6, or on an AGX Orin TensorRT 11.4.1 with JetPack 7.2.2."
            )
        raise NoDla(
            f"There is no DLA core {core}: TensorRT {trt.__version__} finds {cores} here. {why} "
            "Leave out `dla_core`."
        )
    config.default_device_type = trt.DeviceType.DLA
    config.DLA_core = core
    config.set_flag(trt.BuilderFlag.GPU_FALLBACK)
    config.profiling_verbosity = trt.ProfilingVerbosity.DETAILED  # for where each layer runs


def _use_timing_cache(config: Any, saved: bytes) -> Any:
    """A cache only saves time, so one that TensorRT refuses is replaced by an empty one."""
    for content in dict.fromkeys((saved, b"")):
        cache = config.create_timing_cache(content)
        if cache is not None and config.set_timing_cache(cache, False):
            return cache
    return None


def all_layers(network: Any) -> list[Any]:
    return [network.get_layer(index) for index in range(network.num_layers)]


def node_names(network: Any) -> set[str]:
    return {name for layer in all_layers(network) for name in _origins(layer)}


def layers_of(trt: Any, network: Any, nodes: Sequence[str]) -> list[Any]:
    """The FP32 layers of these nodes, with the constants and reshapes that feed them."""
    chosen = []
    needed = set[str]()
    for layer in reversed(all_layers(network)):
        outputs = [layer.get_output(index) for index in range(layer.num_outputs)]
        helps = layer.type in (trt.LayerType.CONSTANT, trt.LayerType.SHUFFLE)
        if _origins(layer).intersection(nodes) or (helps and outputs[0].name in needed):
            inputs = (layer.get_input(index) for index in range(layer.num_inputs))
            needed.update(tensor.name for tensor in inputs if tensor is not None)
            if all(tensor.dtype == trt.DataType.FLOAT for tensor in outputs):  # not shapes
                chosen.append(layer)
    return chosen[::-1]


def _origins(layer: Any) -> set[str]:
    """A node may become several layers. One has its name, and newer parsers tag the others."""
    return {layer.name, *re.findall(r"\[ONNX Layer: (.*?)\]", layer.metadata or "")}
