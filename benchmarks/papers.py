"""One seed of a row of the table that sets rsedge's accuracy beside the papers'.

    python -m benchmarks.papers ROW DATA --seed 0

Seed 0's network is also exported, and measured in INT8. Run again after a kill, it goes on. The
figures go to benchmarks/results/papers/ROW-SEED.json.
"""

import json
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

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
    """The arguments of `train`, and `tuned_on`. All others are its defaults."""

    model: str
    train_ratio: float
    weights: str | None = None
    epochs: int | None = None
    image_size: int | None = None
    val_ratio: float | None = None
    # The recipe was chosen on the training set of this ratio and seed 0, so that is never scored.
    tuned_on: float | None = None


_PAPERS_BIMOBILENET = "bimobilenet_k3_100"
_ucmerced = partial(Row, tuned_on=0.5)
_rsscn7 = partial(Row, tuned_on=0.2)
ROWS = {
    "bimobilenet-ucmerced-20": _ucmerced(DEFAULT_MODEL, 0.2),
    "bimobilenet-ucmerced-50": _ucmerced(DEFAULT_MODEL, 0.5),
    "bimobilenet-k3-ucmerced-20": _ucmerced(_PAPERS_BIMOBILENET, 0.2, val_ratio=0),
    "bimobilenet-k3-ucmerced-50": Row(_PAPERS_BIMOBILENET, 0.5, val_ratio=0),
    "bimobilenet-rsscn7-20": _rsscn7(DEFAULT_MODEL, 0.2),
    "mobilenetv2-rsscn7-20": _rsscn7("mobilenetv2_100", 0.2),
    "se-mdpmnet-rsscn7-20": Row("se_mdpmnet", 0.2, epochs=20, val_ratio=0),
    "efpn-ucmerced-50": Row("efpn_resnet18", 0.5, epochs=24, image_size=160, val_ratio=0),
    "bimobilenet-eurosat-80": Row(DEFAULT_MODEL, 0.8),
    "semsdnet-eurosat-80": Row("semsdnet", 0.8),
    "se-resnext-eurosat-80": Row("se_resnext50", 0.8, weights="none", epochs=20, val_ratio=0),
}


def train(row: Row, data: Path, seed: int, run: Path) -> None:
    """Processor time is recorded, because other work on the machine doesn't change it."""
    if RUN.matches(run):
        return
    arguments: dict[str, Any] = {key: x for key, x in vars(row).items() if key != "tuned_on"}
    start = time.process_time()
    try:
        rsedge.train(data, run, seed=seed, resume=True, **arguments)
    finally:
        run.parent.mkdir(parents=True, exist_ok=True)
        with run.with_suffix(".seconds").open("a") as file:
            print(time.process_time() - start, file=file)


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


def figures(row: Row, data: Path, run: Path) -> dict[str, object]:
    settings = Metrics.read(run).settings
    table, accuracy = scored(row, data, run)
    seconds = sum(map(float, run.with_suffix(".seconds").read_text().split()))
    found: dict[str, object] = {
        "arguments": records.plain(row),
        "epochs": settings.epochs,
        "image_size": settings.image_size,
        "cpu": describe_machine().cpu,
        "core_minutes": round(seconds / 60, 1),
        "test_images": len(read_dataset(table).scenes),
        "accuracy": round(accuracy, 4),
    }
    return found if settings.seed else found | int8_figures(run, table)


def int8_figures(run: Path, table: Path) -> dict[str, object]:
    bundle = run.with_name(f"{run.name}-bundle")
    if not bundle.exists():
        export_int8(run, bundle)
    with Classifier(bundle, backend="cpu", precision="int8") as classifier:
        accuracy = classifier.evaluate(table).accuracy
    return {
        "int8_accuracy": round(accuracy, 4),
        "int8_float_layers": len(Bundle.open(bundle).graph("int8", "cpu").float_layers),
    }


@click.command(help=__doc__)
@click.argument("name", metavar="ROW", type=click.Choice(list(ROWS)))
@click.argument("data", type=click.Path(exists=True, path_type=Path))
@click.option("--seed", default=0, show_default=True)
@click.option("--work", type=click.Path(path_type=Path), default="runs", show_default=True)
@click.option(
    "--results", type=click.Path(path_type=Path), default=Path(__file__).parent / "results/papers"
)
def main(name: str, data: Path, seed: int, work: Path, results: Path) -> None:
    run = work / f"{name}-{seed}"
    train(ROWS[name], data, seed, run)
    text = json.dumps(figures(ROWS[name], data, run), indent=2)
    results.mkdir(parents=True, exist_ok=True)
    (results / f"{run.name}.json").write_text(text + "\n")
    click.echo(text)


if __name__ == "__main__":
    main()
