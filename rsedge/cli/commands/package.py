"""`rsedge package`."""

from pathlib import Path
from typing import Any

import click

from rsedge.cli import options
from rsedge.cli.flags import TitledCommand
from rsedge_runtime.extras import require


@click.command("package", cls=TitledCommand)
@click.argument("bundle", type=options.PATH)
@click.option(
    "--for", "for_", type=click.Choice(["triton", "deepstream"]), required=True, help="The host."
)
@click.option("-o", "--output", type=options.PATH, required=True, metavar="DIR", help="Its folder.")
@click.option("--name", metavar="NAME", help="The model's name. [default: the bundle's]")
@click.option("--precision", type=options.PRECISION, help="[default: the bundle's highest]")
@click.option(
    "--frame-size",
    type=options.FRAME_SIZE,
    help="Of the camera, for DeepStream. [default: the bundle's, or 1920x1080]",
)
@options.overwrite
def command(bundle: Path, for_: str, output: Path, **settings: Any) -> None:
    """Write what Triton or DeepStream needs to run a bundle: a graph, its configuration and labels.

    \b
    Example:
      rsedge package bundle --for triton -o repository --name crops
      rsedge package bundle --for deepstream -o nvinfer --precision fp16
    """
    require("Packaging", "train", "cpu")
    from rsedge_export import package

    *_, readme = package(bundle, output, for_, **settings)
    click.echo(f"Wrote {readme.parent}. {readme} says how to start it.")
