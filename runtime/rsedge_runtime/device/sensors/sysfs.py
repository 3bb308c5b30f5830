"""A Jetson's sensors, from the kernel's files."""

import re
from pathlib import Path

from .. import system
from .reading import SensorReading, chip_temperature, total_power


def read() -> SensorReading:
    return SensorReading(
        *total_power(_rails()),
        temperature_c=chip_temperature(_zones()),
        gpu_clock_mhz=_gpu_clock(),
        shared_memory_mb=_memory_in_use(),
    )


def _rails() -> dict[str, float]:
    watts = {}
    unlabelled = []
    for monitor in system.ROOT.glob("sys/bus/i2c/devices/*/hwmon/hwmon*"):
        chip = system.read_file(monitor.parent.parent / "name") or ""
        if "ina3221" in chip:
            for channel in (1, 2, 3):  # the higher numbers are shunt voltages and their sum
                label = system.read_file(monitor / f"in{channel}_label")
                millivolts = _number(monitor / f"in{channel}_input")
                milliamperes = _number(monitor / f"curr{channel}_input")
                if label and millivolts is not None and milliamperes is not None:
                    watts[label.upper()] = millivolts * milliamperes / 1e6
        elif "ina238" in chip and (microwatts := _number(monitor / "power1_input")) is not None:
            if label := system.read_file(monitor / "label"):
                watts[label.upper()] = microwatts / 1e6
            else:
                unlabelled.append(microwatts / 1e6)
    # Thor's developer kit measures its input so. On any other board it may be a payload's.
    if len(unlabelled) == 1 and "VDD_CPU_SOC_MSS" in watts:
        watts.setdefault("VIN", unlabelled[0])
    return watts


def _zones() -> dict[str, float]:
    celsius = {}
    for zone in system.ROOT.glob("sys/devices/virtual/thermal/thermal_zone*"):
        name = system.read_file(zone / "type")
        thousandths = _number(zone / "temp")
        if name and thousandths is not None:  # "GPU-therm" on JetPack 5, "gpu-thermal" on 6
            celsius[re.split("[-_]", name.lower())[0]] = thousandths / 1000
    return celsius


def _gpu_clock() -> float | None:
    for device in sorted(system.ROOT.glob("sys/class/devfreq/*")):
        is_gpu = re.search(r"\.(gpu|ga10b|gv11b)$|^gpu-gpc-0$", device.name)
        if is_gpu and (hertz := _number(device / "cur_freq")):
            return hertz / 1e6
    return None


def _memory_in_use() -> float | None:
    text = system.read_file(system.ROOT / "proc/meminfo") or ""
    total, free = (re.search(rf"{key}:\s+(\d+)", text) for key in ("MemTotal", "MemAvailable"))
    return (int(total[1]) - int(free[1])) * 1024 / 1e6 if total and free else None


def _number(path: Path) -> int | None:
    text = system.read_file(path) or ""
    return int(text) if re.fullmatch(r"-?\d+", text) else None
