"""What a few labels mend, in a bundle of UC Merced, through `review`, `adapt` and `patch`.

    python -m benchmarks.adaptation BUNDLE RUN/test.csv rsscn7.zip -o adaptation.json

Labels are drawn from every fourth image of RSSCN7 and from half of the test set, on which the
constants were chosen too. The figures are from other images.
"""

import json
import statistics
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import numpy as np
from PIL import Image

from rsedge_runtime import Classifier, RsedgeError, adapt, patch, review
from rsedge_runtime.datasets import Scene, class_names, read_dataset, write_csv
from rsedge_runtime.datasets.loading import prepare_scenes
from rsedge_runtime.imagery.corruptions.failed_frames import corrupted_frames
from rsedge_runtime.imagery.corruptions.kinds import through_sensor
from rsedge_runtime.inference.evaluation import calibration_error
from rsedge_runtime.inference.postprocess import Thresholds, calibrated
from rsedge_runtime.inference.session import Batch
from rsedge_runtime.parallel import batched
from rsedge_runtime.storage.files import open_binary

LIKE_CLASSES = {
    "bField": "agricultural",
    "cIndustry": "buildings",
    "dRiverLake": "river",
    "eForest": "forest",
    "fResident": "denseresidential",
    "gParking": "parkinglot",
}
NEW_CLASS = "aGrass"
PRECISION = "int8"

_REVIEWED_PER_CLASS = 50  # the scenes among which `review` and chance choose
_VERIFIED = 4

Figures = dict[str, float]


@dataclass(frozen=True)
class Scored:
    """A patch leaves the graph as it is, so that runs once for all the draws."""

    scenes: Sequence[Scene]
    logits: Any
    ood_scores: Any
    features: Any

    @classmethod
    def of(cls, classifier: Classifier, scenes: Sequence[Scene]) -> "Scored":
        batches = batched(prepare_scenes(scenes, classifier.preprocessor), 4)
        outputs = [classifier.session.every_exit(Batch(np.stack(x))) for x in batches]
        logits, scores, features = (np.array(x) for x in zip(*_rows(outputs), strict=True))
        return cls(scenes, logits, scores, features)

    def figures(self, classifier: Classifier) -> Figures:
        """In percent. The first scenes show that `predict` gives the same."""
        session = classifier.session
        logits = calibrated(session.graph, self.logits, 1)
        scores = self.ood_scores
        if session.head is not None:
            logits = session.head.logits(self.logits, self.features)
            scores = session.head.ood_scores(self.ood_scores, self.features)
        task = session.bundle.task
        for scene, own in zip(self.scenes[:_VERIFIED], logits, strict=False):
            found = classifier.predict(scene.path).probabilities
            assert np.abs(found - task.probabilities(own)).max() < 0.01, scene
        truth = np.array([[x.label == name for name in classifier.classes] for x in self.scenes])
        most = Thresholds.of(session.bundle, session.graph, None).most_ood_score
        return {
            "accuracy": 100 * task.accuracy(logits, truth),
            "unknown": 100 * float((scores > most).mean()),
            "calibration_error": 100 * calibration_error(task, logits, truth),
        }


def _rows(outputs: Sequence[Any]) -> list[tuple[Any, ...]]:
    return [
        row for x in outputs for row in zip(x.logits[0], x.ood_scores[0], x.features, strict=True)
    ]


def drawn(scenes: Sequence[Scene], per_class: int, seed: int) -> list[Scene]:
    random = np.random.default_rng(seed)
    classes = ([x for x in scenes if x.label == name] for name in class_names(scenes))
    return [own[row] for own in classes for row in random.permutation(len(own))[:per_class]]


def through_the_sensor(scenes: Sequence[Scene], folder: Path) -> list[Scene]:
    random = np.random.default_rng(0)
    copies = []
    for scene in scenes:
        copy = folder / f"{scene.path.stem}.bmp"
        if not copy.exists():
            with open_binary(scene.path) as file, Image.open(file) as picture:
                levels = through_sensor(np.asarray(picture.convert("RGB"), np.float32), random)
            Image.fromarray(np.rint(levels).clip(0, 255).astype(np.uint8)).save(copy)
        copies.append(Scene(copy, scene.label))
    return copies


def failed_frames(classifier: Classifier, scenes: Sequence[Scene], folder: Path) -> list[Scene]:
    frames = corrupted_frames(np.stack(list(prepare_scenes(scenes, classifier.preprocessor))))
    files = [folder / f"failed-{number}.bmp" for number in range(len(frames))]
    for frame, file in zip(frames, files, strict=True):
        Image.fromarray(frame).save(file)
    return [Scene(file, "failed") for file in files]


def patched(
    bundle: Path, labels: Sequence[Scene], scored: dict[str, Scored], work: Path
) -> Figures:
    """Where an update is refused, the bundle stays as it was."""
    write_csv(work / "labels.csv", labels)
    started = time.process_time()
    try:
        report = adapt(bundle, work / "labels.csv", work / "p", precision=PRECISION, overwrite=True)
    except RsedgeError as error:
        click.echo(error, err=True)
        return measured(bundle, scored) | {"refused": 1}
    own = {"kB": report.bytes / 1000, "core_seconds": time.process_time() - started, "refused": 0}
    patch(bundle, work / "p", work / "patched", overwrite=True)
    return measured(work / "patched", scored) | own | {"estimate": 100 * report.new_scenes.after}


def measured(bundle: Path, scored: dict[str, Scored]) -> Figures:
    with Classifier(bundle, precision=PRECISION) as classifier:
        each = {name: scenes.figures(classifier) for name, scenes in scored.items()}
    return {f"{name} {key}": x for name, figures in each.items() for key, x in figures.items()}


def measure(bundle: Path, test: Path, rsscn7: Path, draws: int, work: Path) -> dict[str, Any]:
    own = read_dataset(test).scenes
    own_pool = own[::4] + own[1::4]
    own_test = own[2::4] + own[3::4]
    other = [
        Scene(x.path, LIKE_CLASSES.get(str(x.label), x.label)) for x in read_dataset(rsscn7).scenes
    ]
    pool = other[::4]
    like_pool = [x for x in pool if x.label != NEW_CLASS]
    with Classifier(bundle, precision=PRECISION, embeddings=True) as classifier:
        old = {"old": Scored.of(classifier, own_test)}
        like = {"new": Scored.of(classifier, [x for x in other[1::2] if x.label != NEW_CLASS])}
        grass = {"grass": Scored.of(classifier, [x for x in other[1::2] if x.label == NEW_CLASS])}
        sensed = through_the_sensor(own_test, work)
        sensor = {"new": Scored.of(classifier, sensed)}
        lacking = class_names(own)[::4]
        unlabelled = {"other": Scored.of(classifier, [x for x in sensed if x.label in lacking])}
        failed = {"failed": Scored.of(classifier, failed_frames(classifier, own_test[::35], work))}
    count = 5 * len(LIKE_CLASSES)

    def by_review(seed: int) -> list[Scene]:
        flight = {str(x.path): x for x in drawn(like_pool, _REVIEWED_PER_CLASS, seed)}
        folder = work / f"review-{seed}"
        found = review(bundle, list(flight), folder, count=count, precision=PRECISION)
        return [flight[str(result.path)] for result in found.chosen.values()]

    def by_chance(seed: int) -> list[Scene]:
        flight = drawn(like_pool, _REVIEWED_PER_CLASS, seed)
        return [flight[row] for row in np.random.default_rng(seed).permutation(len(flight))[:count]]

    cases: dict[str, tuple[Callable[[int], list[Scene]], dict[str, Scored]]] = {
        "RSSCN7, 5 a class": (lambda seed: drawn(like_pool, 5, seed), like | grass | failed),
        "a new class alone, 10": (
            lambda seed: drawn([x for x in pool if x.label == NEW_CLASS], 10, seed),
            like | grass,
        ),
        "RSSCN7 and a new class, 10 a class": (lambda seed: drawn(pool, 10, seed), like | grass),
        "RSSCN7, 20 a class": (lambda seed: drawn(like_pool, 20, seed), like),
        "RSSCN7, 30 by review": (by_review, like),
        "RSSCN7, 30 at random": (by_chance, like),
        "the simulated sensor, 5 a class": (
            lambda seed: through_the_sensor(drawn(own_pool, 5, seed), work),
            sensor,
        ),
        "the simulated sensor, 5 a class of 15": (
            lambda seed: through_the_sensor(
                drawn([x for x in own_pool if x.label not in lacking], 5, seed), work
            ),
            sensor | unlabelled,
        ),
    }
    results = {}
    for name, (labels, scored) in cases.items():
        each = [patched(bundle, labels(seed), scored | old, work) for seed in range(draws)]
        keys = dict.fromkeys(key for figures in each for key in figures)
        means = {k: round(statistics.mean(x[k] for x in each if k in x), 2) for k in keys}
        results[name] = {"before": measured(bundle, scored | old), "mean": means, "draws": each}
        click.echo(f"{name}: from {results[name]['before']} to {means}")
    return results


@click.command()
@click.argument("bundle", type=Path)
@click.argument("test", type=Path)
@click.argument("rsscn7", type=Path)
@click.option("--draws", default=5, show_default=True)
@click.option("-o", "--output", type=Path, required=True)
def main(bundle: Path, test: Path, rsscn7: Path, draws: int, output: Path) -> None:
    with tempfile.TemporaryDirectory() as work:
        results = measure(bundle, test, rsscn7, draws, Path(work))
    rounded = json.loads(json.dumps(results), parse_float=lambda text: round(float(text), 2))
    output.write_text(json.dumps(rounded, indent=1) + "\n")


if __name__ == "__main__":
    main()
