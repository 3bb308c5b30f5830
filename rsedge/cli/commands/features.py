"""`rsedge features`."""

from itertools import chain
from pathlib import Path

import click

from rsedge.cli import options
from rsedge.cli.flags import TitledCommand, flags
from rsedge.runs import checkpoint_path
from rsedge_runtime import RsedgeError
from rsedge_runtime.datasets import Data, evaluation_set, files_of, read_dataset
from rsedge_runtime.datasets.loading import prepare_scenes
from rsedge_runtime.datasets.sampling import balanced_order
from rsedge_runtime.extras import require
from rsedge_runtime.imagery.preprocessor import Preprocessor
from rsedge_runtime.options import DataOptions, ReadOptions
from rsedge_runtime.storage.outputs.files import new_file

_LEAST_IMAGES = 5
_MOST_IMAGES = 1500


@click.command("features", cls=TitledCommand)
@click.argument("model", type=options.PATH)
@click.argument("data", type=options.PATH)
@click.option(
    "-o",
    "--output",
    type=options.FILE,
    required=True,
    metavar="PICTURE",
    help="The picture to write.",
)
@click.option(
    "--limit",
    type=click.IntRange(_LEAST_IMAGES),
    default=_MOST_IMAGES,
    show_default=True,
    metavar="N",
    help="How many scenes to draw at most.",
)
@options.overwrite
@flags(DataOptions, "finding")
@flags(ReadOptions, "reading")
def command(
    model: Path,
    data: Path,
    output: Path,
    limit: int,
    overwrite: bool,
    finding: DataOptions,
    reading: ReadOptions,
) -> None:
    """Draw a t-SNE of the features that a run's or checkpoint's network gives labelled scenes.

    \b
    Example:
      rsedge features run run/test.csv -o features.png
    """
    images = finding.images
    if images is not None and str(images).isdecimal() and not Path(images).exists():
        raise click.UsageError(
            f"--images is the folder of a table's images. To draw {images}, give --limit {images}."
        )
    require("Drawing features", "train", "plots")
    from rsedge.checkpoint import load_checkpoint
    from rsedge.evaluation import features_and_logits
    from rsedge.explain.plots import draw_tsne, picture_format

    form = picture_format(output)
    checkpoint = load_checkpoint(checkpoint_path(model))
    inputs = Preprocessor(checkpoint.preprocessing, reading)
    source = Data.at(data, finding)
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
