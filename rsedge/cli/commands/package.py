"""`rsedge package`."""

from pathlib import Path

import click

from rsedge.cli import options
from rsedge.cli.flags import TitledCommand, flags
from rsedge_export.options import PackageOptions
from rsedge_runtime.extras import require


@click.command("package", cls=TitledCommand)
@click.argument("bundle", type=options.PATH)
@click.option(
    "--for",
    "for_",
    type=click.Choice(["triton", "deepstream"]),
    required=True,
    help="The program that is to run it.",
)
@click.option(
    "-o",
    "--output",
    type=options.PATH,
    required=True,
    metavar="DIR",
    help="The model repository or folder to write to.",
)
@options.overwrite
@flags(PackageOptions, "packaging", settings={"frame_size": {"type": options.FRAME_SIZE}})
def command(
    bundle: Path, for_: str, output: Path, overwrite: bool, packaging: PackageOptions
) -> None:
    """Write what Triton or DeepStream needs to run a bundle: a graph, its configuration and labels.

    \b
    Example:
      rsedge package bundle --for triton -o repository --name crops
      rsedge package bundle --for deepstream -o nvinfer --precision fp16
    """
    require("Packaging", "train", "cpu")
    from rsedge_export.packaging.hosts import package_bundle

    *_, readme = package_bundle(bundle, output, for_, packaging, overwrite)
    click.echo(f"Wrote {readme.parent}. {readme} says how to start it.")
