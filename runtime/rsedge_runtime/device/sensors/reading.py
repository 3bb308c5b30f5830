"""One look at the sensors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

# The rails whose sum is the whole, by board, in the order of preference. Other rails lie within
# these, and adding them would count them twice.
_WHOLE = (
    ("VIN",),  # Thor's developer kit: the board's input
    ("VDD_IN",),  # Orin NX, Orin Nano, Xavier NX
    ("POM_5V_IN",),  # Nano
    ("VDD_GPU_SOC", "VDD_CPU_CV", "VIN_SYS_5V0"),  # AGX Orin; the 5 V rail feeds VDDQ
    ("VDD_GPU", "VDD_CPU_SOC_MSS", "VIN_SYS_5V0"),  # the Thor module
    ("GPU", "CPU", "SOC", "CV", "VDDRQ", "SYS5V"),  # AGX Xavier
)


@dataclass(frozen=True)
class SensorReading:
    """None is what the machine doesn't measure."""

    power_w: float | None = None
    power_source: str | None = None
    temperature_c: float | None = None
    gpu_clock_mhz: float | None = None
    gpu_memory_mb: float | None = None  # in use on the GPU, by all processes
    shared_memory_mb: float | None = None  # the same where the GPU shares the CPU's memory
    throttled_by: tuple[str, ...] = ()


Sensor = Callable[[], SensorReading]


def total_power(watts_by_rail: Mapping[str, float]) -> tuple[float | None, str | None]:
    """A Jetson's power, and the rails that it is the sum of. An unknown set of rails gives none."""
    for rails in _WHOLE:
        whole = all(rail in watts_by_rail for rail in rails)
        if whole and (watts := sum(watts_by_rail[rail] for rail in rails)) > 0:
            return watts, " + ".join(rails)
    return None, None


def chip_temperature(celsius_by_zone: Mapping[str, float]) -> float | None:
    """The junction's temperature, or else the GPU's, or else the CPU's."""
    for zone in ("tj", "gpu", "cpu"):
        if celsius_by_zone.get(zone, -256) > -100:  # a zone that is switched off reads -256
            return celsius_by_zone[zone]
    return None
