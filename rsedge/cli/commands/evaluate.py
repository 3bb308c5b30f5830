"""`rsedge evaluate`."""

from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import click

from rsedge.cli import options
from rsedge.cli.flags import TitledCommand
from rsedge.cli.printing import exit_use, table
from rsedge.cli.results import deliver
from rsedge.report.tables import SUBSET_ACCURACY, class_rows, percent, reliability_notes
from rsedge.runs import RUN, checkpoint_path, is_checkpoint
from rsedge_runtime import Classifier
from rsedge_runtime.bundle import BUNDLE
from rsedge_runtime.datasets import Data, files_of
from rsedge_runtime.extras import require
from rsedge_runtime.inference.evaluation import Evaluation
from rsedge_runtime.options import ReadOptions


@click.command("evaluate", cls=TitledCommand)
@click.argument("model", metavar="MODEL_OR_BUNDLE", type=options.PATH)
@click.argument("data", type=options.PATH)
@options.data
@options.keeping
@options.rendering
@options.precision
@options.running
@options.as_json
@options.json_output
@options.overwrite
def command(
    model: Path, data: Path, as_json: bool, output: Path | None, overwrite: bool, **runtime: Any
) -> None:
    """Measure accuracy on labelled scenes, or on their test set if they come split.

    \b
    Example:
      rsedge evaluate bundle run/test.csv --precision int8 -o evaluation.json
      rsedge evaluate bundle run/test.csv --keep harbor,airplane --max-miss 0.02
    """
    source = Data.of(data, *(runtime.pop(name) for name in ("images", "columns", "stack")))
    measure = partial(_checkpoint if is_checkpoint(model) else _bundle, model, source, **runtime)
    inputs = chain([model], BUNDLE.own_files(model), RUN.own_files(model), files_of(source))
    deliver(measure, _text, as_json, output, overwrite, inputs)


def _bundle(path: Path, data: Data, **runtime: Any) -> Evaluation:
    with Classifier(path, **runtime) as classifier:
        return classifier.evaluate(data)


def _checkpoint(
    path: Path, data: Data, backend: str, precision: str | None, cuda_graph: bool, **others: Any
) -> Evaluation:
    rendering = ReadOptions(bands=others.pop("bands"), value_range=others.pop("value_range"))
    reading = others.pop("nodata"), others.pop("scaled")
    if backend != "auto" or precision not in (None, "fp32") or set(others.values()) != {None}:
        raise click.UsageError(
            "A checkpoint runs in PyTorch, in FP32 and at full depth. Export it to a bundle to "
            "choose a --backend, --precision, --device, --threads, --budget, --deadline-ms, "
            "--keep or --unknown-rate."
        )
    require("Evaluating a checkpoint", "train")
    from rsedge.evaluation import evaluate_checkpoint

    return evaluate_checkpoint(checkpoint_path(path), data, rendering, *reading)


def _text(result: Evaluation) -> str:
    figures = [f"Accuracy {percent(result.accuracy)}", f"top-5 {percent(result.top5_accuracy)}"]
    if result.mean_average_precision is not None:
        figures.append(f"mAP {percent(result.mean_average_precision)}")
    figures.append(f"on {result.images} images ({result.backend}, {result.precision}).")
    lines = [_confusion(result), ""] if result.confusion else []
    lines += [table(*class_rows(result)), *([] if result.confusion else [SUBSET_ACCURACY])]
    lines += [*reliability_notes(result), ", ".join(figures)]
    return "\n".join(lines + ([exit_use(result.exits)] if result.exits else []))


def _confusion(result: Evaluation) -> str:
    numbers = [str(number) for number in range(1, len(result.classes) + 1)]
    rows = [
        (number, name, percent(result.per_class_accuracy[name]), *(n or "." for n in counts))
        for number, name, counts in zip(numbers, result.classes, result.confusion, strict=True)
    ]
    legend = "Rows are the true classes, and numbered columns the predicted ones."
    return f"{legend}\n{table(('', 'class', 'accuracy', *numbers), rows, text_columns=2)}"
