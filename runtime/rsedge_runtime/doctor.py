"""What is installed, what works, and how to mend the rest."""

import re
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

from .backends import BACKENDS, Backend
from .backends.selection import usable_backends
from .bundle import Bundle
from .bundle.folder import naming_remedy
from .device import remedies
from .device.cuda import Cuda
from .device.jetson import detect_jetson
from .device.machine import Machine, describe_machine
from .device.sensors import open_sensor
from .errors import BackendError, RsedgeError, UnavailableError
from .extras import install_line, installed_version, require
from .inference.session import open_session
from .options import RunOptions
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
    libraries: dict[str, Callable[[], str]] = {}
    for backend in BACKENDS.values():
        libraries |= backend.libraries()
    parts: dict[str, Callable[[], str]] = {
        **dict(sorted(libraries.items())),
        "gpu": partial(_gpu, device),
        **{f"backend {name}": partial(each.examine, device) for name, each in BACKENDS.items()},
        "sensors": partial(_sensors, device),
        "training": _training,
    }
    findings = {name: _examine(name, part) for name, part in parts.items()}
    options = RunOptions(device=device)
    working = [
        backend
        for backend in usable_backends(bundle, options, failures={})
        if findings[f"backend {backend.name}"].status == "ok"
    ]
    names = [backend.name for backend in working]
    trials = None
    if bundle is not None:
        trials = tuple(trial for each in working for trial in _trials(each, bundle, options))
        names = [trial.backend for trial in trials if trial.status == "ok" and trial.fix is None]
    return DoctorReport(
        machine=describe_machine(),
        backend=names[0] if names else None,
        findings=tuple(findings.values()),
        trials=trials,
    )


def _trials(backend: Backend, bundle: Bundle, options: RunOptions) -> Iterator[Trial]:
    present = bundle.precisions_for(backend.int8_target)
    for precision in (each for each in backend.precisions if each in present):
        log.info("Trying %s on %s.", precision, backend.name)
        trial = partial(Trial, backend=backend.name, precision=precision)
        named = replace(options, backend=backend.name, precision=precision)
        try:
            with closing(open_session(bundle, named)) as session:
                session.prepare_stream()
            detail = "reproduces the check samples"
            remedy = None
            if why := session.graph.why_not_default:
                detail = f"{detail}, but {why}"
                remedy = naming_remedy(session.graph)
            yield trial(status="ok", detail=detail, fix=remedy)
        except RsedgeError as error:
            log.debug("%s fails on %s.", precision, backend.name, exc_info=True)
            cause, fix = _REMEDY.split(f"{error} ", maxsplit=1)
            yield trial(status="broken", detail=cause, fix=fix.strip() or _ANOTHER)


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
