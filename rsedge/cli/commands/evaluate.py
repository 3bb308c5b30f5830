"""`rsedge evaluate`."""

from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

import click

from rsedge.cli import options
from rsedge.cli.commands.evaluate_against import comparison_text
from rsedge.cli.flags import TitledCommand, flags
from rsedge.cli.output import Destination, evaluation_text
from rsedge.runs import RUN, is_checkpoint
from rsedge_runtime.adaptation.comparison import compare_bundles
from rsedge_runtime.bundle import BUNDLE, Bundle
from rsedge_runtime.classifier import open_classifier
from rsedge_runtime.datasets import Data, files_of
from rsedge_runtime.extras import require
from rsedge_runtime.inference.evaluation import Evaluation
from rsedge_runtime.options import DataOptions, DecisionOptions, ReadOptions, RunOptions


@click.command("evaluate", cls=TitledCommand)
@click.argument("model", metavar="MODEL_OR_BUNDLE", type=options.PATH)
@click.argument("data", type=options.PATH)
@click.option(
    "--corruptions",
    is_flag=True,
    help="Measure it again under blur, haze, noise, JPEG, a colour cast and changes of scale.",
)
@click.option(
    "--against",
    type=options.PATH,
    metavar="OTHER_BUNDLE",
    help="Compare with this bundle on the same scenes. Either may lack a class.",
)
@options.as_json
@options.json_output
@options.overwrite
@options.run_flags()
@options.decision_flags(only=["unknown_rate", "keep", "max_miss"])
@flags(DataOptions, "listing")
@flags(ReadOptions, "reading")
def command(
    model: Path,
    data: Path,
    corruptions: bool,
    against: Path | None,
    as_json: bool,
    output: Path | None,
    overwrite: bool,
    running: RunOptions,
    decisions: DecisionOptions,
    listing: DataOptions,
    reading: ReadOptions,
) -> None:
    """Measure accuracy on labelled scenes, or on their test set if they come split.

    \b
    Example:
      rsedge evaluate bundle run/test.csv --precision int8 -o evaluation.json
      rsedge evaluate bundle run/test.csv --corruptions
      rsedge evaluate patched checked --against bundle
      rsedge evaluate bundle run/test.csv --keep harbor,airplane --max-miss 0.02
    """
    source = Data.at(data, listing)

    def measure() -> Evaluation:
        if is_checkpoint(model):
            _refuse_bundle_options(running, decisions)
            require("Evaluating a checkpoint", "train")
            from rsedge.cli.commands.evaluate_run import evaluate_run

            return evaluate_run(model, source, reading, corruptions)
        with open_classifier(model, running, decisions, reading) as classifier:
            return classifier.evaluate(source, corruptions=corruptions)

    models = [model, against] if against else [model]
    own_files = (file for x in models for file in chain(BUNDLE.own_files(x), RUN.own_files(x)))
    destination = Destination(
        as_json=as_json,
        file=output,
        overwrite=overwrite,
        inputs=chain(models, own_files, files_of(source)),
    )
    if against is None:
        destination.deliver(measure, evaluation_text)
        return
    if corruptions or decisions.keep or decisions.max_miss:
        raise click.UsageError(
            "--against compares labels on the scenes as they are. Evaluate each bundle by itself "
            "for --corruptions, --keep or --max-miss."
        )
    bundles = Bundle.open(model), Bundle.open(against)
    comparison = partial(compare_bundles, *bundles, source, running, decisions, reading)
    destination.deliver(comparison, comparison_text)


def _refuse_bundle_options(running: RunOptions, decisions: DecisionOptions) -> None:
    """A checkpoint runs in FP32 and without CUDA graphs anyway, so those may be asked for."""
    allowed = RunOptions(cuda_graph=running.cuda_graph)
    is_allowed = running in (allowed, replace(allowed, precision="fp32"))
    if not is_allowed or decisions != DecisionOptions():
        raise click.UsageError(
            "A checkpoint runs in PyTorch, in FP32 and at full depth. Export it to a bundle to "
            "choose a --backend, --precision, --device, --threads, --budget, --deadline-ms, "
            "--keep or --unknown-rate."
        )
