"""`rsedge chips`."""

from pathlib import Path

import click

from rsedge.cli import options
from rsedge.cli.flags import PATH, TitledCommand, flags
from rsedge.cli.output import table
from rsedge.datasets.chip_options import ChipOptions
from rsedge.datasets.chipping.folders import cut_chips, reasons
from rsedge_runtime.errors import join_names
from rsedge_runtime.options import ValueOptions
from rsedge_runtime.progress import log


@click.command("chips", cls=TitledCommand)
@click.argument(
    "rasters", metavar="RASTER...", type=click.Path(readable=False), nargs=-1, required=True
)
@click.option(
    "--labels", type=PATH, required=True, metavar="FILE", help="The labelled polygons or points."
)
@click.option("--field", required=True, metavar="NAME", help="The field that holds the class.")
@click.option(
    "-o", "--output", type=PATH, required=True, metavar="DIR", help="The folder to write."
)
@options.overwrite
@flags(ChipOptions, "cutting", settings={"layer": {"multiple": True}})
@flags(ValueOptions, "values")
def command(
    rasters: tuple[str, ...],
    labels: Path,
    field: str,
    output: Path,
    overwrite: bool,
    cutting: ChipOptions,
    values: ValueOptions,
) -> None:
    """Cut rasters into class folders of chips, by labelled polygons or points.

    The labels are a GeoPackage, a Shapefile, GeoJSON, KML, a File Geodatabase or a zip of such
    files, in any coordinate system. --layer may be repeated.

    \b
    Example:
      rsedge chips ortho.tif --labels fields.gpkg --field crop -o chips --tile-meters 10
    """
    result = cut_chips(
        rasters,
        output,
        labels=labels,
        field=field,
        options=cutting,
        values=values,
        overwrite=overwrite,
    )
    click.echo(table(("class", "chips"), result.classes.items()))
    for title, counts in (
        ("Chips left out", result.left_out),
        ("Labels unused", result.unused_labels),
    ):
        if counts:
            click.echo(f"{title}: {reasons(counts)}.")
    if empty := [name for name, count in result.classes.items() if not count]:
        log.warning(
            "%s has no chip. Try a smaller `tile`, or a lower `min_cover`.", join_names(empty)
        )
    if sum(map(bool, result.classes.values())) < 2:
        log.warning("Training needs two classes. For all else as one, add `background=NAME`.")
    click.echo(f"Wrote {output}")
