"""`rsedge explain`."""

from pathlib import Path
from typing import Any

import click

from rsedge.cli import options
from rsedge.runs import checkpoint_path
from rsedge_runtime.extras import require
from rsedge_runtime.imagery.preprocessing import with_reading
from rsedge_runtime.imagery.preprocessor import Preprocessor
from rsedge_runtime.imagery.transforms.rendering import Rendering, for_display
from rsedge_runtime.storage.outputs.files import new_file


@click.command("explain")
@click.argument("model", type=options.PATH)
@click.argument("image", type=options.PATH)
@click.option("-o", "--output", type=options.FILE, required=True, metavar="PICTURE")
@click.option("--class", "label", metavar="NAME", help="[default: the predicted one]")
@options.reading
@options.rendering
@options.overwrite
def command(
    model: Path,
    image: Path,
    output: Path,
    label: str | None,
    bands: tuple[int, ...] | None,
    value_range: tuple[float, ...] | None,
    overwrite: bool,
    **reading: Any,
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

    form, checkpoint = picture_format(output), load_checkpoint(checkpoint_path(model))
    with new_file(output, overwrite, [image, checkpoint_path(model)]) as staging:
        preprocessing = with_reading(checkpoint.preprocessing, **reading)
        pixels = Preprocessor(preprocessing, Rendering.of(bands, value_range)).prepare(image)
        label, probability, heat = activation_map(checkpoint, pixels, label)
        picture = for_display(pixels) if checkpoint.preprocessing.bands else pixels
        draw_activation(picture, heat, f"{label}: {probability:.1%}").savefig(staging, format=form)
    click.echo(f"{label}: {probability:.1%}. Wrote {output}")
