"""`rsedge predict` on a stream, or on a folder that it watches."""

import hashlib
import os
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import IO, TYPE_CHECKING

import click

from rsedge.cli.commands.predict_formats import Format, Record, record
from rsedge.cli.commands.predict_rows import Rows
from rsedge.cli.commands.predict_sources import Input, suited_to
from rsedge.cli.messages import complain
from rsedge.cli.signals import finishing_on_signals
from rsedge_runtime import Classifier, ImageError, RsedgeError
from rsedge_runtime.flight.live.source import LiveSource
from rsedge_runtime.inference.live.keeping import KeptFrames
from rsedge_runtime.inference.live.prediction import LIVE_KEYS, LivePrediction
from rsedge_runtime.inference.prediction import KEYS, PLACE_KEYS
from rsedge_runtime.inference.streams.live import LiveStream
from rsedge_runtime.progress import log
from rsedge_runtime.storage.outputs.files import is_stream, new_file, new_text
from rsedge_runtime.storage.outputs.journal import Journal, lasting_journal
from rsedge_runtime.video.files import is_video
from rsedge_runtime.watching import WatchedFolder

if TYPE_CHECKING:
    from rsedge_runtime.flight.live.arrivals import Arrival

_OUTPUT = "output"  # a key in a journal, which says that the output is the watch's own
_COMPLAINT_SECONDS = 30.0  # between two about a stream's frames


@dataclass(frozen=True, kw_only=True)
class LiveRun:
    """What a stream and a watched folder have in common."""

    classifier: Classifier
    write: Format
    output: Path | None
    overwrite: bool
    inputs: Sequence[Path]
    tiles: bool
    tile_meters: float | None

    def columns(self, *others: str) -> list[str]:
        """Nothing says beforehand whether there will be positions."""
        keys = {*self.classifier.postprocessor.columns, "time", *PLACE_KEYS, *others}
        if self.tiles:
            keys.add("window")
        return [key for key in (*KEYS, *LIVE_KEYS, "file") if key in keys]

    def deliver(self, columns: list[str], records: Iterator[Record], overwrite: bool) -> None:
        """A file takes its name with its first row, and then grows. Each row is flushed."""
        with ExitStack() as resources:
            file: IO[str]
            first = []
            if self.output is None:
                file = click.open_file("-", "w", "utf-8", "surrogateescape")
            elif is_stream(self.output):
                file = resources.enter_context(new_text(self.output, overwrite))
            else:
                with new_file(self.output, overwrite, self.inputs) as staging:
                    first = list(islice(records, 1))
                    file = staging.open("w", encoding="utf-8", errors="surrogateescape")
                    resources.enter_context(file)
            failures: list[Exception] = []
            rows = _flushing(chain(first, records), file, failures)
            self.write(file, columns, max(map(len, self.classifier.classes)), rows)
            file.flush()
        if failures:
            raise failures[0]


def _flushing(
    records: Iterator[Record], file: IO[str], failures: list[Exception]
) -> Iterator[Record]:
    """A failure is put by, so that a JSON file still gets its end."""
    try:
        for row in records:
            yield row
            file.flush()
    except (RsedgeError, OSError) as error:
        failures.append(error)


def predict_stream(run: LiveRun, source: LiveSource, keep_folder: Path) -> None:
    classifier = run.classifier
    kept = KeptFrames(keep_folder) if classifier.postprocessor.conformal else None
    columns = run.columns(*LIVE_KEYS, *(("dropped", "file") if kept else ()))
    live = classifier.predict_live(
        source, return_errors=True, tiles=run.tiles, tile_meters=run.tile_meters
    )
    rows = _StreamRows(live, str(source.name), columns, kept)
    with finishing_on_signals(live.close), live, closing(rows.records()) as records:
        run.deliver(columns, records, run.overwrite)
        log.info(
            "%d frames came, of which %d were dropped. %d more were damaged.",
            *(live.received, live.dropped, live.damaged),
        )
        if kept is not None:
            log.info("Kept %d frames in %s.", kept.count, keep_folder)
    if rows.failures:
        raise RsedgeError(f"{rows.failures} frames could not be classified; see above.")


@dataclass
class _StreamRows:
    live: LiveStream[LivePrediction | ImageError]
    name: str
    columns: list[str]
    kept: KeptFrames | None
    failures: int = 0
    complained_at: float | None = None

    def records(self) -> Generator[Record, None, None]:
        """A frame's file is there before its row."""
        with closing(self.live.by_frame()) as frames:
            for number, results, arrival in frames:
                file = None
                if self.kept is not None and any(result.keep for result in results):
                    file = self.kept.add(number, arrival)
                for result in results:
                    row = record(result, self.columns)
                    if isinstance(result, ImageError):
                        self._fail(result, number, arrival)
                        row |= {"time": arrival.time, "frame": number}
                    yield row if file is None else row | {"file": str(file)}
        if not self.live.received:
            raise RsedgeError(f"No sound frame came from {self.name}. Check its sender.")

    def _fail(self, error: ImageError, number: int, arrival: "Arrival") -> None:
        """If the very first frame fails, the command is wrong. A later one ends no flight."""
        if number == 0:
            raise error
        self.failures += 1
        if self.complained_at is None or arrival.at - self.complained_at > _COMPLAINT_SECONDS:
            self.complained_at = arrival.at
            complain(error)


def predict_watched(
    run: LiveRun,
    folder: Path,
    *,
    duration: float | None,
    every: float | None,
    batch_size: int | None,
    settings: Sequence[object],
) -> None:
    """The journal has every row, so a file is written anew from it and has none twice."""
    watched = WatchedFolder(folder, duration=duration)
    columns = run.columns()
    target = None if run.output is None or is_stream(run.output) else run.output
    identity = run.classifier.session.bundle.identity
    recipe = ascii([str(folder.resolve()), identity, columns, every, run.tile_meters, settings])
    state = _state_file(target, recipe)
    versions: dict[Path, object] = {}
    with lasting_journal(state, recipe) as journal, finishing_on_signals(watched.stop):
        if journal.rows:
            log.info("Leaving out the files that are in %s. Delete it to start afresh.", state)
        rows = Rows(
            run.classifier,
            columns,
            batch_size=batch_size,
            every=every,
            tiles=run.tiles,
            tile_meters=run.tile_meters,
            journal=journal,
            describe=lambda source: versions[source.paths[0]],
            repeats_earlier=target is not None,
        )
        with closing(_arriving(watched, rows, journal, versions)) as records:
            run.deliver(columns, records, run.overwrite or journal.is_finished(_OUTPUT))
    if rows.failures:
        raise RsedgeError(f"{rows.failures} files could not be read; see above.")


def _arriving(
    watched: WatchedFolder, rows: Rows, journal: Journal, versions: dict[Path, object]
) -> Generator[Record, None, None]:
    if rows.repeats_earlier:
        journal.add(_OUTPUT, 0, None, is_last=True)
        yield from journal.finished_rows()
    for batch in watched.batches(keep_photos=rows.classifier.preprocessor.options.takes_colours):
        versions.clear()
        versions.update(batch)
        new = [path for path in batch if not journal.is_finished(journal.key(batch[path]))]
        sources = [Input(paths=(path,), is_video=is_video(path)) for path in new]
        for row in rows.of(suited_to(rows.classifier, sources)):
            yield row
            if watched.is_over():
                return


def _state_file(target: Path | None, recipe: str) -> Path:
    """Beside the output. The watched folder may be read-only, or be mirrored elsewhere."""
    tag = hashlib.sha256(recipe.encode()).hexdigest()
    if target is not None:
        return target.with_name(f"{target.name}.{tag[:8]}.watch")
    home = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state"
    return Path(home, "rsedge", f"{tag[:16]}.watch")
