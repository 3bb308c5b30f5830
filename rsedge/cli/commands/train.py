"""`rsedge train`."""

import os
from pathlib import Path
from typing import Any

import click

from rsedge.cli import options
from rsedge.cli.flags import TitledCommand
from rsedge.report.tables import percent
from rsedge.runs import CHECKPOINT, MODEL_LABELLED
from rsedge.training.config import DEFAULT_MODEL, DEFAULT_TRAIN_RATIO, RECIPES, TRAINED_TASKS
from rsedge_runtime.extras import require


@click.command("train", cls=TitledCommand)
@click.argument("data", type=options.PATH)
@click.option("-o", "--output", type=options.PATH, required=True, metavar="RUN", help="New folder.")
@click.option("--model", metavar="NAME", help=f"Built in or from timm.  [default: {DEFAULT_MODEL}]")
@options.model_options
@options.weights
@click.option(
    "--teacher",
    type=options.PATH,
    metavar="RUN|HUB_NAME",
    help="A trained network to distil, or a foundation model such as facebook/dinov2-small.",
)
@click.option(
    "--trained-on",
    metavar="DATA|none",
    help="What trained a teacher or weights that have no run folder. It is not scored.",
)
@click.option(
    "--unlabelled",
    type=options.PATH,
    metavar="DATA",
    multiple=True,
    help="Images or a raster to learn from without labels. May be repeated.",
)
@click.option(
    "--bands",
    metavar="4,3,2|all",
    help="Counted from 1.  [default: RGB for colour pictures, and all bands of other imagery]",
)
@click.option(
    "--train-ratio",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    metavar="R",
    help=f"The share of each class that trains; the rest tests.  [default: {DEFAULT_TRAIN_RATIO}]",
)
@click.option(
    "--val-ratio",
    type=click.FloatRange(0, 1, max_open=True),
    metavar="R",
    help="The share of the training images to hold out as a validation set.  [default: about 0.1]",
)
@click.option("--seed", type=click.IntRange(min=0), metavar="N", help="[default: 0]")
@click.option(
    "--repeats", type=options.POSITIVE, metavar="N", help="Train N times, on N seeds' splits."
)
@click.option("--epochs", type=options.POSITIVE, metavar="N", help="[default: by the recipe]")
@click.option("--batch-size", type=click.IntRange(min=2), metavar="N", help="[default: 16 or 32]")
@click.option(
    "--image-size", type=click.IntRange(min=32), metavar="PX", help="[default: mostly 224]"
)
@click.option("--recipe", type=click.Choice(RECIPES), help=f"[default: {RECIPES[0]}]")
@click.option("--task", type=click.Choice(TRAINED_TASKS), help="[default: as a table has it]")
@click.option(
    "--balance/--no-balance", default=None, help="Make up for rare classes.  [default: balance]"
)
@options.data
@click.option("--resume", is_flag=True, help="Go on with a run that was stopped.")
@options.overwrite
def command(data: Path, output: Path, **settings: Any) -> None:
    """Train a classifier on labelled scenes.

    DATA is a folder of class folders, a zip or tar of one, or a table of images and labels. Without
    --weights, training starts from ImageNet weights from the Hugging Face hub.

    \b
    Example:
      rsedge train scenes/ -o run --train-ratio 0.8
      rsedge train labels.csv --images scenes/ -o run
      rsedge train few/ -o run --unlabelled photos/ --teacher facebook/dinov2-small
    """
    require("Training", "train")
    from rsedge.training.run import train

    metrics = train(data, output, unlabelled=settings.pop("unlabelled") or None, **settings)
    if os.environ.get("RANK", "0") != "0":  # under torchrun, the first process speaks for all
        return
    click.echo(f"Accuracy {percent(metrics.accuracy)} on {metrics.images} test images.")
    if metrics.mean_average_precision is not None:
        click.echo(
            f"That counts exact matches. The mAP is {percent(metrics.mean_average_precision)}."
        )
    if repeats := metrics.repeats:
        click.echo(
            f"Over {len(repeats.seeds)} seeds: {percent(repeats.mean)} ± {100 * repeats.std:.2f} "
            f"({', '.join(map(percent, repeats.accuracies))})."
        )
    if metrics.unlabelled_images:
        click.echo(f"To label more, start at the top of {output / MODEL_LABELLED}")
    click.echo(f"Wrote {output / CHECKPOINT}")
