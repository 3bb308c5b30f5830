"""`rsedge demo`."""

import os
import shlex
from pathlib import Path

import click

from rsedge.cli import options
from rsedge.cli.commands import benchmark, export, map, predict, report, train
from rsedge.cli.flags import TitledCommand
from rsedge.datasets import synthetic
from rsedge.datasets.patchwork import patchwork
from rsedge.runs import read_split
from rsedge.training.config import DEFAULT_MODEL, RANDOM_WEIGHTS
from rsedge_runtime import RsedgeError
from rsedge_runtime.bundle import Bundle
from rsedge_runtime.datasets import read_dataset
from rsedge_runtime.datasets.sampling import balanced_order
from rsedge_runtime.extras import require
from rsedge_runtime.storage.outputs.folders import FolderKind, rewriting

_NOTE = "DEMO.txt"
_PATCHWORK = "patchwork.png"
_DEMO = FolderKind("demo", (_NOTE,))
_SCENES_PER_CLASS = 200
_IMAGES_SEEN = 15_000  # about a minute of training on two cores
_EXAMPLES = 6


@click.command("demo", cls=TitledCommand)
@click.option(
    "-o",
    "--output",
    type=options.PATH,
    default="rsedge-demo",
    show_default=True,
    metavar="DIR",
    help="The folder to write.",
)
@click.option("--data", type=options.PATH, metavar="DATA", help="Your scenes, not synthetic ones.")
@click.option("--weights", metavar="FILE|none", help="Starting weights for the default network.")
@options.overwrite
def command(output: Path, data: Path | None, weights: str | None, overwrite: bool) -> None:
    """Train, export, benchmark, map and report in a few minutes, offline.

    The demo trains a small network at 64 px from random weights. With --weights, a state dict of
    timm's mobilenetv2_100, it trains the default network from those.

    \b
    Example:
      rsedge demo -o rsedge-demo
    """
    require("The demo", "train", "cpu")
    _DEMO.check(output, overwrite)
    scenes = data or output / "synthetic-scenes"
    images = len(read_dataset(data).train) if data else _SCENES_PER_CLASS * len(synthetic.CLASSES)
    output.mkdir(parents=True, exist_ok=True)
    source = f"the scenes in {data}" if data else "synthetic scenes, which were drawn by code"
    with rewriting(output, [_NOTE]):
        (output / _NOTE).write_text(f"Made by `rsedge demo` from {source}.\n", encoding="utf-8")
    if data is None:
        click.secho("Drawing a synthetic land-cover set. It is not real imagery.", bold=True)
        with rewriting(scenes, synthetic.file_names(_SCENES_PER_CLASS)):
            synthetic.generate(scenes, _SCENES_PER_CLASS)

    run = output / "run"
    bundle = output / "bundle"
    replace = ["--overwrite"] if overwrite else []
    model = "bimobilenet_k1_050" if weights in (None, RANDOM_WEIGHTS) else DEFAULT_MODEL
    epochs = min(max(_IMAGES_SEEN // max(images, 1), 1), 30)
    recipe = ["--model", model, "--weights", weights or RANDOM_WEIGHTS, "--epochs", epochs]
    _run(train.command, scenes, "-o", run, *recipe, "--image-size", synthetic.SIZE, *replace)
    _run(export.command, run, "-o", bundle, *replace)
    timing = ["--batch-size", "1,32", "--duration", 0.5, "-o", output / "benchmark.json"]
    _run(benchmark.command, bundle, "--data", run / "test.csv", *timing, *replace)
    examples = balanced_order(read_split(run, ("test",)).test)[:_EXAMPLES]
    _run(predict.command, bundle, *(os.path.relpath(scene.path) for scene in examples))
    overlay = _map(output, run, bundle, replace)
    page = output / "report.html"
    _run(report.command, run, bundle, output / "benchmark.json", "-o", page, *replace)

    click.secho(f"\nAll of it is in {output}, made from {source}.", bold=True)
    click.echo(f"  The map:     {overlay}\n  The report:  {page}")
    click.secho("Next, on your own scenes and at full size:", bold=True)
    click.echo("  rsedge train DATA -o run && rsedge export run -o bundle")


def _map(output: Path, run: Path, bundle: Path, replace: list[str]) -> str:
    """Map a patchwork of test scenes. Returns where the overlay is, or why there is none."""
    try:
        require("It", "geo")
    except RsedgeError as error:
        return f"none. {error}"
    preprocessing = Bundle.open(bundle).manifest.preprocessing
    if preprocessing.bands is not None:
        return "none, as the scenes are not colour pictures. Try `rsedge map` on a raster of yours."
    with rewriting(output, [_PATCHWORK]):
        patchwork(read_split(run, ("test",)).test, preprocessing).save(output / _PATCHWORK)
    _run(map.command, bundle, output / _PATCHWORK, "-o", output / "map.png", *replace)
    return str(output / "map.png")


def _run(step: click.Command, *arguments: object) -> None:
    """Show a command as a user would type it, and run it."""
    words = [str(argument) for argument in arguments]
    click.secho(f"\n$ rsedge {step.name} {shlex.join(words)}", bold=True)
    with step.make_context(step.name, words, parent=click.get_current_context()) as context:
        step.invoke(context)
