"""One row of the table that sets rsedge's accuracy beside the papers'.

    python -m benchmarks.papers ROW DATA --weights mobilenetv2_100.safetensors

It trains each seed, exports the first seed's network, and measures its INT8 graph on the test part.
Run again after a kill, it goes on. The figures go to benchmarks/results/papers/ROW.json.
"""

import json
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

import rsedge
from rsedge.evaluation import evaluate_checkpoint
from rsedge.runs import CHECKPOINT, REPEATS, RUN, read_split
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
    repeats: int = 1
    teacher: str | None = None
    weights: str | None = None
    epochs: int | None = None
    image_size: int | None = None
    val_ratio: float | None = None
    # The recipe was chosen on the training set of this ratio and seed 0, so that is never scored.
    tuned_on: float | None = None


_TEACHER = "facebook/dinov2-small"
_PAPERS_BIMOBILENET = "bimobilenet_k3_100"
ROWS = {
    "bimobilenet-ucmerced-20": Row(DEFAULT_MODEL, 0.2, tuned_on=0.5),
    "bimobilenet-ucmerced-20-taught": Row(DEFAULT_MODEL, 0.2, teacher=_TEACHER, tuned_on=0.5),
    "bimobilenet-ucmerced-50": Row(DEFAULT_MODEL, 0.5),
    "bimobilenet-ucmerced-50-taught": Row(DEFAULT_MODEL, 0.5, teacher=_TEACHER),
    "bimobilenet-k3-ucmerced-20": Row(
        _PAPERS_BIMOBILENET, 0.2, repeats=2, val_ratio=0, tuned_on=0.5
    ),
    "bimobilenet-k3-ucmerced-50": Row(_PAPERS_BIMOBILENET, 0.5, repeats=2, val_ratio=0),
    "mobilenetv2-rsscn7-20": Row("mobilenetv2_100", 0.2, repeats=3, epochs=30, val_ratio=0),
    "se-mdpmnet-rsscn7-20": Row("se_mdpmnet", 0.2, epochs=20, val_ratio=0),
    "efpn-ucmerced-50": Row("efpn_resnet18", 0.5, epochs=24, image_size=160, val_ratio=0),
    "semsdnet-eurosat-80": Row("semsdnet", 0.8),
    "se-resnext-eurosat-80": Row("se_resnext50", 0.8, weights="none", epochs=20, val_ratio=0),
}


def train(row: Row, data: Path, weights: Path | None, run: Path) -> None:
    """Processor time is recorded, because other work on the machine doesn't change it."""
    if RUN.matches(run):
        return
    arguments: dict[str, Any] = vars(row) | {"weights": row.weights or weights}
    del arguments["tuned_on"]
    start = time.process_time()
    try:
        rsedge.train(data, run, resume=True, **arguments)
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


def figures(row: Row, data: Path, run: Path, bundle: Path) -> dict[str, object]:
    folders = [run, *sorted(run.glob(f"{REPEATS}/*"))]
    settings = Metrics.read(run).settings
    tables, accuracies = zip(*(scored(row, data, folder) for folder in folders), strict=True)
    with Classifier(bundle, backend="cpu", precision="int8") as classifier:
        int8 = classifier.evaluate(tables[0])
    seconds = sum(map(float, run.with_suffix(".seconds").read_text().split()))
    return {
        "arguments": records.plain(row),
        "epochs": settings.epochs,
        "image_size": settings.image_size,
        "cpu": describe_machine().cpu,
        "core_minutes_a_seed": round(seconds / 60 / len(folders), 1),
        "test_images": int8.images,
        "accuracies": [round(each, 4) for each in accuracies],
        "int8_accuracy_of_first_seed": round(int8.accuracy, 4),
        "int8_float_layers": len(Bundle.open(bundle).graph("int8", "cpu").float_layers),
    }


@click.command(help=__doc__)
@click.argument("name", metavar="ROW", type=click.Choice(list(ROWS)))
@click.argument("data", type=click.Path(exists=True, path_type=Path))
@click.option("--weights", type=click.Path(path_type=Path), help="[default: from the hub]")
@click.option("--work", type=click.Path(path_type=Path), default="runs", show_default=True)
@click.option(
    "--results", type=click.Path(path_type=Path), default=Path(__file__).parent / "results/papers"
)
def main(name: str, data: Path, weights: Path | None, work: Path, results: Path) -> None:
    run = work / name
    bundle = work / f"{name}-bundle"
    train(ROWS[name], data, weights, run)
    if not bundle.exists():
        export_int8(run, bundle)
    text = json.dumps(figures(ROWS[name], data, run, bundle), indent=2)
    results.mkdir(parents=True, exist_ok=True)
    (results / f"{name}.json").write_text(text + "\n")
    click.echo(text)


if __name__ == "__main__":
    main()
