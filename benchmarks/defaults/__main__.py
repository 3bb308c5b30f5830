"""One seed of the default model on a fifth of DATA, or of the best model within a limit, in INT8.

    python -m benchmarks.defaults ucmerced.zip --seed 0 --rsscn7 rsscn7.zip
    python -m benchmarks.defaults ucmerced.zip --seed 0 --max-ms 2.4
    python -m benchmarks.defaults ucmerced.zip --seed 0 --max-mb 2

A search takes that seed's default model as its large network, which is the one that it would train
itself. Run again after a kill, it goes on. The figures go to benchmarks/results/defaults/.
"""

import json
from pathlib import Path
from typing import Any

import click

import rsedge
from rsedge.runs import RUN, read_split
from rsedge.training.metrics import Metrics
from rsedge_runtime import Classifier
from rsedge_runtime.bundle import Bundle
from rsedge_runtime.datasets import Dataset, Scene, Scenes, read_dataset
from rsedge_runtime.datasets.sampling import balanced_order, stratified_split
from rsedge_runtime.device.machine import describe_machine
from rsedge_runtime.imagery.corruptions.kinds import CORRUPTIONS
from rsedge_runtime.imagery.corruptions.reading import corrupting_preprocessors
from rsedge_runtime.imagery.preprocessor import Preprocessor
from rsedge_runtime.inference.evaluation import Evaluation
from rsedge_runtime.inference.evaluator import evaluate_scenes
from rsedge_runtime.storage import records

_TRAIN_RATIO = 0.2
# The recipes were tuned on the training sets of these ratios and seed 0.
_TUNED_ON = 0.5
_RSSCN7_TUNED_ON = 0.2
_TESTED_AT_EXPORT = 105  # for its own report. They set nothing.
_CORRUPTIONS = ("sensor", "jpeg")  # training has no JPEG compression
_LIKE_CLASSES = {
    "field": "agricultural",
    "riverlake": "river",
    "forest": "forest",
    "parking": "parkinglot",
    "industry": "buildings",
    "resident": "denseresidential",
}


def train(data: Path, run: Path, **options: Any) -> None:
    if not RUN.matches(run):
        rsedge.train(data, run, resume=True, **options)


def export(run: Path, bundle: Path) -> None:
    if not bundle.exists():
        test = Dataset(test=balanced_order(read_split(run).test)[:_TESTED_AT_EXPORT])
        rsedge.export_run(run, bundle, precisions=["fp32", "int8"], test=test)


def evaluate(classifier: Classifier, scenes: Scenes, corruption: str | None = None) -> Evaluation:
    reader = Preprocessor(classifier.session.bundle.manifest.preprocessing)
    if corruption is not None:
        paths = [scene.path for scene in scenes]
        reader = corrupting_preprocessors(reader, paths, [CORRUPTIONS[corruption]])[corruption]
    return evaluate_scenes(classifier.session, reader, classifier.postprocessor, scenes)


def like_classes(rsscn7: Path) -> Scenes:
    """Six of its classes under UC Merced's names. Its own may start with a letter, as aGrass."""
    _, scenes = stratified_split(read_dataset(rsscn7).train, _RSSCN7_TUNED_ON, 0)
    return tuple(
        Scene(scene.path, like)
        for scene in scenes
        for own, like in _LIKE_CLASSES.items()
        if (scene.label or "").lower().endswith(own)
    )


def figures(data: Path, run: Path, bundle: Path, rsscn7: Path | None) -> dict[str, Any]:
    """`untuned` are the test images that had no part in choosing a recipe."""
    metrics = Metrics.read(run)
    test = read_split(run).test
    others = {x.path.resolve() for x in stratified_split(read_dataset(data).train, _TUNED_ON, 0)[1]}
    untuned = tuple(scene for scene in test if scene.path.resolve() in others)
    tuned = tuple(scene for scene in test if scene.path.resolve() not in others)
    found: dict[str, Any] = {
        "trained_on": metrics.hardware,
        "cpu": describe_machine().cpu,
        "test_images": len(test),
        "untuned_images": len(untuned),
        "fp32": metrics.accuracy,
        "int8_mb": Bundle.open(bundle).graph("int8", "cpu").size / 1e6,
    }
    with Classifier(bundle, precision="int8") as classifier:
        parts = [evaluate(classifier, scenes) for scenes in (untuned, tuned)]
        found["int8"] = sum(part.accuracy * part.images for part in parts) / len(test)
        found["int8_untuned"] = parts[0].accuracy
        if not (metrics.search and metrics.search.max_ms):
            for name in _CORRUPTIONS:
                found[f"int8_untuned_{name}"] = evaluate(classifier, untuned, name).accuracy
        if rsscn7 is not None:
            found["int8_rsscn7"] = evaluate(classifier, like_classes(rsscn7)).accuracy
    if metrics.search is not None:
        found["search"] = records.plain(metrics.search)
    return {name: round(x, 4) if isinstance(x, float) else x for name, x in found.items()}


def measure(
    data: Path, work: Path, seed: int, rsscn7: Path | None, **limits: float | None
) -> tuple[str, dict[str, Any]]:
    """The row's name, and its figures."""
    run = default = work / f"{data.stem}-default-{seed}"
    train(data, default, train_ratio=_TRAIN_RATIO, seed=seed)
    if given := {name: value for name, value in limits.items() if value is not None}:
        kind = "-".join(f"{name.replace('_', '-')}-{value:g}" for name, value in given.items())
        run = work / f"{data.stem}-{kind}-{seed}"
        train(data, run, teacher=default, **given)
    bundle = work / f"{run.name}-bundle"
    export(run, bundle)
    return run.name, figures(data, run, bundle, rsscn7)


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, path_type=Path))
@click.option("--seed", default=0, show_default=True)
@click.option("--max-ms", type=float)
@click.option("--max-mb", type=float)
@click.option(
    "--rsscn7",
    type=click.Path(exists=True, path_type=Path),
    help="With UC Merced as DATA, also test on the like classes of this dataset.",
)
@click.option("--work", type=click.Path(path_type=Path), default="runs", show_default=True)
@click.option(
    "--results",
    type=click.Path(path_type=Path),
    default=Path(__file__).parent.parent / "results/defaults",
)
def main(results: Path, **options: Any) -> None:
    name, found = measure(**options)
    text = json.dumps(found, indent=2)
    results.mkdir(parents=True, exist_ok=True)
    (results / f"{name}.json").write_text(text + "\n")
    click.echo(text)


if __name__ == "__main__":
    main()
