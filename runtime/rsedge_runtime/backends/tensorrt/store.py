"""Stored engines: plain files, each with a record of what it was built for."""

import os
import platform
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, fields, replace
from pathlib import Path

from ..._version import VERSION
from ...bundle import Bundle
from ...bundle.manifest import Graph, StoredFile
from ...device.cuda import Gpu
from ...errors import RsedgeError
from ...progress import log
from ...storage import records
from ...storage.outputs.files import new_file
from ..base import EngineSpeed
from .building import BuildOptions, Built
from .places import engine_folders, make_folder

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Fit:
    """An engine is used only where all of this is what it was at the build."""

    graph: str  # the SHA-256 of each stage
    tensorrt: str
    gpu: str
    compute_capability: str
    multiprocessors: int  # every Orin is called "Orin"
    platform: str


@dataclass(frozen=True)
class EngineRecord:
    precision: str
    engines: tuple[StoredFile, ...]
    fit: Fit
    options: BuildOptions
    gpu_layers: tuple[str, ...]
    speed: EngineSpeed | None = None  # until `build` has timed it


@dataclass(frozen=True)
class Failure:
    """An engine that could not be built, or failed its check. Trying again would take minutes."""

    fit: Fit
    release: str
    reason: str


class UnusableEngine(Exception):
    """Says why there is no engine to load. `options` are those of the one that was there."""

    def __init__(self, reason: str, options: BuildOptions | None = None) -> None:
        super().__init__(reason)
        self.options = options


class EngineStore:
    """The place of one graph's engines for one TensorRT and GPU."""

    def __init__(
        self, bundle: Bundle, graph: Graph, tensorrt: str, gpu: Gpu, dla_core: int | None
    ) -> None:
        self._precision = graph.precision
        self._dla_core = dla_core
        self._fit = Fit(
            graph=" ".join(file.sha256 for file in graph.files),
            tensorrt=tensorrt,
            gpu=gpu.name,
            compute_capability=gpu.compute_capability,
            multiprocessors=gpu.multiprocessors,
            platform=f"{platform.system()} {platform.machine()}",
        )
        device = re.sub(r"[^a-z0-9.]+", "-", f"trt{tensorrt} {gpu.name}".lower()).strip("-")
        dla = "" if dla_core is None else f"-dla{dla_core}"
        self._name = f"{graph.precision}{dla}-{device}"
        self._timings = f"{device}.timings"
        stages = [x.file.removeprefix(graph.name).removesuffix(".onnx") for x in graph.stages]
        if graph.resizer:
            stages.append(".resizer")
        self._engines = [f"{self._name}{stage}.engine" for stage in stages]
        self._failure = f"{self._name}.failed.json"
        self._folders = list(engine_folders(bundle))
        # One in a cache was built because that in the bundle could not be replaced.
        self._folder = max(self._folders, key=lambda x: _changed(x / f"{self._name}.json"))

    @property
    def paths(self) -> tuple[Path, ...]:
        return tuple(self._folder / name for name in self._engines)

    @property
    def _record(self) -> Path:
        return self._folder / f"{self._name}.json"

    def load(self) -> tuple[list[bytes], EngineRecord]:
        record = self._fitting_record()
        try:
            plans = [path.read_bytes() for path in self.paths]
        except OSError as error:
            raise UnusableEngine(f"{self._name} is unreadable") from error
        if changed := set(self._files(plans)) - set(record.engines):
            raise UnusableEngine(f"{changed.pop().file} is damaged", record.options)
        return plans, record

    def speed(self) -> EngineSpeed | None:
        """Of the stored engine, which is not read for this."""
        try:
            return self._fitting_record().speed
        except UnusableEngine:
            return None

    def store_speed(self, speed: EngineSpeed) -> None:
        with _alone_in(self._folder), suppress(UnusableEngine):  # another process has removed it
            record = replace(self._fitting_record(), speed=speed)
            _write(self._record, records.dumps(record, FORMAT_VERSION).encode())

    def _fitting_record(self) -> EngineRecord:
        if not all(map(os.path.isfile, self.paths)):
            raise UnusableEngine(f"there is none for TensorRT {self._fit.tensorrt} on this GPU")
        try:
            record = records.loads(EngineRecord, self._record.read_bytes(), FORMAT_VERSION)
        except (OSError, ValueError, RsedgeError, records.NewerFormatError) as error:
            raise UnusableEngine(f"{self._record.name} is missing or unreadable") from error
        if record.options.dla_core != self._dla_core:
            raise UnusableEngine(f"{self._name} was built for another DLA core")
        for field in fields(Fit):
            if getattr(record.fit, field.name) != getattr(self._fit, field.name):
                reason = f"{self._name} was built for another {field.name.replace('_', ' ')}"
                raise UnusableEngine(reason, record.options)
        return record

    def describe(
        self, built: Built, options: BuildOptions, gpu_layers: Sequence[str]
    ) -> EngineRecord:
        return EngineRecord(
            precision=self._precision,
            engines=self._files(built.plans),
            fit=self._fit,
            options=options,
            gpu_layers=tuple(gpu_layers),
        )

    def save(self, built: Built, record: EngineRecord) -> None:
        """If a kill parts the engine from its record, the checksum shows it."""

        def write(folder: Path) -> None:
            with _alone_in(folder):
                for name, plan in zip(self._engines, built.plans, strict=True):
                    _write(folder / name, plan)
                _write(folder / self._record.name, records.dumps(record, FORMAT_VERSION).encode())
            if built.timing_cache:
                _write(folder / self._timings, built.timing_cache)

        self._folder = self._in_first_writable(write)
        if self._folder != self._folders[0]:
            log.warning(
                "%s can't be written to, so the engine is kept in %s. RSEDGE_CACHE chooses "
                "another folder.",
                self._folders[0],
                self._folder,
            )
        for folder in self._folders:
            with suppress(OSError):
                (folder / self._failure).unlink()

    def record_failure(self, reason: str) -> None:
        failure = Failure(fit=self._fit, release=VERSION, reason=reason)
        content = records.dumps(failure, FORMAT_VERSION).encode()
        with suppress(OSError):
            self._in_first_writable(lambda folder: _write(folder / self._failure, content))

    def failure(self) -> str | None:
        """Why the last attempt failed, if nothing has changed since."""
        for folder in self._folders:
            with suppress(OSError, ValueError, records.NewerFormatError):
                found = records.loads(
                    Failure, (folder / self._failure).read_bytes(), FORMAT_VERSION
                )
                if (found.fit, found.release) == (self._fit, VERSION):
                    return found.reason
        return None

    def timing_cache(self) -> bytes:
        try:
            return max((x / self._timings for x in self._folders), key=_changed).read_bytes()
        except OSError:
            return b""

    def _in_first_writable(self, write: Callable[[Path], None]) -> Path:
        failures = []
        for folder in self._folders:
            try:
                make_folder(folder)
                write(folder)
            except OSError as error:
                failures.append(error)
            else:
                return folder
        raise failures[0]

    def _files(self, plans: Sequence[bytes]) -> tuple[StoredFile, ...]:
        return tuple(StoredFile.of(p.name, plan) for p, plan in zip(self.paths, plans, strict=True))


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Make a second process that has built the same engine wait, where there are file locks."""
    with ExitStack() as stack:
        with suppress(ImportError, OSError):
            handle = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, handle)
            import fcntl

            fcntl.flock(handle, fcntl.LOCK_EX)
        yield


def _changed(path: Path) -> int:
    try:
        return path.stat().st_mtime_ns
    except OSError:
        return -1


def _write(path: Path, content: bytes) -> None:
    with new_file(path, overwrite=True) as staging:
        staging.write_bytes(content)
