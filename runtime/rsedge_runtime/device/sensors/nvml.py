"""A desktop GPU's sensors, through NVML."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from ...extras import load
from ..cuda import Gpu
from .reading import Sensor, SensorReading

# NVML's bits for why the clock is held down.
_THROTTLES = {0x04: "power", 0x80: "power", 0x20: "heat", 0x40: "heat", 0x08: "hardware"}


@contextmanager
def sensor(gpu: Gpu | None) -> Iterator[Sensor | None]:
    with ExitStack() as cleanup:
        yield None if gpu is None else _connect(gpu, cleanup)


def _connect(gpu: Gpu, cleanup: ExitStack) -> Sensor | None:
    try:
        nvml = load("pynvml")
    except ImportError:
        return None
    try:
        nvml.nvmlInit()
        cleanup.callback(nvml.nvmlShutdown)
        # By its place on the bus: NVML and CUDA number the GPUs differently.
        device = nvml.nvmlDeviceGetHandleByPciBusId(gpu.pci_bus.encode())
    except nvml.NVMLError:
        return None
    return _Reader(nvml, device)


class _Reader:
    def __init__(self, nvml: Any, device: Any) -> None:
        self._nvml = nvml
        self._device = device
        self._last: tuple[float, int] | None = None  # a moment, and the millijoules until then

    def __call__(self) -> SensorReading:
        nvml = self._nvml
        ask = self._ask
        watts = self._power()
        memory = ask("nvmlDeviceGetMemoryInfo")
        reasons = (
            ask("nvmlDeviceGetCurrentClocksEventReasons")
            or ask("nvmlDeviceGetCurrentClocksThrottleReasons")  # its name before release 535
            or 0
        )
        return SensorReading(
            power_w=watts,
            power_source=None if watts is None else "the GPU alone",
            temperature_c=ask("nvmlDeviceGetTemperature", nvml.NVML_TEMPERATURE_GPU),
            gpu_clock_mhz=ask("nvmlDeviceGetClockInfo", nvml.NVML_CLOCK_SM),
            gpu_memory_mb=memory.used / 1e6 if memory else None,
            throttled_by=tuple(sorted({name for bit, name in _THROTTLES.items() if reasons & bit})),
        )

    def _power(self) -> float | None:
        """Since the last reading, by the energy counter of Volta and later.

        NVML's own figure is a mean over the last second on Ampere and later, and so would still
        hold the idle time before the load.
        """
        before = self._last
        now = time.perf_counter()
        energy = self._ask("nvmlDeviceGetTotalEnergyConsumption")
        self._last = (now, energy) if energy else None
        if before and energy and now > before[0]:
            return float(energy - before[1]) / 1000 / (now - before[0])
        milliwatts = self._ask("nvmlDeviceGetPowerUsage")
        return milliwatts / 1000 if milliwatts else None

    def _ask(self, function: str, *arguments: object) -> Any:
        try:
            return getattr(self._nvml, function)(self._device, *arguments)
        except (AttributeError, self._nvml.NVMLError):  # each GPU and release lacks something
            return None
