"""`rsedge download`."""

from pathlib import Path

import click

from rsedge.cli import options
from rsedge.cli.flags import TitledCommand


@click.command("download", cls=TitledCommand)
@click.argument("name", type=click.Choice(["ucmerced", "resisc45", "eurosat"]))
@click.option(
    "-o",
    "--output",
    type=options.PATH,
    default=".",
    show_default=True,
    metavar="DIR",
    help="The folder for the zip.",
)
@click.option("--mirror", metavar="URL", help="A folder on another server that has the same zip.")
@options.overwrite
def command(name: str, output: Path, mirror: str | None, overwrite: bool) -> None:
    """Download a public dataset, and verify its checksum. The zip works as DATA as it is.

    \b
    Example:
      rsedge download ucmerced -o data
    """
    from rsedge.datasets.downloads import DOWNLOADS, download

    path = download(DOWNLOADS[name], output, mirror, overwrite)
    click.echo(f"{path} is {DOWNLOADS[name].credit}. Next: rsedge train {path} -o run")
