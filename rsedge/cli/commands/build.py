"""`rsedge build`."""

from pathlib import Path

import click

from rsedge.cli import options
from rsedge.cli.flags import CommaList, TitledCommand
from rsedge.cli.output import engine_table
from rsedge_runtime.bundle import Bundle
from rsedge_runtime.inference.engines import build_bundle
from rsedge_runtime.options import EngineOptions, RunOptions


@click.command("build", cls=TitledCommand)
@click.argument("bundle", type=options.PATH)
@click.option(
    "--precision",
    "precisions",
    type=CommaList(options.PRECISION, distinct=True),
    help="Which of fp32, fp16 and int8 to build. By default, all that the bundle has, but for one "
    "that lost more than --max-drop at export.",
)
@options.engine_flags()
@options.run_flags(only=["device", "dla_core"])
def command(
    bundle: Path, precisions: tuple[str, ...] | None, building: EngineOptions, running: RunOptions
) -> None:
    """Build, check and time a bundle's TensorRT engines, on the device that will run them.

    Where no precision is named, the other commands then take the fastest.

    \b
    Example:
      rsedge build bundle --precision fp16,int8 --max-batch 8
    """
    engines = build_bundle(Bundle.open(bundle), precisions, running, building)
    click.echo(engine_table(engines))
