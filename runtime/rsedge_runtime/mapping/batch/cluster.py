"""Rows of tiles, classified by the workers of a Dask cluster."""

import re
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from threading import Lock
from typing import Any

import distributed

from ...bundle import Bundle
from ...classifier import Classifier, open_classifier
from ...errors import BundleError, ImageError, RsedgeError, first_line
from ...imagery.open import open_image
from ...imagery.preprocessing import Preprocessing
from ...imagery.readers.base import Need
from ...imagery.view import View, resolve
from ...options import DecisionOptions, RunOptions
from ...progress import log
from ...storage.locations import Location
from ..config import MapConfig
from ..tiles.grid import Grid, TileRow
from ..tiles.rows import classify_rows
from ..tiles.tiling import lay_grid, survey

_TILES_A_TASK = 512
_TASKS_A_THREAD = 3
_PATIENCE_SECONDS = 30


@dataclass(frozen=True)
class WorkerModel:
    """What a worker needs to open its own classifier."""

    bundle: Path
    identity: str
    running: RunOptions
    decisions: DecisionOptions

    @classmethod
    def of(cls, bundle: Bundle, running: RunOptions, decisions: DecisionOptions) -> "WorkerModel":
        # The worker's own threads fill its cores, a task on each.
        running = replace(running, threads=running.threads or 1)
        return cls(
            bundle=bundle.path, identity=bundle.identity, running=running, decisions=decisions
        )


@dataclass(frozen=True, kw_only=True)
class _Task:
    """Some rows of a raster."""

    path: Location
    grid: Grid
    rows: range
    collar: float | None  # as in `View`; to look for it reads blocks from all over the raster


class Cluster:
    """It works ahead through `rasters`, so ask it for their rows in that order."""

    def __init__(
        self,
        client: Any,
        model: WorkerModel,
        preprocessing: Preprocessing,
        config: MapConfig,
        rasters: Sequence[Location],
    ) -> None:
        self._client = client
        self._model = model
        self._preprocessing = preprocessing
        self._config = config
        self._order = {path: index for index, path in enumerate(rasters)}
        self._tasks = self._plan(rasters)
        self._pending = deque[tuple[Location, Any]]()

    def classify(self, path: Location, _view: View, grid: Grid) -> Iterator[TileRow]:
        left = grid.rows.tiles
        while left > 0:
            self._submit()
            if not self._pending or self._order[self._pending[0][0]] > self._order[path]:
                raise ImageError("it changed while it was being mapped. Start again.")
            owner, future = self._pending.popleft()
            if owner == path:  # any other is what remains of a raster that has failed
                rows = _result(future)
                left -= len(rows)
                yield from rows

    def _submit(self) -> None:
        room = _TASKS_A_THREAD * max(sum(self._client.nthreads().values()), 1)
        while len(self._pending) < room and (task := next(self._tasks, None)):
            config = replace(self._config, area=None)  # the grid has it
            future = self._client.submit(_work, self._model, config, task, pure=False)
            self._pending.append((task.path, future))

    def _plan(self, rasters: Sequence[Location]) -> Iterator[_Task]:
        reading = resolve(self._config.reading, self._preprocessing)
        for path in rasters:
            try:
                with open_image(path, reading, need=Need.WINDOWS) as view:
                    grid = lay_grid(view.reader, self._config, self._preprocessing)
                    survey(view, grid)
            except RsedgeError:  # it is reported when its turn comes
                continue
            rows = range(grid.rows.tiles)
            step = max(_TILES_A_TASK // grid.columns.tiles, 1)
            for first in rows[::step]:
                part = rows[first : first + step]
                yield _Task(path=path, grid=grid.for_rows(part), rows=part, collar=view.collar)


@contextmanager
def connect(address: str) -> Iterator[Any]:
    if re.search(r"[@?#]", address):  # Dask would log it, and look it up as a host's name
        raise RsedgeError(
            "`scheduler` has a password or a token in it, which Dask doesn't take. Give the "
            "address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
        )
    try:
        client = distributed.Client(address, timeout=_PATIENCE_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RsedgeError(
            f"No Dask scheduler answers at {address} ({first_line(error)}). "
            "Start one with `dask scheduler`, and give the address that it prints."
        ) from error
    with client:
        if not client.nthreads():
            log.warning("Waiting for a worker. Start one with: dask worker %s", address)
        yield client


def _result(future: Any) -> list[TileRow]:
    try:
        outcome: list[TileRow] | RsedgeError = future.result()
    except distributed.KilledWorker as error:
        raise ImageError("each worker that took it on died. Give them more memory.") from error
    except Exception as error:  # the cluster's own, or a worker's that lacks rsedge
        raise RsedgeError(
            f"The cluster failed ({type(error).__name__}: {first_line(error)}). See that the "
            "scheduler is up and that it and the workers have rsedge, then start again."
        ) from error
    if isinstance(outcome, RsedgeError):
        raise outcome
    return outcome


_loading = Lock()


@lru_cache(maxsize=2)
def _load(model: WorkerModel) -> Classifier:
    bundle = Bundle.open(model.bundle)
    if bundle.identity != model.identity:
        raise BundleError(f"A worker has another bundle at {model.bundle}. Give it the same one.")
    distributed.worker.logger.info("rsedge is loading %s", model.bundle)
    return open_classifier(bundle, model.running, model.decisions)


def _work(model: WorkerModel, config: MapConfig, task: _Task) -> list[TileRow] | RsedgeError:
    try:
        with _loading:
            classifier = _load(model)
        reading = resolve(config.reading, classifier.preprocessing)
        with open_image(task.path, reading, Need.WINDOWS) as view:
            view.collar = task.collar
            return list(classify_rows(classifier, view, task.grid, task.rows, config))
    except RsedgeError as error:  # raised, it would lose its type: its cause can't be pickled
        return type(error)(*error.args)
