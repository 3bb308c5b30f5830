"""Compare the file of `package --for onnx` with the runtime, in its answers and its time.

python -m benchmarks.hosts BUNDLE DATA --sides 96,224,256,400 --host build/classify
"""

import json
import shlex
import subprocess
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

import click
import numpy as np
from PIL import Image

from rsedge_export import package
from rsedge_runtime import Classifier, Prediction
from rsedge_runtime.backends.onnxruntime.cpu import cpu_session
from rsedge_runtime.imagery.open import open_image


def resized(files: list[Path], sides: list[int], folder: Path) -> list[Path]:
    """Each gets the next of the sides. Every third is oblong, and every other is a JPEG file."""
    copies = []
    for number, file in enumerate(files):
        turn, index = divmod(number, len(sides))
        side = sides[index]
        copies.append(folder / f"{number}.{'jpg' if turn % 2 else 'png'}")
        size = side, side * 3 // 4 if turn % 3 == 2 else side
        Image.open(file).resize(size).save(copies[-1], quality=92, compress_level=1)
    return copies


def pixels_of(file: Path, classifier: Classifier) -> Any:
    if classifier.preprocessing.bands is None:
        return np.asarray(Image.open(file).convert("RGB"))
    with open_image(file) as view:
        return view.stored(view.window)[0]


def agreement(rows: list[dict[str, Any]], results: list[Prediction]) -> dict[str, float]:
    pairs = list(zip(rows, results, strict=True))
    same = {
        "label": [row["label"] == x.label for row, x in pairs],
        "labels": [set(row.get("labels", ())) == set(x.labels or ()) for row, x in pairs],
        "unknown": [row.get("unknown") == x.unknown for row, x in pairs],
    }
    errors = [abs(row["confidence"] - x.confidence) for row, x in pairs]
    same["within_0.05"] = [error <= 0.05 for error in errors]
    return {key: float(np.mean(marks)) for key, marks in same.items()} | {"worst": max(errors)}


def times(model: Path, classifier: Classifier, files: list[Path]) -> dict[str, Any]:
    """Mean milliseconds of the processor from a decoded image to its answer, by width."""
    session = cpu_session(model.read_bytes(), threads=1)
    seconds = defaultdict(list)
    for file in files:
        pixels = pixels_of(file, classifier)
        start = time.thread_time()
        session.run(None, {"image": pixels.astype(classifier.preprocessing.dtype, copy=False)})
        middle = time.thread_time()
        classifier.predict(pixels)
        for key in ("all", str(pixels.shape[1])):
            seconds[key].append((middle - start, time.thread_time() - middle))
    means = {key: (1000 * np.mean(each, axis=0)).round(2) for key, each in seconds.items()}
    return {key: {"file": ours, "predict": theirs} for key, (ours, theirs) in means.items()}


@click.command()
@click.argument("bundle", type=click.Path(exists=True))
@click.argument("data", type=click.Path(exists=True, path_type=Path))
@click.option("--count", default=300, help="How many of the folder's images to take.")
@click.option("--sides", help="Resize pictures to these sides in turn, such as 96,224,400.")
@click.option("--host", "hosts", multiple=True, help="An example's command.")
def main(bundle: str, data: Path, count: int, sides: str | None, hosts: tuple[str, ...]) -> None:
    found = sorted(x for x in data.rglob("*") if x.suffix.lower() in (".jpg", ".png", ".tif"))
    files = [found[index] for index in np.random.default_rng(0).permutation(len(found))[:count]]
    classifier = Classifier(bundle, backend="cpu", threads=1, budget="auto")
    with tempfile.TemporaryDirectory() as folder:
        if sides:
            files = resized(files, list(map(int, sides.split(","))), Path(folder))
        (model,) = package(bundle, Path(folder, "model.onnx"), "onnx", budget="auto")
        results = list(classifier.predict_many(files))
        # From a path, the runtime decodes a large JPEG at a fraction of its size, and no host does.
        decoded = list(classifier.predict_many(pixels_of(x, classifier) for x in files))
        report: dict[str, Any] = {"images": len(files), "bytes": model.stat().st_size}
        for host in hosts:
            lines = subprocess.check_output([*shlex.split(host), model, *files]).splitlines()
            rows = list(map(json.loads, lines))
            report[host] = {"paths": agreement(rows, results), "decoded": agreement(rows, decoded)}
        report["ms"] = times(model, classifier, files)
    click.echo(json.dumps(report))


if __name__ == "__main__":
    main()
