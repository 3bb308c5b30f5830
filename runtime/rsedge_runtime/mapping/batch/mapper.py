"""Mapping with a bundle that is opened for the purpose, here or on a cluster."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from ...bundle import BUNDLE, Bundle
from ...classifier import open_classifier
from ...errors import ImageError, RsedgeError
from ...imagery.failures import lightened
from ...options import DecisionOptions, RunOptions
from ...progress import log
from ...storage.locations import Location
from ...storage.outputs.staging import refuse_inputs
from ..config import MapConfig
from ..provenance import provenance_of
from ..scene_map import Mapped, SceneMap
from ..single import Classify, classify_here, make_map
from ..tiles.area import OutsideAreaError
from ..writers import Writer, new_map, writer_for
from .archive import Job, name_of, remove_litter
from .origins import raster_files
from .planning import plan


@dataclass(frozen=True)
class Mapper:
    bundle: Bundle
    config: MapConfig
    running: RunOptions
    decisions: DecisionOptions
    scheduler: str | None
    overwrite: bool

    def to_file(self, raster: Location, output: Path) -> Mapped:
        inputs = inputs_of([raster], self.bundle, self.config)
        remove_litter(output)
        with (
            new_map(output, self._classes, self.overwrite, inputs) as staging,
            self._open([raster]) as classify,
        ):
            result = self._make(raster, classify, staging)
        return Mapped(name_of(raster), output, result.areas, result.area_unit)

    def to_folder(
        self, sources: Sequence[Location], folder: Path, form: str, stack: bool = False
    ) -> Iterator[Mapped]:
        """With `stack`, each folder that holds rasters is one scene."""
        writer_for(form)
        recipe = self._recipe()
        bands = self.bundle.manifest.preprocessing.bands
        takes_grey = bands.total == 1 if bands else self.config.reading.bands is not None
        done: dict[Job, Mapped | None] = {}
        for each in plan(sources, folder, form, stack, takes_grey):
            job = Job(each.raster, each.output, recipe)
            done[job] = _failed(job, each.refusal) if each.refusal else job.finished()
        if not (waiting := [job for job in done if not done[job]]):
            yield from filter(None, done.values())
            return
        inputs = inputs_of([job.raster for job in done], self.bundle, self.config)
        refuse_inputs([job.output for job in waiting], inputs)
        outside = 0
        with self._open([job.raster for job in waiting]) as classify:
            for job, outcome in done.items():
                try:
                    yield outcome or self._run(job, classify)
                except OutsideAreaError:
                    log.info("Skipping %s, which lies outside the area.", job.raster)
                    outside += 1
        if outside == len(done):
            raise RsedgeError("No raster lies in the `area`. Check the coordinate system of each.")

    def _recipe(self) -> str:
        """What decides a map, but for its raster. Stored records hold a digest of this text."""
        deciding = {
            "precision": self.running.precision,
            "budget": self.running.budget,
            "deadline_ms": self.running.deadline_ms,
        }
        if self.config.options.unknown:
            deciding["unknown_rate"] = self.decisions.unknown_rate
        return f"{self.bundle.identity} {self.config.identity} {deciding}"

    def _run(self, job: Job, classify: Classify) -> Mapped:
        try:
            job.require_room(self.overwrite)
            with new_map(job.output, self._classes, self.overwrite) as staging:
                result = self._make(job.raster, classify, staging)
                return job.record(staging[0], result.areas, result.area_unit)
        except OutsideAreaError:
            raise
        except ImageError as error:
            return _failed(job, lightened(error))

    def _make(self, raster: Location, classify: Classify, output: tuple[Path, Writer]) -> SceneMap:
        model = self.bundle.manifest.preprocessing
        provenance = provenance_of(self.bundle)
        return make_map(raster, self._classes, model, self.config, classify, output, provenance)

    @property
    def _classes(self) -> tuple[str, ...]:
        return self.config.classes(self.bundle.manifest)

    @contextmanager
    def _open(self, rasters: Sequence[Location]) -> Iterator[Classify]:
        if self.scheduler:
            from .cluster import Cluster, WorkerModel, connect

            with connect(self.scheduler) as client:
                model = WorkerModel.of(self.bundle, self.running, self.decisions)
                preprocessing = self.bundle.manifest.preprocessing
                yield Cluster(client, model, preprocessing, self.config, rasters).classify
        else:
            with open_classifier(self.bundle, self.running, self.decisions) as classifier:
                yield classify_here(classifier, self.config)


def inputs_of(rasters: Sequence[Location], bundle: Bundle, config: MapConfig) -> Iterator[Path]:
    area = [config.area.path] if config.area else []
    return chain(raster_files(rasters), BUNDLE.own_files(bundle.path), area)


def _failed(job: Job, error: ImageError) -> Mapped:
    return Mapped(name_of(job.raster), job.output, areas={}, area_unit="px", error=error)
