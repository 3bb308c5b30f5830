"""`rsedge features`."""

from itertools import chain
from pathlib import Path
from typing import Any

import click

from rsedge.cli import options
from rsedge.cli.flags import TitledCommand
from rsedge.runs import checkpoint_path
from rsedge_runtime import RsedgeError
from rsedge_runtime.datasets import Data, evaluation_set, files_of, read_dataset
from rsedge_runtime.datasets.loading import prepare_scenes
from rsedge_runtime.datasets.sampling import balanced_order
from rsedge_runtime.extras import require
from rsedge_runtime.imagery.preprocessing import with_reading
from rsedge_runtime.imagery.preprocessor import Preprocessor
from rsedge_runtime.options import ReadOptions
from rsedge_runtime.storage.outputs.files import new_file

_LEAST_IMAGES, _MOST_IMAGES = 5, 1500


@click.command("features", cls=TitledCommand)
@click.argument("model", type=options.PATH)
@click.argument("data", type=options.PATH)
@click.option("-o", "--output", type=options.FILE, required=True, metavar="PICTURE")
@click.option(
    "--limit",
    type=click.IntRange(_LEAST_IMAGES),
    default=_MOST_IMAGES,
    show_default=True,
    metavar="N",
    help="How many scenes to draw at most.",
)
@options.data
@options.rendering
@options.overwrite
def command(
    model: Path,
    data: Path,
    output: Path,
    limit: int,
    images: Path | None,
    columns: str | None,
    stack: bool,
    bands: tuple[int, ...] | None,
    value_range: tuple[float, ...] | None,
    overwrite: bool,
    **reading: Any,
) -> None:
    """Draw a t-SNE of the features that a run's or checkpoint's network gives labelled scenes.

    \b
    Example:
      rsedge features run run/test.csv -o features.png
    """
    if images is not None and str(images).isdecimal() and not images.exists():
        raise click.UsageError(
            f"--images is the folder of a table's images. To draw {images}, give --limit {images}."
        )
    require("Drawing features", "train", "plots")
    from rsedge.checkpoint import load_checkpoint
    from rsedge.evaluation import features_and_logits
    from rsedge.explain.plots import draw_tsne, picture_format

    form, checkpoint = picture_format(output), load_checkpoint(checkpoint_path(model))
    inputs = Preprocessor(
        with_reading(checkpoint.preprocessing, **reading),
        ReadOptions(bands=bands, value_range=value_range),
    )
    source = Data.of(data, images, columns, stack)
    listed = read_dataset(source, classes=checkpoint.classes)
    scenes = balanced_order(evaluation_set(listed))[:limit]
    if len(scenes) < _LEAST_IMAGES:
        raise RsedgeError(
            f"{data} has {len(scenes)} images. A t-SNE needs {_LEAST_IMAGES} or more."
        )
    with new_file(output, overwrite, chain([checkpoint_path(model)], files_of(source))) as staging:
        pixels = prepare_scenes(scenes, inputs)
        features, _ = features_and_logits(checkpoint.network, checkpoint, pixels)
        draw_tsne(features, [str(scene.label) for scene in scenes]).savefig(staging, format=form)
    click.echo(f"Wrote {output}")
