"""Learning from a few labels a class, with the rest of the training images unlabelled.

    python -m benchmarks.few_labels DATA --teacher facebook/dinov2-small

A fifth of DATA is the test set. Run again after a kill, it goes on.
"""

import csv
import json
from pathlib import Path
from typing import Any

import click

import rsedge
from rsedge.runs import MODEL_LABELLED
from rsedge_runtime.datasets import class_names, read_dataset, write_csv
from rsedge_runtime.datasets.sampling import stratified_split
from rsedge_runtime.storage.tables import write_row


def measure(
    data: Path, work: Path, labels: int, foreign: int, seed: int, **options: Any
) -> dict[str, Any]:
    """The last `foreign` classes are among the unlabelled images only."""
    pool, test = stratified_split(read_dataset(data).train, 0.8, seed)
    classes = class_names(pool)
    labelled, rest = stratified_split(pool, labels * len(classes) / len(pool), seed)
    known = classes[: len(classes) - foreign]
    work.mkdir(parents=True, exist_ok=True)
    write_csv(work / "unlabelled.csv", rest)
    with (work / "labelled.csv").open("w", encoding="utf-8", newline="") as file:
        write_row(file, ("path", "label", "split"))
        for part, scenes in (("train", labelled), ("test", test)):
            for scene in scenes:
                if scene.label in known:
                    write_row(file, (str(scene.path.absolute()), scene.label, part))
    options |= {"unlabelled": work / "unlabelled.csv", "seed": seed, "resume": True}
    metrics = rsedge.train(work / "labelled.csv", work / "run", **options)
    truth = {str(scene.path.absolute()): scene.label for scene in rest}
    with (work / "run" / MODEL_LABELLED).open(encoding="utf-8", newline="") as file:
        rows = [row for row in csv.DictReader(file) if truth[row["path"]] in known]
    right = sum(row["model_label"] == truth[row["path"]] for row in rows)
    return {
        "labelled": metrics.training_images,
        "unlabelled": metrics.unlabelled_images,
        "test_images": metrics.images,
        "accuracy": round(metrics.accuracy, 4),
        "right_pseudo_labels": right / len(rows),
    }


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, path_type=Path))
@click.option("--work", type=click.Path(path_type=Path), default="runs/few", show_default=True)
@click.option("--labels", default=5, show_default=True, help="For each class.")
@click.option("--foreign", default=0, show_default=True, help="Classes to give no labels.")
@click.option("--seed", default=0, show_default=True)
@click.option("--teacher")
@click.option("--weights", type=click.Path(path_type=Path), help="[default: from the hub]")
def main(**options: Any) -> None:
    click.echo(json.dumps(measure(**options), indent=2))


if __name__ == "__main__":
    main()
