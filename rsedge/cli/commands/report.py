"""`rsedge report`."""

from pathlib import Path

import click

from rsedge.cli import options
from rsedge.cli.flags import TitledCommand
from rsedge.runs import RUN
from rsedge_runtime.bundle import BUNDLE
from rsedge_runtime.extras import require
from rsedge_runtime.storage.outputs.files import is_stream, new_file
from rsedge_runtime.storage.outputs.naming import require_format


@click.command("report", cls=TitledCommand)
@click.argument("results", metavar="RESULT...", type=options.PATH, nargs=-1, required=True)
@click.option(
    "-o",
    "--output",
    type=options.FILE,
    default="report.html",
    show_default=True,
    metavar="FILE",
    help="The page to write.",
)
@click.option(
    "--thumbnails/--no-thumbnails",
    default=True,
    show_default=True,
    help="Show the images that the model got wrong.",
)
@options.overwrite
def command(results: tuple[Path, ...], output: Path, thumbnails: bool, overwrite: bool) -> None:
    """Make one self-contained HTML page of results, from any number of devices.

    Each RESULT is a run, a bundle, or the JSON of `benchmark` or `evaluate`.

    \b
    Example:
      rsedge report run bundle desktop.json jetson.json -o report.html
    """
    require("A report", "plots")
    from rsedge.report.page import render
    from rsedge.report.results import read_results

    require_format(output, ("html", "htm"), "a report is an HTML page")
    inside = [file for path in results for kind in (RUN, BUNDLE) for file in kind.own_files(path)]
    with new_file(output, overwrite, [*results, *inside]) as staging:
        page = render(read_results(list(dict.fromkeys(results))), thumbnails)
        staging.write_text(page, encoding="utf-8", errors="replace")
    if not is_stream(output):
        click.echo(f"Wrote {output}")
