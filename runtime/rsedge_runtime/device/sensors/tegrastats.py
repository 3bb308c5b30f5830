"""A Jetson's sensors through `tegrastats`, for where their files can't be read."""

import re
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event, Thread

from .reading import Sensor, SensorReading, chip_temperature, total_power

_FIRST_LINE_SECONDS = 2


def is_installed() -> bool:
    return shutil.which("tegrastats") is not None


def parse(line: str) -> SensorReading:
    """Every field is optional, and of several values the first is the current one."""
    # A rail is "NAME now/average", with "mW" since JetPack 5. RAM and SWAP end in "MB" or "kB".
    rails = re.findall(r"(\w+) (\d+)(?:mW)?(?:/\d+(?:mW)?){1,2}(?=\s|$)", line, re.IGNORECASE)
    zones = re.findall(r"(\w+)@(-?[\d.]+)C", line, re.IGNORECASE)
    clock = re.search(r"GR3D_FREQ (?:\d+%)?@\[?(\d+)", line, re.IGNORECASE)
    memory = re.search(r"\bRAM (\d+)/\d+MB", line, re.IGNORECASE)
    return SensorReading(
        *total_power({name.upper(): int(milliwatts) / 1000 for name, milliwatts in rails}),
        temperature_c=chip_temperature({name.lower(): float(value) for name, value in zones}),
        gpu_clock_mhz=(float(clock[1]) or None) if clock else None,
        shared_memory_mb=int(memory[1]) * 2**20 / 1e6 if memory else None,
    )


@contextmanager
def sensor() -> Iterator[Sensor]:
    latest = SensorReading()
    started = Event()
    command = ["tegrastats", "--interval", "100"]
    process = subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True, errors="replace"
    )

    def follow() -> None:
        nonlocal latest
        for line in process.stdout or ():
            latest = parse(line)
            started.set()
        latest = SensorReading()  # it has ended, and its last line must not pass for a measurement
        started.set()

    follower = Thread(target=follow, daemon=True)
    with process:
        follower.start()
        try:
            started.wait(_FIRST_LINE_SECONDS)
            yield lambda: latest
        finally:
            process.kill()
            follower.join(_FIRST_LINE_SECONDS)
