"""`rsedge features`."""

from itertools import chain
from pathlib import Path
from typing import Any

import click

from rsedge.cli import options
from rsedge.runs import checkpoint_path
from rsedge_runtime import RsedgeError
from rsedge_runtime.datasets import Data, evaluation_set, files_of, read_dataset
from rsedge_runtime.datasets.loading import prepare_scenes
from rsedge_runtime.datasets.sampling import balanced_order
from rsedge_runtime.extras import require
from rsedge_runtime.imagery.preprocessing import with_reading
from rsedge_runtime.storage.outputs import new_file

_LEAST_IMAGES, _MOST_IMAGES = 5, 1500


class _CountOrFolder(click.IntRange):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        is_number = str(value).strip().lstrip("+-").isdecimal()
        return super().convert(value, param, ctx) if is_number else Path(value)


@click.command("features")
@click.argument("model", type=options.PATH)
@click.argument("data", type=options.PATH)
@click.option("-o", "--output", type=options.FILE, required=True, metavar="PICTURE")
@click.option(
    "--images",
    type=_CountOrFolder(_LEAST_IMAGES),
    default=_MOST_IMAGES,
    show_default=True,
    metavar="N|DIR",
    help="How many to draw at most; or where a table's images lie.",
)
@click.option("--limit", type=click.IntRange(_LEAST_IMAGES), metavar="N", help="As --images N.")
@options.columns
@options.reading
@options.stack
@options.overwrite
def command(
    model: Path,
    data: Path,
    output: Path,
    images: int | Path,
    limit: int | None,
    columns: str | None,
    stack: bool,
    overwrite: bool,
    **reading: Any,
) -> None:
    """Draw a t-SNE of the features that a run's or checkpoint's network gives labelled scenes.

    \b
    Example:
      rsedge features run run/test.csv -o features.png
    """
    require("Drawing features", "train", "plots")
    from rsedge.checkpoints import load_checkpoint
    from rsedge.evaluation import features_and_logits
    from rsedge.explain.plots import draw_tsne, picture_format

    form, checkpoint = picture_format(output), load_checkpoint(checkpoint_path(model))
    folder, most = (images, _MOST_IMAGES) if isinstance(images, Path) else (None, images)
    source = Data.of(data, folder, columns, stack)
    scenes = balanced_order(evaluation_set(read_dataset(source)))[: limit or most]
    if len(scenes) < _LEAST_IMAGES:
        raise RsedgeError(
            f"{data} has {len(scenes)} images. A t-SNE needs {_LEAST_IMAGES} or more."
        )
    with new_file(output, overwrite, chain([checkpoint_path(model)], files_of(source))) as staging:
        pixels = prepare_scenes(scenes, with_reading(checkpoint.preprocessing, **reading))
        features, _ = features_and_logits(checkpoint.network, checkpoint, pixels)
        draw_tsne(features, [str(scene.label) for scene in scenes]).savefig(staging, format=form)
    click.echo(f"Wrote {output}")
