"""Many rasters, each mapped once however often the job is started."""

import glob
import hashlib
from dataclasses import dataclass
from pathlib import Path

from ...bundle.manifest import StoredFile
from ...errors import ImageError
from ...storage import records
from ...storage.files import holder_of
from ...storage.locations import Location, Stack
from ...storage.outputs.files import new_file
from ..scene_map import Mapped
from .origins import digest_of, file_status, sources_of

_FORMAT_VERSION = 1
_RECORDS = ".rsedge"


@dataclass(frozen=True)
class _Record:
    recipe: str
    output: StoredFile
    areas: dict[str, float]
    area_unit: str
    sources: str | None = None  # the digest of all its files; the first release had none


class Job:
    """One raster of an archive and its map, beside which a record says how it was made."""

    def __init__(self, raster: Location, output: Path, settings: str) -> None:
        self.raster = raster
        self.output = output
        self._name = name_of(raster)
        self._record = output.parent / _RECORDS / f"{output.name}.json"
        status = file_status(raster) if isinstance(raster, Path) else ()
        self._recipe = hashlib.sha256(f"{settings} {status}".encode()).hexdigest()
        self._sources = sources_of(raster)
        self._digest = digest_of(raster, self._sources)

    def finished(self) -> Mapped | None:
        """The earlier outcome, if that map is whole and of the same raster, model and options."""
        try:
            record = records.loads(_Record, self._record.read_bytes(), _FORMAT_VERSION)
            is_same = record.recipe == self._recipe and self._has_same_sources(record)
            if is_same and record.output == _checksum(self.output):
                return Mapped(
                    self._name, self.output, record.areas, record.area_unit, already_done=True
                )
        except (OSError, ValueError, records.NewerFormatError):
            pass
        return None

    def _has_same_sources(self, record: _Record) -> bool:
        if record.sources is not None:
            return record.sources == self._digest
        made = self._record.stat().st_mtime_ns
        others = (
            file_status(x) for x in self._sources if holder_of(x) != holder_of(Path(self._name))
        )
        return all(status and status[1] <= made for status in others)

    def require_room(self, overwrite: bool) -> None:
        if self.output.exists() and not overwrite:
            raise ImageError(
                f"{self.output} exists, but is not its map by this model and these options. "
                "Choose another folder, or add `overwrite=True`.",
                str(self.raster),
            )
        remove_litter(self.output)

    def record(self, staging: Path, areas: dict[str, float], unit: str) -> Mapped:
        """Before the map takes its place, so that no kill can leave a map without its record."""
        record = _Record(
            recipe=self._recipe,
            output=_checksum(staging),
            areas=areas,
            area_unit=unit,
            sources=self._digest,
        )
        with new_file(self._record, overwrite=True) as file:
            file.write_text(records.dumps(record, _FORMAT_VERSION), encoding="utf-8")
        return Mapped(self._name, self.output, areas, unit)


def remove_litter(output: Path) -> None:
    """Of a run that was killed."""
    for litter in output.parent.glob(f".{glob.escape(output.name)}.*.tmp"):
        litter.unlink(missing_ok=True)


def name_of(raster: Location) -> Path | str:
    first = raster.files[0] if isinstance(raster, Stack) else raster
    return first if isinstance(first, Path) else str(first)


def _checksum(path: Path) -> StoredFile:
    return StoredFile.of("map", path.read_bytes())
