"""TensorRT, on a GPU or a DLA.

Every start probes it, so what only a machine with TensorRT needs is imported inside the methods.
"""

import math
from collections.abc import Callable, Sequence

from ...bundle import Bundle
from ...bundle.manifest import Graph
from ...errors import BackendError, UnavailableError
from ...options import EngineOptions, RunOptions
from ..base import Backend, EngineBuilder, EngineSpeed, Loader, LoadRequest, Runners, register
from . import versions
from .library import cuda_major, import_tensorrt

# INT8 costs accuracy, so a gain that may be the timing's noise is not enough for it.
_INT8_HANDICAP = 1.03


class TensorRtBuilder(EngineBuilder):
    def version(self) -> str:
        return str(import_tensorrt().__version__)

    def plan(
        self, bundle: Bundle, graph: Graph, running: RunOptions, building: EngineOptions
    ) -> Loader:
        from .loading import plan

        return plan(bundle, graph, running, building)

    def store_speed(
        self, bundle: Bundle, graph: Graph, running: RunOptions, speed: EngineSpeed
    ) -> None:
        from .loading import engine_store

        engine_store(bundle, graph, running).store_speed(speed)


@register
class TensorRtBackend(Backend):
    """Loads the bundle's engine for this machine, or builds one if there is none that fits."""

    name = "tensorrt"
    rank = 10
    precisions = ("int8", "fp16", "fp32")
    dla_precisions = ("fp16",)
    on_gpu = True
    times_device = True
    builder = TensorRtBuilder()

    @property
    def int8_target(self) -> str:  # type: ignore[override]  # as it depends on the version
        return versions.int8_target(import_tensorrt())

    def probe(self) -> str:
        version = import_tensorrt().__version__
        from ...device.cuda import Cuda

        cuda = Cuda()
        if major := cuda_major():
            cuda.require_driver_for(f"TensorRT {version}", major)
        return f"TensorRT {version} on {cuda.describe().name}"

    def load(self, request: LoadRequest) -> Runners:
        from .loading import load_or_build

        return load_or_build(request)

    def fastest_first(
        self, bundle: Bundle, options: RunOptions, precisions: Sequence[str]
    ) -> list[str]:
        """INT8 is often no faster than FP16. An engine with no time comes after those with one."""
        from .loading import engine_store

        costs = {}
        for precision in precisions:
            graph = bundle.graph(precision, self.int8_target)
            if speed := engine_store(bundle, graph, options).speed():
                handicap = _INT8_HANDICAP if precision == "int8" else 1
                costs[precision] = speed.typical_ms * handicap
        if list(costs) == ["fp32"]:  # a reference that was built alone has outrun nothing
            return list(precisions)
        return sorted(precisions, key=lambda precision: costs.get(precision, math.inf))

    def examine(self, device: int | None) -> str:
        from ...device.cuda import Cuda
        from .building import try_building

        self.probe()
        trt = import_tensorrt()
        cuda = Cuda(device)
        cuda.select()
        try:
            try_building(trt)
        except UnavailableError:
            raise
        except BackendError as error:
            capability = cuda.describe().compute_capability
            raise UnavailableError(
                str(error).partition(". If memory")[0],
                f"Install a TensorRT that supports compute capability {capability}, "
                'close other programs on the GPU, or use `backend="cuda"`.',
            ) from error
        return f"TensorRT {trt.__version__} on {cuda.describe().name}"

    def libraries(self) -> dict[str, Callable[[], str]]:
        return {"tensorrt": self.builder.version}
