"""A bundle's calibration, its out-of-distribution detection, and the miss rate of `keep`.

    python -m benchmarks.trust BUNDLE TEST [OTHER...] --keep A,B -o benchmarks/results/NAME.json

TEST are labelled scenes of the bundle's classes, and each OTHER a folder or archive of scenes that
it should not know. The conformal filter is tried on random halves of TEST: one sets the threshold,
as a validation set would, and the other is kept or discarded.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np
from numpy.typing import NDArray
from PIL import Image

from rsedge_runtime import Classifier, Prediction
from rsedge_runtime.datasets import Scenes, class_indices, read_dataset
from rsedge_runtime.datasets.sampling import balanced_order
from rsedge_runtime.imagery.corruptions.failed_frames import clouds
from rsedge_runtime.inference.conformal import least_kept_odds
from rsedge_runtime.inference.evaluation import score
from rsedge_runtime.storage.files import open_binary
from rsedge_runtime.tasks import SINGLE_LABEL

Array = NDArray[Any]

_SPLITS = 200
_CORRUPTED_SCENES = 20


def broken_frames(scenes: Sequence[Array], seed: int = 0) -> Iterator[tuple[str, Array]]:
    """One of each kind for each of these RGB scenes, and of its size.

    They are made in other ways than `corrupted_frames`, on which the detector was fitted.
    """
    random = np.random.default_rng(seed)
    for scene in scenes:
        grain = random.normal(size=scene.shape)
        overcast = clouds(random, scene.shape, slope=1)
        kinds = {
            "dark": scene * random.uniform(0, 0.06) + grain * random.uniform(0, 3),
            "blank": random.uniform(-20, 275) + grain * random.uniform(0, 2),
            "one colour": np.broadcast_to(random.uniform(0, 255, 3), scene.shape),
            "cloud": random.uniform(170, 235) + random.uniform(5, 30) * overcast + (-4, 0, 6),
            "noise": random.uniform(0, 256, scene.shape),
            "grey noise": random.uniform(60, 190)
            + random.normal(0, random.uniform(15, 60), overcast.shape).repeat(3, axis=2),
            "noisy scene": scene + grain * random.uniform(60, 100),
        }
        for kind, frame in kinds.items():
            yield kind, frame.clip(0, 255).astype(np.uint8)


def unknown_shares(names: Iterable[object], results: Iterable[Prediction]) -> dict[str, float]:
    groups = defaultdict(list)
    for name, result in zip(names, results, strict=True):
        for key in ("all", str(name)):
            groups[key].append(bool(result.unknown))
    return {name: round(float(np.mean(flags)), 4) for name, flags in groups.items()}


def conformal_outcome(
    results: Sequence[Prediction], logits: Any, truth: Any, wanted: Any, max_miss: float
) -> dict[str, float]:
    """The mean shares of wanted scenes that are missed, and of all scenes that are discarded."""
    odds = SINGLE_LABEL.log_odds(wanted, logits)
    is_wanted = wanted[truth]
    unknown = np.array([result.unknown for result in results])
    random = np.random.default_rng(0)
    outcomes = []
    for _ in range(_SPLITS):
        setting, tried = np.array_split(random.permutation(len(odds)), 2)
        least = least_kept_odds(odds[setting][is_wanted[setting]], max_miss)
        discarded = (odds[tried] < least) & ~unknown[tried]
        outcomes.append((discarded[is_wanted[tried]].mean(), discarded.mean()))
    missed, saved = np.mean(outcomes, axis=0).round(4).tolist()
    return {"max_miss": max_miss, "missed": missed, "saved": saved}


def measure(
    classifier: Classifier, test: Scenes, others: dict[str, Scenes], keep: str, max_miss: float
) -> dict[str, Any]:
    def classify(scenes: Scenes) -> list[Prediction]:
        return list(classifier.predict_many([scene.path for scene in scenes]))

    classes = classifier.classes
    results = classify(test)
    logits = np.log([np.maximum(x.probabilities, 1e-38) for x in results])
    figures = score(SINGLE_LABEL, logits, test, classes, classifier.backend, classifier.precision)
    pictures = [read_picture(scene.path) for scene in test[:_CORRUPTED_SCENES]]
    kinds, frames = zip(*broken_frames(pictures), strict=True)
    unknown = {
        "test": unknown_shares(["test"] * len(test), results)["all"],
        "broken": unknown_shares(kinds, classifier.predict_many(frames)),
    }
    for name, scenes in others.items():
        unknown[name] = unknown_shares([scene.label for scene in scenes], classify(scenes))
    truth = np.array(class_indices(test, classes))
    wanted = np.isin(classes, keep.split(","))
    return {
        "accuracy": round(figures.accuracy, 4),
        "calibration_error": round(figures.calibration_error or 0, 4),
        "unknown": unknown,
        "keep": conformal_outcome(results, logits, truth, wanted, max_miss) if keep else None,
    }


def read_picture(path: Path) -> Array:
    with open_binary(path) as file:
        return np.asarray(Image.open(file).convert("RGB"))


@click.command(help=__doc__)
@click.argument("bundle", type=click.Path(exists=True, path_type=Path))
@click.argument("test", type=click.Path(exists=True, path_type=Path))
@click.argument("others", type=click.Path(exists=True, path_type=Path), nargs=-1)
@click.option("--keep", default="", help="The classes that are wanted.")
@click.option("--max-miss", default=0.02, show_default=True)
@click.option("--count", default=400, show_default=True, help="Of each OTHER, at most.")
@click.option("-o", "--output", type=click.Path(path_type=Path), required=True)
def main(
    bundle: Path,
    test: Path,
    others: tuple[Path, ...],
    keep: str,
    max_miss: float,
    count: int,
    output: Path,
) -> None:
    scenes = balanced_order(read_dataset(test).for_evaluation)
    chosen = {}
    for other in others:
        listed = read_dataset(other, allow_unlabelled=True).scenes
        chosen[other.stem] = balanced_order(listed)[:count]
    result = {}
    for precision in ("fp32", "int8"):
        with Classifier(bundle, precision=precision) as classifier:
            result[precision] = measure(classifier, scenes, chosen, keep, max_miss)
    output.write_text(json.dumps(result, indent=2) + "\n")


if __name__ == "__main__":
    main()
