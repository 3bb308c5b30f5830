"""`rsedge export`."""

from pathlib import Path
from typing import Any

import click

from rsedge.cli import options
from rsedge.cli.printing import graph_table
from rsedge.runs import RUN, checkpoint_path, read_split
from rsedge_runtime import RsedgeError
from rsedge_runtime.bundle import BUNDLE
from rsedge_runtime.datasets import Dataset
from rsedge_runtime.extras import require
from rsedge_runtime.manifest import CALIBRATION_METHODS, PRECISIONS
from rsedge_runtime.progress import log


@click.command("export")
@click.argument("model", type=options.PATH)
@click.option(
    "-o", "--output", type=options.PATH, required=True, metavar="BUNDLE", help="New folder."
)
@click.option(
    "--precision",
    "precisions",
    type=options.CommaList(options.PRECISION),
    default=",".join(PRECISIONS),
    show_default=True,
    help="The graphs to write.",
)
@click.option(
    "--calibration",
    type=options.PATH,
    metavar="DATA",
    help="Scenes, labelled or not, that calibrate and judge INT8.  [default: the run's train.csv]",
)
@click.option(
    "--test",
    type=options.PATH,
    metavar="DATA",
    help="Scenes that only measure the finished graphs.  [default: the run's test.csv]",
)
@click.option(
    "--max-drop",
    type=click.FloatRange(min=0),
    metavar="POINTS",
    help="The accuracy that INT8 may lose.  [default: 1]",
)
@click.option(
    "--calibration-method",
    type=click.Choice(CALIBRATION_METHODS),
    help=f"[default: {CALIBRATION_METHODS[0]}]",
)
@click.option("--calibration-images", type=options.POSITIVE, metavar="N", help="[default: 128]")
@options.overwrite
def command(
    model: Path, output: Path, calibration: Path | None, test: Path | None, **settings: Any
) -> None:
    """Export a checkpoint or run to a bundle of checked ONNX graphs.

    \b
    Example:
      rsedge export run/model.safetensors -o bundle
    """
    require("Exporting", "train", "cpu")
    BUNDLE.check(output, settings["overwrite"])
    from rsedge.checkpoints import load_checkpoint
    from rsedge_export import export

    checkpoint = load_checkpoint(checkpoint_path(model))
    run = checkpoint_path(model).parent
    manifest = export(
        checkpoint.network,
        output,
        classes=checkpoint.classes,
        preprocessing=checkpoint.preprocessing,
        calibration=calibration or _from_run(run, ("train", "val"), "--calibration"),
        test=test or _from_run(run, ("test",), "--test"),
        name=checkpoint.model,
        **{name: value for name, value in settings.items() if value is not None},
    )
    click.echo(graph_table(manifest))
    click.echo(f"Wrote {output}")


def _from_run(run: Path, parts: tuple[str, ...], flag: str) -> Dataset | None:
    """These parts of the run's split, if the checkpoint lies in a run that still has its images."""
    if not RUN.matches(run):
        return None
    try:
        dataset = read_split(run, parts)
    except RsedgeError as error:
        log.warning("Going on without the run's images, which %s can replace. %s", flag, error)
        return None
    return dataset if dataset.scenes else None
