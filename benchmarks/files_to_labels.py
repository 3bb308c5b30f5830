"""`predict_many` against the script that one would write without rsedge, and its memory.

    python benchmarks/files_to_labels.py BUNDLE IMAGES -o benchmarks/results/files_to_labels.json

IMAGES is a folder or zip of JPEGs. Both contenders read the same files on the same cores, taking
turns, so that a noisy machine slows them alike.
"""

import json
import shutil
import statistics
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import cycle, islice
from multiprocessing import get_context
from pathlib import Path
from typing import IO

import click
import numpy as np
from PIL import Image

from rsedge_runtime import Classifier, records
from rsedge_runtime.bundle import Bundle
from rsedge_runtime.files import list_images, open_binary
from rsedge_runtime.machine import describe_machine, peak_memory_mb

Contender = Callable[[Sequence[Path]], list[str]]


def usual_script(bundle: Bundle) -> Contender:
    """Pillow, normalisation in numpy, and ONNX Runtime's defaults in FP32, one image at a time."""
    import onnx
    import onnxruntime

    # The same network as a plain export has it: from the normalised float tensor on.
    model = onnx.load_from_string(bundle.read(bundle.graph("fp32", "cpu").stages[0]))
    normalised = next(node.input[0] for node in model.graph.node if node.op_type == "Conv")
    extractor = onnx.utils.Extractor(onnx.shape_inference.infer_shapes(model))
    plain = extractor.extract_model([normalised], [model.graph.output[0].name])
    session = onnxruntime.InferenceSession(plain.SerializeToString())
    classes, preprocessing = bundle.manifest.classes, bundle.manifest.preprocessing
    size = preprocessing.width, preprocessing.height
    mean, std = (np.array(values, np.float32) for values in (preprocessing.mean, preprocessing.std))

    def classify(path: Path) -> str:
        image = Image.open(path).convert("RGB").resize(size, Image.Resampling.BILINEAR)
        tensor = ((np.asarray(image, np.float32) / 255 - mean) / std).transpose(2, 0, 1)[None]
        return classes[int(session.run(None, {normalised: tensor})[0].argmax())]

    return lambda paths: [classify(path) for path in paths]


def peak_memory_after(bundle: Path, paths: list[Path], count: int) -> float | None:
    with Classifier(bundle, backend="cpu") as classifier:
        for _ in classifier.predict_many(islice(cycle(paths), count)):
            pass
    return peak_memory_mb()


def race(
    contenders: dict[str, Contender], paths: list[Path], rounds: int
) -> dict[str, list[float]]:
    """Each contender's images a second in each round."""
    rates: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, contender in contenders.items():
            time.sleep(0.3)  # until the threads of the one before have stopped spinning
            start = time.perf_counter()
            contender(paths)
            rates[name].append(len(paths) / (time.perf_counter() - start))
    return rates


def spread(values: Sequence[float]) -> dict[str, float]:
    figures = {"median": statistics.median(values), "min": min(values), "max": max(values)}
    return {name: round(value, 2) for name, value in figures.items()}


def copy_out(images: Path, folder: Path) -> list[Path]:
    copies = []
    for index, image in enumerate(list_images(images)):
        copies.append(folder / f"{index}{image.suffix}")
        with open_binary(image) as source, copies[-1].open("wb") as target:
            shutil.copyfileobj(source, target)
    return copies


@click.command(help=__doc__)
@click.argument("bundle", type=click.Path(exists=True, path_type=Path))
@click.argument("images", type=click.Path(exists=True, path_type=Path))
@click.option("--count", default=500, show_default=True, help="Images a round.")
@click.option("--rounds", default=9, show_default=True)
@click.option("-o", "--output", type=click.File("w"), default="-")
def main(bundle: Path, images: Path, count: int, rounds: int, output: IO[str]) -> None:
    with tempfile.TemporaryDirectory() as folder, Classifier(bundle, backend="cpu") as classifier:
        files = copy_out(images, Path(folder))
        contenders: dict[str, Contender] = {
            "usual_script": usual_script(Bundle.open(bundle)),
            "rsedge": lambda paths: [result.label for result in classifier.predict_many(paths)],
        }
        theirs, ours = (np.array(contender(files)) for contender in contenders.values())
        rates = race(contenders, list(islice(cycle(files), count)), rounds)
        memory = {}
        for total in (2 * count, 20 * count):
            with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
                memory[total] = fresh.submit(peak_memory_after, bundle, files, total).result()
        result = {
            "machine": records.plain(describe_machine()),
            "model": Bundle.open(bundle).manifest.model,
            "precision": classifier.precision,
            "files": len(files),
            "same_label": float(np.mean(ours == theirs)),
            "images_per_second": {name: spread(values) for name, values in rates.items()},
            "ratio": spread(np.divide(rates["rsedge"], rates["usual_script"]).tolist()),
            "peak_memory_mb_by_images": memory,
        }
    click.echo(json.dumps(result, indent=2), output)


if __name__ == "__main__":
    main()
