"""`rsedge map-flight`."""

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import click

from rsedge.cli import options
from rsedge.cli.flags import TitledCommand, flags
from rsedge.cli.following import followed_path
from rsedge.cli.messages import complain, in_flags
from rsedge.cli.output import as_document, table
from rsedge.cli.signals import finishing_on_signals
from rsedge.report.tables import percent
from rsedge_runtime import RsedgeError
from rsedge_runtime.classifier import open_classifier
from rsedge_runtime.flight.live.options import LiveOptions
from rsedge_runtime.flight.live.source import LiveSource
from rsedge_runtime.flight.options import CameraOptions
from rsedge_runtime.imagery.fonts import one_line
from rsedge_runtime.mapping.flights import map_files, map_live, require_extras
from rsedge_runtime.mapping.flights.flight_map import FlightMap, PlacedPicture
from rsedge_runtime.mapping.flights.options import FlightOptions
from rsedge_runtime.mapping.scene_map import area_text
from rsedge_runtime.options import DecisionOptions, ReadOptions, RunOptions
from rsedge_runtime.progress import log
from rsedge_runtime.watching import WatchedFolder

_STATUSES = {
    "adjusted": "adjusted",
    "tags": "placed by their tags alone",
    "left out": "left out",
    "failed": "failed",
}


@dataclass(frozen=True)
class _Summary:
    output: str
    areas: dict[str, float]
    area_unit: str
    counts: dict[str, int]
    tie_error: float | None
    pictures: tuple[dict[str, object], ...]


@click.command("map-flight", cls=TitledCommand)
@click.argument("bundle", type=options.PATH)
@click.argument(
    "sources",
    metavar="PHOTOS_OR_VIDEO...",
    type=click.Path(readable=False, allow_dash=True),
    nargs=-1,
    required=True,
)
@click.option(
    "-o",
    "--output",
    type=options.FILE,
    required=True,
    metavar="MAP",
    help="A .tif, .gpkg, .geojson, .csv or .png file.",
)
@click.option(
    "--footprints",
    type=options.FILE,
    metavar="FILE",
    help="Also write where each picture lies, as GeoJSON.",
)
@options.watch
@options.as_json
@options.overwrite
@flags(FlightOptions, "mapping")
@flags(CameraOptions, "camera")
@flags(LiveOptions, "live")
@options.decision_flags(only=["unknown_rate"])
@flags(ReadOptions, "reading")
@options.run_flags()
def command(
    bundle: Path,
    sources: tuple[str, ...],
    output: Path,
    footprints: Path | None,
    watch: bool,
    as_json: bool,
    overwrite: bool,
    mapping: FlightOptions,
    camera: CameraOptions,
    live: LiveOptions,
    decisions: DecisionOptions,
    reading: ReadOptions,
    running: RunOptions,
) -> None:
    """Make one map from a drone's photos or videos, with no orthomosaic.

    Each picture is cut into tiles of the model's ground size, and overlapping views vote on each
    cell. The tags place the pictures, and are corrected by matching neighbours with each other.

    From a stream, as `predict` takes it, or with --watch, the map is written again every few
    seconds, until Ctrl-C or --duration.

    \b
    Example:
      rsedge map-flight bundle DCIM/ -o map.tif --footprints footprints.geojson
      rsedge map-flight bundle flight.mp4 -o map.gpkg --tile-meters 20 --dem terrain.tif
      rsedge map-flight bundle udp://127.0.0.1:5600 -o map.tif
    """
    if decisions.unknown_rate is not None and not mapping.unknown:
        raise click.UsageError("--unknown-rate is for --unknown. Add that.")
    require_extras(mapping)
    followed: LiveSource | WatchedFolder | None = None
    if (path := followed_path(sources, watch, live)) is not None and watch:
        followed = WatchedFolder(path, duration=live.duration)
    elif path is not None:
        followed = LiveSource(path, **live.keywords())
    settings = output, footprints, overwrite, mapping, camera
    with open_classifier(bundle, running, decisions, reading) as classifier, ExitStack() as run:

        def on_start(stop: Callable[[], None]) -> None:
            run.enter_context(finishing_on_signals(stop))

        if followed is None:
            result = map_files(classifier, sources, *settings)
        else:
            result = map_live(classifier, followed, *settings, on_start)
        _report(result, output, as_json)


def _report(result: FlightMap, output: Path, as_json: bool) -> None:
    failed = [each for each in result.pictures if each.status == "failed"]
    for picture in failed:
        complain(f"{picture.name}: {picture.reason}")
    counts = Counter[str](each.status for each in result.pictures)
    log.info("%s", _placing_text(counts, result.tie_error))
    log.info("Wrote %s", output)
    if as_json:
        summary = _Summary(
            output=str(output),
            areas=result.areas,
            area_unit=result.area_unit,
            counts={status: counts[status] for status in _STATUSES},
            tie_error=result.tie_error,
            pictures=tuple(map(_entry, result.pictures)),
        )
        click.echo(as_document(summary))
    else:
        click.echo(_area_table(result))
    if failed:
        raise RsedgeError(f"The map lacks {len(failed)} of the files; see above.")


def _placing_text(counts: Counter[str], tie_error: float | None) -> str:
    parts = [f"{counts[status]} {words}" for status, words in _STATUSES.items() if counts[status]]
    text = f"Pictures: {', '.join(parts)}."
    if tie_error is not None:
        text += f" Two of them put one point {tie_error:.2f} m apart (the median)."
    return text


def _entry(picture: PlacedPicture) -> dict[str, object]:
    corners = picture.footprint and [(x.longitude, x.latitude) for x in picture.footprint]
    reason = picture.reason and in_flags(picture.reason)
    return vars(picture) | {"footprint": corners, "reason": reason}


def _area_table(result: FlightMap) -> str:
    whole = sum(result.areas.values())
    rows = [
        (one_line(name), area_text(area, result.area_unit), percent(area / whole))
        for name, area in sorted(result.areas.items(), key=lambda item: -item[1])
        if area
    ]
    return table(("class", "area", "share"), rows)
