"""`rsedge explain`."""

from pathlib import Path

import click

from rsedge.cli import options
from rsedge.cli.flags import TitledCommand, flags
from rsedge.runs import checkpoint_path
from rsedge_runtime.extras import require
from rsedge_runtime.imagery.preprocessor import Preprocessor
from rsedge_runtime.imagery.transforms.rendering import for_display
from rsedge_runtime.options import ReadOptions
from rsedge_runtime.storage.outputs.files import new_file


@click.command("explain", cls=TitledCommand)
@click.argument("model", type=options.PATH)
@click.argument("image", type=options.PATH)
@click.option(
    "-o",
    "--output",
    type=options.FILE,
    required=True,
    metavar="PICTURE",
    help="The picture to write.",
)
@click.option(
    "--class", "label", metavar="NAME", help="The class to explain. By default, the predicted one."
)
@options.overwrite
@flags(ReadOptions, "reading")
def command(
    model: Path, image: Path, output: Path, label: str | None, overwrite: bool, reading: ReadOptions
) -> None:
    """Draw where a run's or checkpoint's network sees a class in an image, or a folder of bands.

    \b
    Example:
      rsedge explain run scene.jpg -o why.png
    """
    require("Explaining", "train", "plots")
    from rsedge.checkpoint import load_checkpoint
    from rsedge.explain.activations import activation_map
    from rsedge.explain.plots import draw_activation, picture_format

    form = picture_format(output)
    checkpoint = load_checkpoint(checkpoint_path(model))
    with new_file(output, overwrite, [image, checkpoint_path(model)]) as staging:
        takes = checkpoint.preprocessing
        pixels = Preprocessor(takes, reading).prepare(image)
        label, probability, heat = activation_map(checkpoint, pixels, label)
        bands = takes.imagery.bands if takes.imagery else None
        picture = for_display(pixels, bands) if takes.bands else pixels
        draw_activation(picture, heat, f"{label}: {probability:.1%}").savefig(staging, format=form)
    click.echo(f"{label}: {probability:.1%}. Wrote {output}")
