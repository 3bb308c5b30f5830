"""`rsedge chips`."""

from pathlib import Path
from typing import Any

import click

from rsedge.cli import options
from rsedge.cli.flags import TitledCommand
from rsedge.cli.printing import table
from rsedge.datasets.chipping.folders import DEFAULT_MIN_COVER, chips, reasons
from rsedge_runtime.errors import join_names
from rsedge_runtime.progress import log


@click.command("chips", cls=TitledCommand)
@click.argument(
    "rasters", metavar="RASTER...", type=click.Path(readable=False), nargs=-1, required=True
)
@click.option(
    "--labels", type=options.PATH, required=True, metavar="FILE", help="Polygons or points."
)
@click.option("--field", required=True, metavar="NAME", help="The field that holds the class.")
@click.option(
    "--layer",
    multiple=True,
    metavar="NAME",
    help="A layer of the labels. Repeat it to join several.",
)
@click.option("-o", "--output", type=options.PATH, required=True, metavar="DIR", help="New folder.")
@click.option("--tile", type=options.POSITIVE, metavar="PX", help="[default: to suit the labels]")
@options.tile_meters
@click.option("--stride", type=options.POSITIVE, metavar="PX", help="[default: the tile]")
@click.option(
    "--min-cover",
    type=click.FloatRange(0, 1, min_open=True),
    default=DEFAULT_MIN_COVER,
    show_default=True,
    metavar="SHARE",
    help="How much of a chip its polygons must cover.",
)
@click.option("--background", metavar="NAME", help="A class for the tiles that touch no label.")
@options.reading
@options.stack
@options.overwrite
def command(rasters: tuple[str, ...], output: Path, **settings: Any) -> None:
    """Cut rasters into class folders of chips, by labelled polygons or points.

    The labels are a GeoPackage, a Shapefile, GeoJSON, KML, a File Geodatabase or a zip of such
    files, in any coordinate system.

    \b
    Example:
      rsedge chips ortho.tif --labels fields.gpkg --field crop -o chips --tile-meters 10
    """
    result = chips(rasters, output, **settings)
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
