"""What is installed, what works, and how to mend the rest."""

import re
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial

from .backends import BACKENDS
from .backends.base import Backend, RunOptions
from .backends.selection import open_backend, usable_backends
from .bundle import Bundle
from .bundle.folder import naming_remedy
from .device import remedies
from .device.cuda import Cuda
from .device.jetson import detect_jetson
from .device.machine import Machine, describe_machine
from .device.sensors import open_sensor
from .errors import BackendError, RsedgeError, UnavailableError
from .extras import install_line, installed_version, require
from .progress import log

_REMEDY = re.compile(r"\. (?![^(]*\))|$")  # starts after the first sentence, outside any brackets
_ANOTHER = "Use another `precision` or `backend`."


@dataclass(frozen=True)
class Finding:
    name: str
    status: str  # "ok", "absent" or "broken"
    detail: str
    fix: str | None = None


@dataclass(frozen=True)
class Trial:
    """One precision of a bundle on one backend."""

    backend: str
    precision: str
    status: str  # "ok" or "broken"
    detail: str
    fix: str | None = None  # one that is "ok" has it if it runs only when it is named


@dataclass(frozen=True)
class DoctorReport:
    machine: Machine
    backend: str | None  # the first that `auto` would take
    findings: tuple[Finding, ...]
    trials: tuple[Trial, ...] | None = None  # of a bundle


def diagnose(bundle: Bundle | None = None, device: int | None = None) -> DoctorReport:
    """Each part is examined by itself, so that one fault hides no other."""
    libraries = {k: v for kind in BACKENDS.values() for k, v in kind.libraries().items()}
    parts: dict[str, Callable[[], str]] = {
        **dict(sorted(libraries.items())),
        "gpu": partial(_gpu, device),
        **{f"backend {name}": partial(kind.examine, device) for name, kind in BACKENDS.items()},
        "sensors": partial(_sensors, device),
        "training": _training,
    }
    findings = {name: _examine(name, part) for name, part in parts.items()}
    options = RunOptions.of(None, device=device)
    kinds = [
        x
        for x in usable_backends("auto", bundle, options, {})
        if findings[f"backend {x.name}"].status == "ok"
    ]
    names, trials = [kind.name for kind in kinds], None
    if bundle is not None:
        trials = tuple(trial for kind in kinds for trial in _trials(kind, bundle, options))
        names = [trial.backend for trial in trials if trial.status == "ok" and trial.fix is None]
    return DoctorReport(
        describe_machine(), next(iter(names), None), tuple(findings.values()), trials
    )


def _trials(kind: type[Backend], bundle: Bundle, options: RunOptions) -> Iterator[Trial]:
    for precision in (each for each in kind.precisions if each in bundle.manifest.precisions):
        log.info("Trying %s on %s.", precision, kind.name)
        try:
            with closing(open_backend(bundle, kind.name, precision, options)[0]) as backend:
                backend.prepare_stream()
            detail, remedy = "reproduces the check samples", None
            if why := backend.graph.why_not_default:
                detail, remedy = f"{detail}, but {why}", naming_remedy(backend.graph)
            yield Trial(kind.name, precision, "ok", detail, remedy)
        except RsedgeError as error:
            log.debug("%s fails on %s.", precision, kind.name, exc_info=True)
            cause, fix = _REMEDY.split(f"{error} ", maxsplit=1)
            yield Trial(kind.name, precision, "broken", cause, fix.strip() or _ANOTHER)


def _examine(name: str, part: Callable[[], str]) -> Finding:
    try:
        return Finding(name, "ok", part())
    except UnavailableError as error:
        log.debug("%s is unavailable.", name, exc_info=error.installed)
        return Finding(name, "broken" if error.installed else "absent", error.cause, error.remedy)
    except BackendError as error:
        log.debug("%s is broken.", name, exc_info=True)
        return Finding(name, "broken", str(error).partition(". ")[0], remedies.for_driver())


def _gpu(device: int | None) -> str:
    try:
        gpu = Cuda(device).describe()
    except UnavailableError as error:
        # PyTorch brings cuda-bindings along, also to machines that have no GPU.
        meant = bool(detect_jetson()) or not error.cause.endswith(
            ("not installed", "no NVIDIA driver")
        )
        raise UnavailableError(error.cause, error.remedy, meant) from error
    return (
        f"{gpu.name}, compute capability {gpu.compute_capability}, {gpu.memory_mb} MB, "
        f"driver for CUDA {gpu.driver_cuda}, cuda-bindings {installed_version('cuda-bindings')}"
    )


def _sensors(device: int | None) -> str:
    try:
        gpu = Cuda(device).describe()
    except BackendError:
        gpu = None
    with open_sensor(gpu) as sensor:
        reading = sensor() if sensor else None
    if reading is not None and reading.power_w is not None:
        return f"{reading.power_w:.1f} W now ({reading.power_source})"
    if detect_jetson():
        fix = "Let this user, or this container, read /sys/bus/i2c/devices or run tegrastats."
    elif gpu:
        fix = "Run: pip install nvidia-ml-py"
    else:
        fix = "Power is measured on NVIDIA GPUs and Jetsons only."
    raise UnavailableError("Benchmarks will have no power or energy", fix, installed=False)


def _training() -> str:
    try:
        require("Training", "train")
    except RsedgeError as error:
        cause = "Training and export are not installed; running bundles doesn't need them"
        raise UnavailableError(cause, install_line("train"), installed=False) from error
    return f"torch {installed_version('torch')}, timm {installed_version('timm')}"
