"""`rsedge package`."""

from pathlib import Path

import click

from rsedge.cli import options
from rsedge.cli.flags import TitledCommand, flags
from rsedge_export.options import PackageOptions
from rsedge_runtime.extras import require
from rsedge_runtime.options import DecisionOptions
from rsedge_runtime.storage.outputs.files import is_stream


@click.command("package", cls=TitledCommand)
@click.argument("bundle", type=options.PATH)
@click.option(
    "--for",
    "for_",
    type=click.Choice(["onnx", "plain", "cpu", "jetson", "triton", "deepstream"]),
    required=True,
    help="onnx is the whole classifier in one file, and plain a graph for other compilers. cpu and "
    "jetson are bundles with only what that device runs.",
)
@click.option(
    "-o",
    "--output",
    type=options.PATH,
    required=True,
    metavar="PATH",
    help="The file for onnx, and otherwise the folder or model repository.",
)
@options.overwrite
@flags(PackageOptions, "packaging", settings={"frame_size": {"type": options.FRAME_SIZE}})
@flags(DecisionOptions, "deciding", only=("unknown_rate", "keep", "max_miss"))
def command(
    bundle: Path,
    for_: str,
    output: Path,
    overwrite: bool,
    packaging: PackageOptions,
    deciding: DecisionOptions,
) -> None:
    """Write a bundle in the form that another language, compiler, device or server needs.

    \b
    Example:
      rsedge package bundle --for onnx -o model.onnx
      rsedge package bundle --for cpu -o uplink
      rsedge package bundle --for triton -o repository --name crops
      rsedge package bundle --for deepstream -o nvinfer --precision fp16
    """
    require("Packaging", "train", "cpu")
    from rsedge_export.packaging.hosts import package_bundle

    files = package_bundle(bundle, output, for_, packaging, deciding, overwrite)
    if files[-1].name == "README.md":
        click.echo(f"Wrote {files[-1].parent}. {files[-1]} says how to start it.")
    elif not is_stream(output):
        click.echo(f"Wrote {output}: {sum(file.stat().st_size for file in files) / 1e6:.2f} MB.")
