"""`rsedge patch`."""

from pathlib import Path

import click

from rsedge.cli import options
from rsedge.cli.flags import TitledCommand
from rsedge_runtime.adaptation.patching import patch


@click.command("patch", cls=TitledCommand)
@click.argument("bundle", type=options.PATH)
@click.argument("file", type=options.PATH)
@click.option(
    "-o", "--output", type=options.PATH, required=True, metavar="NEW", help="The bundle to write."
)
@options.overwrite
def command(bundle: Path, file: Path, output: Path, overwrite: bool) -> None:
    """Write a new bundle with a patch applied. No engine is built again.

    A patch that is damaged, cut short or meant for another bundle changes nothing.

    \b
    Example:
      rsedge patch bundle update.patch -o bundle-2
    """
    manifest = patch(bundle, file, output, overwrite=overwrite)
    click.echo(
        f"Wrote {output}, with {len(manifest.classes)} classes. {bundle} is as it was, for the way "
        "back."
    )
