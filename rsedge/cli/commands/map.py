"""`rsedge map`."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import click

from rsedge.cli import options
from rsedge.cli.flags import TitledCommand, flags
from rsedge.cli.messages import complain, in_flags
from rsedge.cli.output import as_document, table
from rsedge.report.tables import percent
from rsedge_runtime import RsedgeError, arguments
from rsedge_runtime.bundle import Bundle
from rsedge_runtime.imagery.finding import is_product
from rsedge_runtime.imagery.fonts import one_line
from rsedge_runtime.mapping import scenes_of
from rsedge_runtime.mapping.config import MapConfig
from rsedge_runtime.mapping.options import MapOptions
from rsedge_runtime.mapping.scene_map import Mapped, area_text
from rsedge_runtime.options import DecisionOptions, ReadOptions, RunOptions
from rsedge_runtime.progress import log
from rsedge_runtime.storage.files import is_container
from rsedge_runtime.storage.locations import Location
from rsedge_runtime.storage.outputs.naming import named_format, names_a_folder

_FORMATS = ("tif", "gpkg", "geojson", "csv", "png")
_LAYER = {
    "multiple": True,
    "type": click.STRING,
    "help": "The layer of --area to take, if more than one has polygons. May be repeated.",
}


@dataclass(frozen=True)
class _Maps:
    maps: tuple[dict[str, object], ...]


@click.command("map", cls=TitledCommand)
@click.argument("bundle", type=options.PATH)
@click.argument(
    "rasters", metavar="RASTER...", type=click.Path(readable=False), nargs=-1, required=True
)
@click.option(
    "-o",
    "--output",
    type=click.Path(readable=False),  # as it was typed, with any slash at its end
    required=True,
    metavar="OUT",
    help="A .tif, .gpkg, .geojson, .csv or .png file; or a folder, for any number of rasters.",
)
@click.option(
    "--format",
    "form",
    type=click.Choice(_FORMATS),
    help="The format of the maps in a folder.  [default: tif]",
)
@options.stack
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
@options.as_json
@options.overwrite
@flags(MapOptions, "tiling", settings={"layer": _LAYER})
@options.decision_flags(only=["unknown_rate"])
@flags(ReadOptions, "reading")
@options.run_flags()
def command(
    bundle: Path,
    rasters: tuple[str, ...],
    output: str,
    as_json: bool,
    form: str | None,
    scheduler: str | None,
    overwrite: bool,
    stack: bool,
    tiling: MapOptions,
    decisions: DecisionOptions,
    reading: ReadOptions,
    running: RunOptions,
) -> None:
    """Classify rasters of any size, tile by tile, and print the area of each class.

    RASTER is a file, a satellite's product, a folder or archive of those, or the address of a
    cloud-optimised GeoTIFF.
    With a folder as output, it resumes an earlier run, and a bad raster doesn't stop the others.

    \b
    Example:
      rsedge map bundle ortho.tif -o map.tif --tile-meters 75
      rsedge map bundle S2A_MSIL2A.zip -o map.gpkg --range 0,0.3
      rsedge map bundle archive/ -o maps --bands 4,3,2 --range 0,3000
      rsedge map bundle B04.jp2 B03.jp2 B02.jp2 --stack --range 0,3000 -o map.gpkg
    """
    if decisions.unknown_rate is not None and not tiling.unknown:
        raise click.UsageError("--unknown-rate is for --unknown. Add that.")
    config = MapConfig.load(tiling, reading, on_cluster=bool(scheduler))
    from rsedge_runtime.mapping.batch.mapper import Mapper

    target = arguments.path("output", output)
    sources = scenes_of(rasters, stack)
    needs_folder = _are_several(sources, stack, target) or bool(form)
    is_one_file = not names_a_folder(output) and _is_file_name(target, needs_folder)
    mapper = Mapper(
        bundle=Bundle.open(bundle),
        config=config,
        running=running,
        decisions=decisions,
        scheduler=scheduler,
        overwrite=overwrite,
    )
    maps: Iterable[Mapped]
    if is_one_file:
        maps = [mapper.to_file(sources[0], target)]
    else:
        maps = mapper.to_folder(sources, target, form or "tif", stack)

    outcomes = []
    for each in maps:
        if each.error:
            complain(each.error)
        else:
            log.info("%s %s", "Kept" if each.already_done else "Wrote", each.output)
        outcomes.append(each)
    if as_json:
        click.echo(as_document(_Maps(tuple(map(_entry, outcomes)))))
    else:
        _print_areas(outcomes)
    if failures := sum(each.error is not None for each in outcomes):
        raise RsedgeError(f"{failures} of {len(outcomes)} rasters could not be mapped; see above.")


def _are_several(sources: Sequence[Location], stack: bool, target: Path) -> bool:
    if len(sources) > 1:
        return True
    source = sources[0]
    if not isinstance(source, Path) or not is_container(source):
        return False
    return not (named_format(target) and (stack or is_product(source)))


def _is_file_name(output: Path, needs_folder: bool) -> bool:
    if output.is_dir():
        return False
    if needs_folder and named_format(output):
        raise click.UsageError(
            "For several rasters, or with --format, give -o a folder. For a folder of one scene's "
            "bands, add --stack."
        )
    return bool(output.suffix) and not needs_folder


def _entry(each: Mapped) -> dict[str, object]:
    paths = {"raster": str(each.raster), "output": str(each.output)}
    return vars(each) | paths | {"error": each.error and in_flags(each.error)}


def _print_areas(outcomes: list[Mapped]) -> None:
    totals: dict[str, Counter[str]] = defaultdict(Counter)
    for each in outcomes:
        if each.error is None:
            totals[each.area_unit].update(each.areas)
    for unit, areas in totals.items():
        whole = sum(areas.values())
        rows = [
            (one_line(name), area_text(x, unit), percent(x / whole))
            for name, x in areas.most_common()
            if x
        ]
        click.echo(table(("class", "area", "share"), rows) if rows else "There is no data to map.")
