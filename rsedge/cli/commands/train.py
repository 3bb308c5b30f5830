"""`rsedge train`."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import click

from rsedge.cli.flags import PATH, TitledCommand, flags
from rsedge.cli.options import MODEL_OPTION
from rsedge.cli.output import table
from rsedge.report.tables import percent
from rsedge.runs import CHECKPOINT, MODEL_LABELLED
from rsedge.training.config import (
    DistillationOptions,
    LimitOptions,
    NetworkOptions,
    OutputOptions,
    RecipeOptions,
    SplitOptions,
    TrainOptions,
)
from rsedge_runtime.extras import require
from rsedge_runtime.options import DataOptions, ValueOptions

if TYPE_CHECKING:
    from rsedge.training.metrics import Search


@click.command("train", cls=TitledCommand)
@click.argument("data", type=PATH)
@click.option(
    "-o", "--output", type=PATH, required=True, metavar="RUN", help="The run folder to write."
)
@flags(OutputOptions, "writing")
@flags(NetworkOptions, "network", settings={"options": MODEL_OPTION})
@flags(LimitOptions, "limits")
@flags(SplitOptions, "split")
@flags(RecipeOptions, "recipe_options")
@flags(DistillationOptions, "distillation", settings={"unlabelled": {"multiple": True}})
@flags(DataOptions, "finding")
@flags(ValueOptions, "values")
def command(
    data: Path,
    output: Path,
    writing: OutputOptions,
    network: NetworkOptions,
    limits: LimitOptions,
    split: SplitOptions,
    recipe_options: RecipeOptions,
    distillation: DistillationOptions,
    finding: DataOptions,
    values: ValueOptions,
) -> None:
    """Train a classifier on labelled scenes.

    DATA is a folder of class folders, a zip or tar of one, or a table of images and labels. Without
    --weights, training starts from ImageNet weights from the Hugging Face hub. --option and
    --unlabelled may be repeated.

    \b
    Example:
      rsedge train scenes/ -o run --train-ratio 0.8
      rsedge train scenes/ -o run --max-ms 3
      rsedge train labels.csv --images scenes/ -o run
      rsedge train few/ -o run --unlabelled photos/ --teacher facebook/dinov2-small
    """
    require("Training", "train")
    from rsedge.training.run import run_training

    options = TrainOptions(
        output=writing,
        network=network,
        limits=limits,
        split=split,
        recipe=recipe_options,
        distillation=distillation,
        values=values,
        data=finding,
    )
    metrics = run_training(data, output, options)
    if os.environ.get("RANK", "0") != "0":  # under torchrun, the first process speaks for all
        return
    if metrics.search:
        click.echo(_search_table(metrics.search))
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
    is_cascade = metrics.search and metrics.search.chosen.passed_on
    click.echo(f"Wrote {output if is_cascade else output / CHECKPOINT}")


def _search_table(search: "Search") -> str:
    roles = [("large", search.large), *(("trial", each) for each in search.trials)]
    roles = [*roles, ("chosen", search.chosen)] if search.chosen != search.large else roles
    header = "", "network", "px", "passed on", "ms", "MB", "epochs", "agreement", "accuracy"
    rows = [
        (
            role,
            each.network,
            each.image_size,
            "" if each.passed_on is None else f"{each.passed_on:.0%}",
            f"{each.ms:.2f}",
            f"{each.mb:.2f}",
            each.epochs,
            "" if each.agreement is None else percent(each.agreement),
            "" if each.accuracy is None else percent(each.accuracy),
        )
        for role, each in roles
    ]
    return table(header, rows, text_columns=2)
