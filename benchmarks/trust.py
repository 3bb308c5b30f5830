"""How far a bundle's answers can be trusted: calibration, unknown scenes, and the promise of keep.

    python -m benchmarks.trust BUNDLE TEST [OTHER...] --keep A,B -o benchmarks/results/NAME.json

TEST are labelled scenes of the bundle's classes, and each OTHER a folder or archive of scenes that
it should not know. The promise is tried on random halves of TEST: one sets the threshold, as a
validation set would, and the other is kept or discarded.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np
from PIL import Image

from benchmarks.broken import broken_frames
from rsedge_runtime import Classifier, Prediction
from rsedge_runtime.datasets import Scenes, class_indices, read_dataset
from rsedge_runtime.datasets.sampling import balanced_order
from rsedge_runtime.inference.conformal import conformal_threshold
from rsedge_runtime.inference.evaluation import score
from rsedge_runtime.storage.files import open_binary
from rsedge_runtime.tasks import SINGLE_LABEL

_SPLITS, _BROKEN = 200, 20


def unknown_shares(names: Iterable[object], results: Iterable[Prediction]) -> dict[str, float]:
    groups = defaultdict(list)
    for name, result in zip(names, results, strict=True):
        for key in ("all", str(name)):
            groups[key].append(bool(result.unknown))
    return {name: round(float(np.mean(flags)), 4) for name, flags in groups.items()}


def promise(
    results: Sequence[Prediction], logits: Any, truth: Any, wanted: Any, max_miss: float
) -> dict[str, float]:
    odds, is_wanted = SINGLE_LABEL.log_odds(wanted, logits), wanted[truth]
    unknown, random, outcomes = np.array([x.unknown for x in results]), np.random.default_rng(0), []
    for _ in range(_SPLITS):
        setting, tried = np.array_split(random.permutation(len(odds)), 2)
        least = conformal_threshold(odds[setting][is_wanted[setting]], max_miss)
        discarded = (odds[tried] < least) & ~unknown[tried]
        outcomes.append((discarded[is_wanted[tried]].mean(), discarded.mean()))
    missed, saved = np.mean(outcomes, axis=0).round(4).tolist()
    return {"max_miss": max_miss, "missed": missed, "saved": saved}


def measure(
    classifier: Classifier, test: Scenes, others: dict[str, Scenes], keep: str, max_miss: float
) -> dict[str, Any]:
    def classify(scenes: Scenes) -> list[Prediction]:
        return list(classifier.predict_many([scene.path for scene in scenes]))

    results, classes = classify(test), classifier.classes
    logits = np.log([np.maximum(x.probabilities, 1e-38) for x in results])
    figures = score(SINGLE_LABEL, logits, test, classes, classifier.backend, classifier.precision)
    pictures = [np.asarray(Image.open(open_binary(x.path)).convert("RGB")) for x in test[:_BROKEN]]
    kinds, frames = zip(*broken_frames(pictures), strict=True)
    truth, wanted = np.array(class_indices(test, classes)), np.isin(classes, keep.split(","))
    return {
        "accuracy": round(figures.accuracy, 4),
        "calibration_error": round(figures.calibration_error or 0, 4),
        "unknown": {
            "test": unknown_shares(["test"] * len(test), results)["all"],
            "broken": unknown_shares(kinds, classifier.predict_many(frames)),
            **{k: unknown_shares([x.label for x in v], classify(v)) for k, v in others.items()},
        },
        "keep": promise(results, logits, truth, wanted, max_miss) if keep else None,
    }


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
    listed = {x.stem: read_dataset(x, allow_unlabelled=True).scenes for x in others}
    chosen, result = {name: balanced_order(x)[:count] for name, x in listed.items()}, {}
    for precision in ("fp32", "int8"):
        with Classifier(bundle, precision=precision) as classifier:
            result[precision] = measure(classifier, scenes, chosen, keep, max_miss)
    output.write_text(json.dumps(result, indent=2) + "\n")


if __name__ == "__main__":
    main()
