"""The `tensorrt` module, in any version. An engine is a pickled ONNX file with its profiles.

Annotated class attributes are the properties that may be set.
"""

from __future__ import annotations

import enum
import itertools
import json
import math
import pickle
import weakref
from types import SimpleNamespace

import numpy as np
import onnx

from rsedge_runtime.backends.onnxruntime.cpu import cpu_session
from tests.device.machine import demand, strict
from tests.device.miscomputing import spoilt

DataType = enum.Enum("DataType", "FLOAT HALF INT8 INT32 UINT8")
DeviceType = enum.Enum("DeviceType", "GPU DLA")
ErrorCode = enum.Enum("ErrorCode", "UNSUPPORTED_NODE")
LayerType = enum.Enum("LayerType", "CONSTANT SHUFFLE ELEMENTWISE")
ExecutionContextAllocationStrategy = enum.Enum("ExecutionContextAllocationStrategy", "USER_MANAGED")
LayerInformationFormat = enum.Enum("LayerInformationFormat", "JSON")
ProfilingVerbosity = enum.Enum("ProfilingVerbosity", "LAYER_NAMES_ONLY DETAILED")
OnnxParserFlag = enum.Enum("OnnxParserFlag", "ADJUST_FOR_DLA")
MemoryPoolType = enum.Enum("MemoryPoolType", "WORKSPACE")
TensorIOMode = enum.Enum("TensorIOMode", "INPUT OUTPUT")

_TYPES = {1: DataType.FLOAT, 2: DataType.UINT8, 3: DataType.INT8, 10: DataType.HALF}
_NUMPY = {DataType.FLOAT: np.float32, DataType.HALF: np.float16, DataType.UINT8: np.uint8}
_WEAK_FLAGS = "FP16 INT8 OBEY_PRECISION_CONSTRAINTS PREFER_PRECISION_CONSTRAINTS"
# The members that a major version lacks.
ABSENT = {
    8: {
        "IBuilderConfig.progress_monitor",
        "ICudaEngine.device_memory_size_v2",
        "IExecutionContext.set_device_memory",
    },
    10: set(),
    11: {
        "ILayer.precision",
        "ILayer.set_output_type",
        "ICudaEngine.device_memory_size",
        "ICudaEngine.create_execution_context_without_device_memory",
    },
}
SCRATCH = 5000  # bytes of activations
_MOST_LOADABLES = 16

current = SimpleNamespace(device=None, trt=None, major=None)


def install(device, version):
    """The module for this version, working on this device."""
    major = int(version.partition(".")[0])
    creation = {8: {"EXPLICIT_BATCH": 0}, 10: {"EXPLICIT_BATCH": 0, "STRONGLY_TYPED": 1}}
    current.device, current.major = device, major
    current.trt = SimpleNamespace(
        __version__=version,
        BuilderFlag=enum.Enum("BuilderFlag", f"TF32 GPU_FALLBACK {_WEAK_FLAGS * (major < 11)}"),
        NetworkDefinitionCreationFlag=enum.IntEnum(
            "NetworkDefinitionCreationFlag", creation.get(major, {"STRONGLY_TYPED": 0})
        ),
        **{kind.__name__: kind for kind in (DataType, DeviceType, LayerType, MemoryPoolType)},
        **{kind.__name__: kind for kind in (TensorIOMode, Builder, OnnxParser, Runtime, ILogger)},
        **{kind.__name__: kind for kind in (LayerInformationFormat, ProfilingVerbosity)},
        **{
            x.__name__: x
            for x in (IProgressMonitor, ExecutionContextAllocationStrategy)
            if major > 8
        },
        **({"OnnxParserFlag": OnnxParserFlag} if major > 10 else {}),
    )
    return _Module(current.trt)


class _Module:
    """Hashable, as a module is."""

    def __init__(self, members):
        vars(self).update(vars(members))


class _Object:
    def __init__(self, **private):
        vars(self).update({f"_{name}": value for name, value in private.items()})
        current.device.objects.add(self)

    def __getattribute__(self, name):
        if f"{type(self).__name__}.{name}" in ABSENT[current.major]:
            raise AttributeError(name)
        return super().__getattribute__(name)

    def __setattr__(self, name, value):
        if not name.startswith("_"):
            demand(name in type(self).__annotations__, f"{name} can't be set")
            getattr(self, name)
        vars(self)[name] = value


class ILogger:
    Severity = enum.IntEnum("Severity", "INTERNAL_ERROR ERROR WARNING INFO VERBOSE", start=0)

    def log(self, severity: enum.Enum, msg: str):
        raise NotImplementedError


class IProgressMonitor:
    def phase_start(self, phase_name: str, parent_phase: str, num_steps: int):
        raise NotImplementedError

    def step_complete(self, phase_name: str, step: int):
        raise NotImplementedError

    def phase_finish(self, phase_name: str):
        raise NotImplementedError


def _fail(logger, text, result=None):
    logger.log(ILogger.Severity.ERROR, text)
    return result


class ITensor(_Object):
    name = property(lambda self: self._name)
    dtype = property(lambda self: self._dtype)
    shape: tuple = None


class ILayer(_Object):
    precision: DataType = None
    name = property(lambda self: self._node.name)
    metadata = property(lambda self: "")
    num_inputs = property(lambda self: len(self._inputs))
    num_outputs = property(lambda self: len(self._outputs))

    @property
    def type(self):
        shuffles = self._node.op_type in ("Flatten", "Reshape", "Transpose")
        return LayerType.SHUFFLE if shuffles else LayerType.ELEMENTWISE

    @strict
    def get_input(self, index: int) -> ITensor:
        return self._inputs[index]

    @strict
    def get_output(self, index: int) -> ITensor:
        return self._outputs[index]

    @strict
    def set_output_type(self, index: int, dtype: DataType):
        demand(self._outputs[index].dtype == dtype == DataType.FLOAT, "another output type")


class INetworkDefinition(_Object):
    num_layers = property(lambda self: len(self._layers))
    num_inputs = property(lambda self: len(self._inputs))

    @strict
    def get_layer(self, index: int) -> ILayer:
        return self._layers[index]

    @strict
    def get_input(self, index: int) -> ITensor:
        return self._inputs[index]


def _describe(value):
    tensor = value.type.tensor_type
    shape = tuple(dim.dim_value or -1 for dim in tensor.shape.dim)
    return _TYPES.get(tensor.elem_type, DataType.INT32), shape


class ParserError(_Object):
    def code(self) -> ErrorCode:
        return ErrorCode.UNSUPPORTED_NODE

    def desc(self) -> str:
        return "false"

    def node(self) -> int:
        return 7


class OnnxParser(_Object):
    num_errors = property(lambda self: int("parse" in current.device.faults))

    @strict
    def __init__(self, network: INetworkDefinition, logger: ILogger):
        super().__init__(network=network, flags=set())

    @strict
    def set_flag(self, flag: enum.Enum):
        demand(not hasattr(self._network, "_model"), "a flag is set after the parsing")
        self._flags.add(flag.name)

    @strict
    def parse(self, model: bytes) -> bool:
        parsed = onnx.shape_inference.infer_shapes(onnx.load_from_string(model))
        demand(current.major > 8 or parsed.opset_import[0].version <= 17, "8.6 stops at opset 17")
        graph, network, tensors = parsed.graph, self._network, {}
        for value in (*graph.input, *graph.value_info, *graph.output):
            dtype, shape = _describe(value)
            tensors[value.name] = ITensor(name=value.name, dtype=dtype)
            tensors[value.name].shape = shape
        network._model, network._parser = model, weakref.ref(self)
        network._inputs = [tensors[value.name] for value in graph.input]
        network._layers = [
            ILayer(
                node=n, inputs=[*map(tensors.get, n.input)], outputs=[*map(tensors.get, n.output)]
            )
            for n in graph.node
        ]
        return not self.num_errors

    @strict
    def get_error(self, index: int) -> ParserError:
        return ParserError()


class IOptimizationProfile(_Object):
    @strict
    def set_shape(self, input: str, min: tuple, opt: tuple, max: tuple):
        demand(min <= opt <= max, "the profile is out of order")
        self._shapes[input] = min, max


class IHostMemory(bytes):
    pass


class ITimingCache(_Object):
    @strict
    def serialize(self) -> IHostMemory:
        return IHostMemory(self._content + b"timing;")


class IBuilderConfig(_Object):
    default_device_type: DeviceType = DeviceType.GPU
    DLA_core: int = -1
    progress_monitor: IProgressMonitor = None
    profiling_verbosity: ProfilingVerbosity = ProfilingVerbosity.LAYER_NAMES_ONLY

    @strict
    def set_flag(self, flag: enum.Enum):
        self._flags.add(flag.name)

    @strict
    def clear_flag(self, flag: enum.Enum):
        self._flags.discard(flag.name)

    @strict
    def set_memory_pool_limit(self, pool: MemoryPoolType, pool_size: int):
        self._workspace = pool_size

    @strict
    def add_optimization_profile(self, profile: IOptimizationProfile) -> int:
        self._profiles.append(profile._shapes)
        return len(self._profiles) - 1

    @strict
    def create_timing_cache(self, serialized_timing_cache: bytes) -> ITimingCache:
        whole = not serialized_timing_cache.replace(b"timing;", b"")
        return ITimingCache(content=serialized_timing_cache) if whole else None

    @strict
    def set_timing_cache(self, cache: ITimingCache, ignore_mismatch: bool) -> bool:
        self._timings = cache._content
        return True

    @strict
    def can_run_on_DLA(self, layer: ILayer) -> bool:
        return layer._node.op_type in ("Add", "Clip", "Conv", "GlobalAveragePool", "Relu")

    @strict
    def set_device_type(self, layer: ILayer, device_type: DeviceType):
        self._on_gpu.add(layer.name)


class Builder(_Object):
    num_DLA_cores = property(lambda self: current.device.dla_cores)

    @strict
    def __init__(self, logger: ILogger):
        if "builder" in current.device.faults:
            _fail(logger, "CUDA initialization failure with error: 35")
            raise TypeError("pybind11::init(): factory function returned nullptr")
        super().__init__(logger=logger, gpu=current.device.use())

    @strict
    def create_network(self, flags: int) -> INetworkDefinition:
        demand(flags == {8: 1, 10: 0, 11: 1}[current.major], f"the network's flags are {flags}")
        return INetworkDefinition()

    @strict
    def create_builder_config(self) -> IBuilderConfig:
        return IBuilderConfig(flags={"TF32"}, profiles=[], on_gpu=set(), workspace=None)

    @strict
    def create_optimization_profile(self) -> IOptimizationProfile:
        return IOptimizationProfile(shapes={})

    @strict
    def build_serialized_network(
        self, network: INetworkDefinition, config: IBuilderConfig
    ) -> IHostMemory:
        self._validate(network, config)
        if monitor := getattr(config, "progress_monitor", None):
            monitor.phase_start("Tactics", None, 1)
            current.device.during_build()
            going_on = monitor.step_complete("Tactics", 0)
            monitor.phase_finish("Tactics")
            if not going_on:
                return _fail(self._logger, "Cancelled")
        faults = current.device.faults
        if "little memory" in faults:
            self._logger.log(ILogger.Severity.WARNING, current.device.shortage)
        if faults & {"build", "little memory", *config._flags}:
            return _fail(self._logger, "Could not find any implementation for node")
        build = SimpleNamespace(
            model=network._model,
            version=current.trt.__version__,
            profiles=config._profiles or [{x.name: (x.shape, x.shape) for x in network._inputs}],
            gpu=self._gpu,
            placement=_placement(network, config),
            flags=config._flags,
            parser_flags=network._parser()._flags,
            precision=_precision(network),
            workspace=config._workspace,
            timings=config._timings,
            dla_core=config.DLA_core,
            fp32_layers={x.name for x in network._layers if getattr(x, "precision", None)},
        )
        current.device.builds.append(build)
        return IHostMemory(pickle.dumps(build))

    def _validate(self, network, config):
        demand(network._parser() is not None, "the parser, which owns the weights, is gone")
        names = {tensor.name for tensor in network._inputs}
        is_fixed = all(min(tensor.shape) > 0 for tensor in network._inputs)
        demand(config._profiles or is_fixed, "no profile")
        demand(
            all(set(profile) == names for profile in config._profiles), "an input has no profile"
        )
        quantised = _precision(network) == "int8"
        constraints = {"OBEY_PRECISION_CONSTRAINTS", "PREFER_PRECISION_CONSTRAINTS"}
        demand(not constraints <= config._flags, "both kinds of precision constraints")
        demand(current.major > 10 or quantised == ("INT8" in config._flags), "the INT8 flag")
        if config.default_device_type == DeviceType.DLA:
            fixed = all(low == high for p in config._profiles for low, high in p.values())
            demand(fixed and "GPU_FALLBACK" in config._flags, "a DLA takes one shape")


def _precision(network):
    if any(layer._node.op_type == "QuantizeLinear" for layer in network._layers):
        return "int8"
    outputs = (tensor for layer in network._layers for tensor in layer._outputs if tensor)
    return "fp16" if any(tensor.dtype == DataType.HALF for tensor in outputs) else "fp32"


def _placement(network, config):
    """What the inspector will say. `can_run_on_DLA` knows none of the three limits here."""
    is_fixed = all(min(tensor.shape) > 0 for tensor in network._inputs)

    def fits(layer):
        allowed = config.default_device_type == DeviceType.DLA and layer.name not in config._on_gpu
        is_reduce = layer._node.op_type == "GlobalAveragePool"
        return allowed and is_fixed and not is_reduce and config.can_run_on_DLA(layer)

    layers, loadables = [{"Name": "Reformatting CopyNode", "LayerType": "Reformat"}], 0
    for on_dla, run in itertools.groupby(network._layers, fits):
        names, loadables = [layer.name for layer in run], loadables + on_dla
        if on_dla and loadables <= _MOST_LOADABLES:
            layers.append(
                {"Name": f"{{ForeignNode[{names[0]}...{names[-1]}]}}", "LayerType": "DLA"}
            )
        else:
            layers += [{"Name": name, "LayerType": "CaskConvolution"} for name in names]
    is_detailed = config.profiling_verbosity == ProfilingVerbosity.DETAILED
    return layers if is_detailed else [layer["Name"] for layer in layers]


class EngineInspector(_Object):
    @strict
    def get_engine_information(self, format: LayerInformationFormat) -> str:
        return json.dumps({"Layers": self._layers})


class IExecutionContext(_Object):
    device_memory: int = None

    @strict
    def set_device_memory(self, memory: int, size: int) -> None:
        current.device.view("device", memory, size)
        demand(size >= SCRATCH, "too little memory for the activations")
        self.device_memory = memory

    @strict
    def set_optimization_profile_async(self, profile_index: int, stream_handle: int) -> bool:
        if "profile" in current.device.faults:
            _fail(self._engine._logger, "Profile 0 has been chosen by another IExecutionContext")
            raise RuntimeError("Error in set optimization profile async.")
        demand(profile_index not in self._engine._taken, "two contexts share a profile")
        self._engine._taken.add(profile_index)
        self._profile = self._engine._build.profiles[profile_index]
        return True

    @strict
    def set_tensor_address(self, name: str, memory: int) -> bool:
        self._addresses[name] = memory
        return name in self._engine._tensors

    @strict
    def set_input_shape(self, name: str, shape: tuple) -> bool:
        low, high = self._profile[name]
        demand(low <= shape <= high and shape[1:] == low[1:], f"{shape} is outside the profile")
        current.device.reshapes += self._shapes.get(name, shape) != shape
        self._shapes[name], self._changes, self._warm = shape, self._changes + 1, False
        return True

    @strict
    def execute_async_v3(self, stream_handle: int) -> bool:
        device, engine = current.device, self._engine
        (stream,) = (s for s in device.streams if int(s) == stream_handle and s in device.handles)
        demand(set(self._addresses) == set(engine._tensors), "a tensor has no address")
        demand(set(self._shapes) == set(self._profile), "an input has no shape")
        demand(device.current == engine._gpu, "the engine is of another GPU than the thread")
        if not self._owns_memory:
            device.view("device", self.device_memory, SCRATCH)
        device.scratch.append(id(self) if self._owns_memory else self.device_memory)
        demand(device.last_error is None, "an earlier error was not cleared")
        if stream.captured is not None:
            demand(self._warm, "captured before a first run at this shape")
            if "capture" in device.faults:
                stream.spoilt = True
                return _fail(engine._logger, "operation not permitted when capturing", False)
        self._warm, changes, alive = True, self._changes, weakref.ref(self)

        def compute():
            demand(alive() and alive()._changes == changes, "the context has changed or gone")
            alive()._compute()

        stream.submit(compute)
        return True

    def _compute(self):
        device, engine = current.device, self._engine

        def memory(name, shape):
            dtype = np.dtype(_NUMPY[engine._tensors[name][0]])
            size = math.prod(shape) * dtype.itemsize
            return device.view("device", self._addresses[name], size).view(dtype).reshape(shape)

        inputs = {name: memory(name, shape) for name, shape in self._shapes.items()}
        names = [name for name in engine._tensors if name not in inputs]
        inputs = {name: spoilt(name, tensor, device.faults) for name, tensor in inputs.items()}
        for name, result in zip(names, engine._session.run(names, inputs), strict=True):
            memory(name, result.shape)[:] = spoilt(name, result, device.faults)
        device.runs.append((tuple(inputs), len(result)))
        device.clock_ms += device.pass_ms(engine._build.precision, len(result))


class ICudaEngine(_Object):
    num_io_tensors = property(lambda self: len(self._tensors))
    device_memory_size = device_memory_size_v2 = property(lambda self: SCRATCH)

    @strict
    def create_engine_inspector(self):
        return EngineInspector(layers=self._build.placement)

    @strict
    def get_tensor_name(self, index: int) -> str:
        return list(self._tensors)[index]

    @strict
    def get_tensor_dtype(self, name: str) -> DataType:
        return self._tensors[name][0]

    @strict
    def get_tensor_shape(self, name: str):
        return self._tensors[name][1]

    @strict
    def get_tensor_mode(self, name: str) -> TensorIOMode:
        return TensorIOMode.INPUT if name in self._build.profiles[0] else TensorIOMode.OUTPUT

    @strict
    def create_execution_context(self, *strategy) -> IExecutionContext:
        demand(current.major > 8 or not strategy, "8.6 has no strategies")
        return self._context(owns_memory=not strategy)

    @strict
    def create_execution_context_without_device_memory(self) -> IExecutionContext:
        return self._context(owns_memory=False)

    def _context(self, **memory):
        if "context" in current.device.faults:
            return _fail(self._logger, "OutOfMemory")
        return IExecutionContext(
            engine=self, addresses={}, shapes={}, changes=0, warm=False, **memory
        )


class Runtime(_Object):
    DLA_core: int = -1

    @strict
    def __init__(self, logger: ILogger):
        super().__init__(logger=logger)

    @strict
    def deserialize_cuda_engine(self, serialized_engine: bytes) -> ICudaEngine:
        try:
            build = pickle.loads(serialized_engine)
        except (EOFError, pickle.UnpicklingError):
            demand(False, "a damaged engine reached TensorRT, which may crash on it")
        demand(build.version == current.trt.__version__, "an engine of another version")
        demand(build.dla_core == self.DLA_core, "an engine for another DLA core")
        if "refuse once" in current.device.faults:
            current.device.faults.remove("refuse once")
            return _fail(self._logger, "The engine plan file is not compatible")
        graph = onnx.load_from_string(build.model).graph
        return ICudaEngine(
            build=build,
            gpu=current.device.use(),
            logger=self._logger,
            taken=set(),
            tensors={value.name: _describe(value) for value in (*graph.input, *graph.output)},
            session=cpu_session(build.model, threads=1, fuse_int8=False),
        )


CLASSES = (*_Object.__subclasses__(), ILogger, IProgressMonitor)
