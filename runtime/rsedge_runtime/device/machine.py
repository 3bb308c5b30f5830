"""What this machine is, for the record of a measurement."""

import os
import platform
import sys
from dataclasses import dataclass
from pathlib import Path

from ..extras import installed_version
from . import system
from .cores import usable_cores
from .cuda import Gpu
from .jetson import Jetson, detect_jetson

# The instruction sets that decide how fast INT8 and reduced-precision floats run.
_NOTABLE_FLAGS = frozenset(
    "avx2 avx512f avx_vnni avx512_vnni avx512_bf16 amx_int8 asimddp asimdhp i8mm".split()  # noqa: SIM905
)
_ARM = "0x41"
_ARM_CORES = {
    "0xd03": "Cortex-A53",
    "0xd05": "Cortex-A55",
    "0xd07": "Cortex-A57",
    "0xd08": "Cortex-A72",
    "0xd09": "Cortex-A73",
    "0xd0b": "Cortex-A76",
    "0xd0c": "Neoverse N1",
    "0xd41": "Cortex-A78",
    "0xd42": "Cortex-A78AE",
    "0xd4f": "Neoverse V2",
}
_NOTABLE_PACKAGES = (
    "numpy",
    "pillow",
    "onnxruntime",
    "onnxruntime-gpu",
    "openvino",
    "cuda-bindings",
)


@dataclass(frozen=True)
class Machine:
    """What a measurement ran on.

    Attributes:
        cpu: Its name.
        cpu_features: The instruction sets that decide the speed of INT8 and FP16.
        cores: Those that the process may use.
        memory_mb: Its RAM, where that can be read.
        system: The operating system and architecture.
        python: Its version.
        packages: The versions of the libraries that matter to speed.
        jetson: The board, if it is one.
        gpu: The GPU, if it did the work.
        tensorrt: Its version, if it did the work.
        board: The model of an ARM board that is not a Jetson.
    """

    cpu: str
    cpu_features: tuple[str, ...]
    cores: int
    memory_mb: int | None
    system: str
    python: str
    packages: dict[str, str]
    jetson: Jetson | None = None
    gpu: Gpu | None = None
    tensorrt: str | None = None
    board: str | None = None

    def __str__(self) -> str:
        jetson = self.jetson or Jetson()
        parts = (
            jetson.board or self.board,
            jetson.l4t and f"L4T {jetson.l4t}",
            jetson.power_mode and f"power mode {jetson.power_mode}",
            self.gpu and self.gpu.name,
            self.tensorrt and f"TensorRT {self.tensorrt}",
            f"{self.cpu}, {self.cores} cores, {self.system}",
        )
        return ", ".join(str(part) for part in parts if part)


def describe_machine() -> Machine:
    installed = {name: installed_version(name) for name in _NOTABLE_PACKAGES}
    memory = _proc_field("meminfo", "MemTotal")
    jetson = detect_jetson()
    return Machine(
        cpu=_cpu_name(),
        cpu_features=tuple(sorted(cpu_flags() & _NOTABLE_FLAGS)),
        cores=usable_cores(),
        memory_mb=round(_megabytes(memory)) if memory else None,
        system=f"{platform.system()} {platform.machine()}",
        python=platform.python_version(),
        packages={name: version for name, version in installed.items() if version},
        jetson=jetson,
        board=None if jetson else system.board(),
    )


def _cpu_name() -> str:
    """ARM's kernels give a number in place of a name."""
    if _proc_field("cpuinfo", "CPU implementer") == _ARM:
        part = _proc_field("cpuinfo", "CPU part") or ""
        if part in _ARM_CORES:
            return _ARM_CORES[part]
    return _proc_field("cpuinfo", "model name") or platform.processor() or platform.machine()


def cpu_flags() -> frozenset[str]:
    """The CPU's instruction sets. Empty where there is no /proc."""
    flags = _proc_field("cpuinfo", "flags") or _proc_field("cpuinfo", "Features") or ""
    return frozenset(flags.split())


def peak_memory_mb() -> float | None:
    """The most that this process has held in RAM, or None where that can't be read."""
    # On Linux, getrusage starts from the peak of the parent process.
    if peak := _proc_field(f"{os.getpid()}/status", "VmHWM"):
        return _megabytes(peak)
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return None


def _proc_field(file: str, name: str) -> str | None:
    try:
        lines = Path("/proc", file).read_text().splitlines()
    except OSError:
        return None
    fields = (line.partition(":") for line in lines)
    return next((value.strip() for key, _, value in fields if key.strip() == name), None)


def _megabytes(kibibytes: str) -> float:
    return int(kibibytes.split()[0]) * 1024 / 1e6
