"""The CUDA runtime, through cuda-bindings, with every return code checked."""

from dataclasses import dataclass
from typing import Any

from ..errors import BackendError, UnavailableError, first_line
from ..extras import installed_version, load
from . import remedies


@dataclass(frozen=True)
class Gpu:
    """An NVIDIA GPU.

    Attributes:
        name: As its driver has it.
        compute_capability: Such as "8.7".
        multiprocessors: How many it has.
        memory_mb: In all.
        pci_bus: Its address.
        driver_cuda: The newest CUDA that the driver runs.
    """

    name: str
    compute_capability: str
    multiprocessors: int
    memory_mb: int
    pci_bus: str
    driver_cuda: str


class Cuda:
    """One GPU: by default, the calling thread's current one. Raises UnavailableError without it."""

    def __init__(self, device: int | None = None) -> None:
        try:
            self.api: Any = load("cuda.bindings.runtime")
        except ImportError as error:
            absent = isinstance(error, ModuleNotFoundError)
            cause = "is not installed" if absent else f"can't load ({first_line(error)})"
            raise UnavailableError(
                f"cuda-bindings {cause}", remedies.for_cuda_bindings()
            ) from error
        try:
            count = self.call("cudaGetDeviceCount")
            self.device: int = self.call("cudaGetDevice") if device is None else device
        except BackendError as error:
            raise self._diagnose(error) from error
        if self.device >= count:
            raise UnavailableError(
                f"There is no GPU {device}: CUDA sees {count}",
                "Give `device` a lower number, counted from 0, or check CUDA_VISIBLE_DEVICES.",
            )

    def select(self) -> None:
        """The choice is each thread's own, and whatever is made or run next belongs to it."""
        self.call("cudaSetDevice", self.device)

    def require_driver_for(self, library: str, major: int) -> None:
        """Raise unless the driver runs that library's CUDA."""
        if major > (driver := self.call("cudaDriverGetVersion") // 1000):
            raise UnavailableError(
                f"{library} is built for CUDA {major}, and the driver runs CUDA {driver}",
                remedies.for_cuda_bindings(driver),
            )

    def call(self, function: str, *arguments: object) -> Any:
        """Call a function of the runtime, and return its result without the status."""
        try:
            status, *results = getattr(self.api, function)(*arguments)
        except RuntimeError as error:  # how some releases report a missing driver
            raise BackendError(f"{function} failed ({first_line(error)})") from error
        if status == self.api.cudaError_t.cudaSuccess:
            return results[0] if results else None
        self.api.cudaGetLastError()  # clears it, or the thread's next check would report it again
        if status == self.api.cudaError_t.cudaErrorMemoryAllocation:
            raise BackendError(
                "The GPU is out of memory. Close other programs that use it, or build a smaller "
                "engine, with `max_batch=4` and `overwrite=True`."
            )
        raise BackendError(f"{function} failed with {status.name}. Run `rsedge doctor`.")

    def describe(self) -> Gpu:
        device = self.call("cudaGetDeviceProperties", self.device)
        driver = self.call("cudaDriverGetVersion")
        return Gpu(
            name=device.name.partition(b"\0")[0].decode(errors="replace"),
            compute_capability=f"{device.major}.{device.minor}",
            multiprocessors=device.multiProcessorCount,
            memory_mb=round(device.totalGlobalMem / 1e6),
            pci_bus=f"{device.pciDomainID:08x}:{device.pciBusID:02x}:{device.pciDeviceID:02x}.0",
            driver_cuda=f"{driver // 1000}.{driver % 1000 // 10}",
        )

    def _diagnose(self, failure: BackendError) -> UnavailableError:
        try:
            driver = self.call("cudaDriverGetVersion") // 1000
        except BackendError:
            driver = 0
        if not driver:
            return UnavailableError("There is no NVIDIA driver", remedies.for_driver())
        bindings = installed_version("cuda-bindings") or "0"
        if int(bindings.partition(".")[0]) > driver:
            return UnavailableError(
                f"cuda-bindings {bindings} is too new for the driver, which runs CUDA {driver}",
                remedies.for_cuda_bindings(driver),
            )
        cause = str(failure).partition(". ")[0]
        return UnavailableError(f"CUDA finds no usable GPU ({cause})", remedies.for_driver())
