"""One row of the table that sets rsedge's accuracy beside the papers'.

    python -m benchmarks.papers ROW DATA

It trains each seed, exports the first seed's network, and measures its INT8 graph on the test part.
Run again after a kill, it goes on. The figures go to benchmarks/results/papers/ROW.json.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import click

import rsedge
from rsedge.evaluation import evaluate_checkpoint
from rsedge.runs import CHECKPOINT, RUN, read_split
from rsedge.training.config import DEFAULT_MODEL
from rsedge.training.metrics import Metrics
from rsedge_export import export
from rsedge_runtime import Classifier
from rsedge_runtime.bundle import Bundle
from rsedge_runtime.datasets import Data, Dataset, read_dataset, write_csv
from rsedge_runtime.datasets.sampling import balanced_order, stratified_split
from rsedge_runtime.device.machine import describe_machine
from rsedge_runtime.options import ReadOptions
from rsedge_runtime.storage import records

_MOST_INT8_IMAGES = 428  # that calibrate it, and that validate it


@dataclass(frozen=True)
class Row:
    """The arguments of `train`, with `seeds` and `tuned_on`. All others are its defaults."""

    model: str
    train_ratio: float
    seeds: int = 3
    teacher: str | None = None
    weights: str | None = None
    epochs: int | None = None
    image_size: int | None = None
    val_ratio: float | None = None
    # The recipe was chosen on the training set of this ratio and seed 0, so that is never scored.
    tuned_on: float | None = None


_TEACHER = "facebook/dinov2-small"
_PAPERS_BIMOBILENET = "bimobilenet_k3_100"
_ucmerced = partial(Row, tuned_on=0.5)
_rsscn7 = partial(Row, tuned_on=0.2)
ROWS = {
    "bimobilenet-ucmerced-20": _ucmerced(DEFAULT_MODEL, 0.2),
    "bimobilenet-ucmerced-20-taught": _ucmerced(DEFAULT_MODEL, 0.2, teacher=_TEACHER),
    "bimobilenet-ucmerced-50": _ucmerced(DEFAULT_MODEL, 0.5),
    "bimobilenet-ucmerced-50-taught": _ucmerced(DEFAULT_MODEL, 0.5, teacher=_TEACHER),
    "bimobilenet-k3-ucmerced-20": _ucmerced(_PAPERS_BIMOBILENET, 0.2, val_ratio=0),
    "bimobilenet-k3-ucmerced-50": _ucmerced(_PAPERS_BIMOBILENET, 0.5, val_ratio=0),
    "mobilenetv2-rsscn7-20": _rsscn7("mobilenetv2_100", 0.2),
    "se-mdpmnet-rsscn7-20": _rsscn7("se_mdpmnet", 0.2),
    "efpn-ucmerced-50": _ucmerced("efpn_resnet18", 0.5),
    "bimobilenet-eurosat-80": Row(DEFAULT_MODEL, 0.8),
    "semsdnet-eurosat-80": Row("semsdnet", 0.8),
    "se-resnext-eurosat-80": Row("se_resnext50", 0.8, weights="none"),
}


def train(row: Row, data: Path, seed: int, run: Path) -> None:
    arguments = {key: x for key, x in vars(row).items() if key not in ("seeds", "tuned_on")}
    if not RUN.matches(run):
        rsedge.train(data, run, seed=seed, resume=True, **arguments)


def export_int8(run: Path, bundle: Path) -> None:
    """The test part takes no share in it."""
    checkpoint = rsedge.load_checkpoint(run / CHECKPOINT)
    split = read_split(run)
    scenes = Dataset(balanced_order(split.train)[:_MOST_INT8_IMAGES], split.val)
    export(
        checkpoint.network,
        bundle,
        classes=checkpoint.classes,
        preprocessing=checkpoint.preprocessing,
        precisions=["fp32", "int8"],
        calibration=scenes,
        name=checkpoint.model,
    )


def scored(row: Row, data: Path, run: Path) -> tuple[Path, float]:
    """A table of the test images that count, and the accuracy on them."""
    if row.tuned_on is None:
        return run / "test.csv", Metrics.read(run).accuracy
    _, others = stratified_split(read_dataset(data).train, row.tuned_on, 0)
    unseen = {scene.path.resolve() for scene in others}
    scenes = [scene for scene in read_split(run).test if scene.path.resolve() in unseen]
    table = run / "untuned.csv"
    write_csv(table, scenes)
    result = evaluate_checkpoint(run / CHECKPOINT, Data.at(table), ReadOptions())
    return table, result.accuracy


def figures(row: Row, data: Path, runs: Sequence[Path], bundle: Path) -> dict[str, object]:
    metrics = Metrics.read(runs[0])
    tables, accuracies = zip(*(scored(row, data, run) for run in runs), strict=True)
    with Classifier(bundle, backend="cpu", precision="int8") as classifier:
        int8 = classifier.evaluate(tables[0])
    return {
        "arguments": records.plain(row),
        "epochs": metrics.settings.epochs,
        "image_size": metrics.settings.image_size,
        "trained_on": metrics.hardware,
        "cpu": describe_machine().cpu,
        "test_images": int8.images,
        "accuracies": [round(each, 4) for each in accuracies],
        "int8_accuracy_of_first_seed": round(int8.accuracy, 4),
        "int8_float_layers": len(Bundle.open(bundle).graph("int8", "cpu").float_layers),
    }


@click.command(help=__doc__)
@click.argument("name", metavar="ROW", type=click.Choice(list(ROWS)))
@click.argument("data", type=click.Path(exists=True, path_type=Path))
@click.option("--work", type=click.Path(path_type=Path), default="runs", show_default=True)
@click.option(
    "--results", type=click.Path(path_type=Path), default=Path(__file__).parent / "results/papers"
)
def main(name: str, data: Path, work: Path, results: Path) -> None:
    row = ROWS[name]
    runs = [work / f"{name}-{seed}" for seed in range(row.seeds)]
    bundle = work / f"{name}-bundle"
    for seed, run in enumerate(runs):
        train(row, data, seed, run)
    if not bundle.exists():
        export_int8(runs[0], bundle)
    text = json.dumps(figures(row, data, runs, bundle), indent=2)
    results.mkdir(parents=True, exist_ok=True)
    (results / f"{name}.json").write_text(text + "\n")
    click.echo(text)


if __name__ == "__main__":
    main()
