"""`rsedge demo`."""

import os
import shlex
from pathlib import Path

import click

from rsedge import synthetic
from rsedge.cli import benchmark, export, options, predict, train
from rsedge.runs import read_split
from rsedge.training.settings import DEFAULT_MODEL, RANDOM_WEIGHTS
from rsedge_runtime.datasets import read_dataset
from rsedge_runtime.extras import require
from rsedge_runtime.outputs import FolderKind
from rsedge_runtime.sampling import balanced_order

_NOTE = "DEMO.txt"
_DEMO = FolderKind("demo", (_NOTE,), ())
_SCENES_PER_CLASS = 200
_IMAGES_SEEN = 15_000  # about a minute of training on two cores
_EXAMPLES = 6


@click.command("demo")
@click.option(
    "-o", "--output", type=options.PATH, default="rsedge-demo", show_default=True, metavar="DIR"
)
@click.option("--data", type=options.PATH, metavar="DATA", help="Your scenes, not synthetic ones.")
@options.weights
@options.overwrite
def command(output: Path, data: Path | None, weights: str | None, overwrite: bool) -> None:
    """Train, export, benchmark and predict in a few minutes, offline.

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
    (output / _NOTE).write_text(f"Made by `rsedge demo` from {source}.\n", encoding="utf-8")
    if data is None:
        click.secho("Drawing a synthetic land-cover set. It is not real imagery.", bold=True)
        synthetic.generate(scenes, _SCENES_PER_CLASS)

    run, bundle = output / "run", output / "bundle"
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

    click.secho(f"\nAll of it is in {output}, made from {source}. Next, at full size:", bold=True)
    click.echo("  rsedge train DATA -o run && rsedge export run -o bundle")


def _run(step: click.Command, *arguments: object) -> None:
    """Show a command as a user would type it, and run it."""
    words = [str(argument) for argument in arguments]
    click.secho(f"\n$ rsedge {step.name} {shlex.join(words)}", bold=True)
    with step.make_context(step.name, words, parent=click.get_current_context()) as context:
        step.invoke(context)
