"""`rsedge build`."""

from pathlib import Path
from typing import Any

import click

from rsedge.cli import options
from rsedge.cli.flags import TitledCommand
from rsedge.cli.printing import engine_table
from rsedge_runtime import build
from rsedge_runtime.backends.base import DEFAULT_MAX_BATCH


@click.command("build", cls=TitledCommand)
@click.argument("bundle", type=options.PATH)
@options.precisions
@click.option(
    "--max-batch",
    type=options.POSITIVE,
    metavar="N",
    help=f"Larger batches run in parts.  [default: {DEFAULT_MAX_BATCH}, or 1 on a DLA]",
)
@click.option(
    "--workspace-mb",
    type=options.POSITIVE,
    metavar="MB",
    help="The scratch memory that a layer may use.  [default: all of the GPU's]",
)
@options.device
@options.dla_core
@click.option("--overwrite", is_flag=True, help="Build again what is up to date, too.")
def command(bundle: Path, **settings: Any) -> None:
    """Build and check a bundle's TensorRT engines, on the device that will run them.

    \b
    Example:
      rsedge build bundle --precision fp16,int8 --max-batch 8
    """
    click.echo(engine_table(build(bundle, **settings)))
