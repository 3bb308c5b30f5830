"""`rsedge predict`."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import IO

import click

from rsedge.cli import options
from rsedge.cli.commands.predict_formats import FORMATS, Record, choose_format
from rsedge.cli.commands.predict_rows import Rows
from rsedge.cli.commands.predict_sources import Input, find_sources, suited_to
from rsedge.cli.flags import TitledCommand, flags
from rsedge.cli.following import followed_path
from rsedge_runtime import Classifier, RsedgeError, __version__
from rsedge_runtime.bundle import BUNDLE
from rsedge_runtime.classifier import open_classifier
from rsedge_runtime.extras import require
from rsedge_runtime.flight.live.options import LiveOptions
from rsedge_runtime.flight.options import CameraOptions
from rsedge_runtime.options import DecisionOptions, ReadOptions, RunOptions
from rsedge_runtime.progress import track
from rsedge_runtime.storage.outputs.files import is_stream, new_text

# A URL among them is one row's error, and doesn't stop the others.
_SOURCE = click.Path(readable=False, allow_dash=True)
_KEPT = Path("kept")


@click.command("predict", cls=TitledCommand)
@click.argument("bundle", type=options.PATH)
@click.argument("paths", metavar="PATH...", type=_SOURCE, nargs=-1, required=True)
@click.option(
    "--format",
    "form",
    type=click.Choice(list(FORMATS)),
    help="The format of the results.  [default: by the output's extension, or a table; jsonl for "
    "live input]",
)
@click.option(
    "-o",
    "--output",
    type=options.FILE,
    metavar="FILE",
    help="The file to write the results to.  [default: stdout]",
)
@click.option(
    "--batch-size",
    type=options.POSITIVE,
    metavar="N",
    help="The most images in a batch.  [default: the fastest]",
)
@click.option(
    "--every",
    type=click.FloatRange(0, min_open=True),
    metavar="SECONDS",
    help="Classify one frame of a video or stream every SECONDS.  [default: every frame]",
)
@click.option(
    "--tiles",
    is_flag=True,
    help="Give a row for each tile of a drone's photo or frame, or of a georeferenced raster.",
)
@click.option(
    "--tile-meters",
    type=click.FloatRange(0, min_open=True),
    metavar="M",
    help="With --tiles, a tile's side on the ground.  [default: that of the model's scenes]",
)
@options.watch
@click.option(
    "--keep-dir",
    type=options.PATH,
    metavar="DIR",
    help=f"With --keep, the folder for a stream's kept frames.  [default: {_KEPT}]",
)
@options.stack
@options.overwrite
@options.decision_flags()
@flags(ReadOptions, "reading")
@flags(CameraOptions, "camera")
@flags(LiveOptions, "live")
@options.run_flags()
def command(
    bundle: Path,
    paths: tuple[str, ...],
    form: str | None,
    output: Path | None,
    batch_size: int | None,
    every: float | None,
    tiles: bool,
    tile_meters: float | None,
    watch: bool,
    keep_dir: Path | None,
    stack: bool,
    overwrite: bool,
    decisions: DecisionOptions,
    reading: ReadOptions,
    camera: CameraOptions,
    live: LiveOptions,
    running: RunOptions,
) -> None:
    """Classify images. Each PATH is an image, a video, or a folder or archive of them.

    An unreadable image is reported, the others are still classified, and the exit status is 1.
    If a run with -o is stopped, its finished rows are kept, and the same command resumes it.

    PATH may also be one stream: an rtsp://, udp:// or srt:// address, an SDP file, a named pipe or
    - for standard input. The model then gets its newest frame, until Ctrl-C or --duration.

    \b
    Example:
      rsedge predict bundle photos/ -o labels.csv
      rsedge predict bundle photos/ --keep harbor,airplane --max-miss 0.02
      rsedge predict bundle flight.mp4 --every 1 -o flight.geojson
      rsedge predict bundle DCIM/ --tiles -o tiles.geojson
      rsedge predict bundle B04.tif B03.tif B02.tif --stack --range 0,3000
      rsedge predict bundle rtsp://camera/video --mavlink udp:127.0.0.1:14550
      rsedge predict bundle incoming/ --watch -o labels.jsonl
    """
    if tile_meters is not None and not tiles:
        raise click.UsageError("--tile-meters is the size of tiles. Add --tiles.")
    followed = followed_path(paths, watch, live)
    if keep_dir is not None and (followed is None or watch or not decisions.keep):
        raise click.UsageError("--keep-dir is for a stream's frames, with --keep.")
    if followed is not None:
        from rsedge.cli.commands.predict_live import LiveRun, predict_stream, predict_watched
        from rsedge_runtime.flight.live.source import LiveSource

        if stack:
            raise click.UsageError("--stack is not for live input. Leave it out.")
        stream = None if watch else LiveSource(followed, every=every, **live.keywords())
        write = choose_format(form, output, "jsonl")
        with open_classifier(bundle, running, decisions, reading, camera=camera) as classifier:
            run = LiveRun(
                classifier=classifier,
                write=write,
                output=output,
                overwrite=overwrite,
                inputs=[Path(followed), *BUNDLE.own_files(bundle)],
                tiles=tiles,
                tile_meters=tile_meters,
            )
            if stream is not None:
                predict_stream(run, stream, keep_dir or _KEPT)
            else:
                predict_watched(
                    run,
                    Path(followed),
                    duration=live.duration,
                    every=every,
                    batch_size=batch_size,
                    settings=[decisions, reading, camera],
                )
        return
    sources = find_sources([Path(path) for path in paths], stack)
    videos = [source.paths[0] for source in sources if source.is_video]
    if videos:
        require("A video", "video")
    elif every is not None:
        raise click.UsageError("--every is for videos, and there is none among these paths.")
    if not videos and not tiles:
        running = replace(running, image_count=len(sources))
    write = choose_format(form, output)
    target = None if output is None or is_stream(output) else output
    is_replacing = target is not None and target.exists()
    with (
        ExitStack() as until_written,
        _opened(output, overwrite, sources, bundle) as file,
        open_classifier(
            bundle, running, decisions, reading, stack=stack, camera=camera
        ) as classifier,
    ):
        sources = suited_to(classifier, sources)
        columns = _columns(classifier, sources, tiles)
        journal = None
        if target is not None:
            from rsedge_runtime.storage.outputs.journal import journal_for

            settings = [columns, every, tile_meters, stack, decisions, reading, camera]
            recipe = _recipe(classifier, running, settings)
            journal = until_written.enter_context(journal_for(target, recipe))
        rows = Rows(
            classifier,
            columns,
            batch_size=batch_size,
            every=every,
            tiles=tiles,
            tile_meters=tile_meters,
            journal=journal,
        )
        records: Iterable[Record] = rows.of(sources)
        if not file.isatty():
            records = track(records, "Classifying", None if videos or tiles else len(sources))
        if target is None:
            records = _flushing(records, file)
        write(file, columns, max(map(len, classifier.classes)), records)
        file.flush()
        if is_replacing and rows.failures == len(sources):
            raise RsedgeError(f"No image could be read, so {output} is left as it was; see above.")
    if rows.failures:
        noun = "files" if videos else "images"
        raise RsedgeError(f"{rows.failures} of {len(sources)} {noun} could not be read; see above.")


def _opened(
    output: Path | None, overwrite: bool, sources: Sequence[Input], bundle: Path
) -> AbstractContextManager[IO[str]]:
    if output is None:
        return click.open_file("-", "w", "utf-8", "surrogateescape")

    files = (file for source in sources for file in source.files())
    return new_text(output, overwrite, chain(files, BUNDLE.own_files(bundle)))


def _columns(classifier: Classifier, sources: Sequence[Input], tiles: bool) -> list[str]:
    """A table's header comes first, so the sources are searched for a position beforehand."""
    from rsedge_runtime.inference.prediction import KEYS, PLACE_KEYS

    keys = set(classifier.postprocessor.columns)
    if tiles:
        keys.add("window")
    if any(source.is_video for source in sources):
        keys.add("time")
    if tiles or any(_has_place(classifier, source) for source in sources):
        keys.update(PLACE_KEYS)
    return [key for key in KEYS if key in keys]


def _has_place(classifier: Classifier, source: Input) -> bool:
    if not source.is_video:
        return classifier.postprocessor.locator.has_place(source.image)
    from rsedge_runtime.flight.telemetry.track import has_telemetry

    return has_telemetry(source.paths[0])


def _recipe(classifier: Classifier, running: RunOptions, settings: Sequence[object]) -> str:
    """All that decides a row, but for its source."""
    chosen = replace(
        running, backend=classifier.backend, precision=classifier.precision, threads=None
    )
    return ascii([__version__, classifier.session.bundle.identity, chosen, settings])


def _flushing(records: Iterable[Record], file: IO[str]) -> Iterator[Record]:
    """A program at the other end of a pipe gets each result at once."""
    for row in records:
        yield row
        file.flush()
