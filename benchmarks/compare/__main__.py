"""rsedge against its peers, from files to labels and from one frame to its label.

    python -m benchmarks.compare RUN BUNDLE [IMAGES] -o benchmarks/results/NAME.json

IMAGES is a folder or zip of JPEGs to time. The accuracies are those on the run's test set. Without
IMAGES, that set gives both figures, as it must for a cascade, whose speed depends on the scenes.
The contenders take turns on the same files and cores, so that a noisy machine slows them alike.
"""

import contextlib
import json
import random
import shutil
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import click
import numpy as np
from PIL import Image

from benchmarks.compare.footprint import footprint, start_up
from benchmarks.compare.peers import Array, Contender, Peers
from rsedge import load_checkpoint
from rsedge.runs import CHECKPOINT, read_split
from rsedge_runtime import Classifier
from rsedge_runtime.bundle import Bundle
from rsedge_runtime.datasets import class_indices
from rsedge_runtime.datasets.sampling import balanced_order
from rsedge_runtime.device.cores import usable_cores
from rsedge_runtime.device.machine import describe_machine
from rsedge_runtime.imagery.finding import list_images
from rsedge_runtime.inference.session import Batch
from rsedge_runtime.options import Budget
from rsedge_runtime.parallel import ordered_map
from rsedge_runtime.storage import records
from rsedge_runtime.storage.files import open_binary

USUAL = "usual script"
BEST_PEER = "OpenVINO and NNCF"
FLOOR = "floor"

_CALIBRATION_IMAGES = 128
_FRAMES = 15
_SIDE = 400
_QUALITY = 100
_MOST_LOSS = 0.01  # of accuracy, by a network that counts for the floor


def ours(classifier: Classifier) -> Contender:
    session = classifier.session
    index = classifier.classes.index
    run = partial(session.run, concurrent=True)

    def network(images: Array) -> object:
        size = session.batch_size
        batches = [Batch.of([images[at : at + size]]) for at in range(0, len(images), size)]
        return list(ordered_map(run, batches, usable_cores()))

    return Contender(
        files=lambda paths: [index(result.label) for result in classifier.predict_many(paths)],
        frame=lambda frame: index(classifier.predict(frame).label),
        network=network if session.budget is None else None,
    )


def decode_alone(paths: Sequence[Path]) -> None:
    for _ in ordered_map(lambda path: Image.open(path).load(), paths, usable_cores()):
        pass


def seconds(work: Callable[[], object]) -> float:
    time.sleep(0.1)  # until the threads of the one before have stopped spinning
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def race(
    contenders: Mapping[str, Contender], paths: list[Path], resized: Array, rounds: int
) -> tuple[dict[str, list[float]], dict[str, list[float]]]:
    """For each round, each contender's images a second, and its median ms for one frame."""
    rates: dict[str, list[float]] = {name: [] for name in contenders}
    latencies: dict[str, list[float]] = {name: [] for name in contenders}
    alone = defaultdict(list)
    decoding = []
    frames = [np.asarray(Image.open(path).convert("RGB")) for path in paths[:_FRAMES]]
    for turn in range(rounds):
        # In a new order each time, because a contender is slowed by what ran before it.
        for name, contender in random.Random(turn).sample([*contenders.items()], len(contenders)):
            rates[name].append(len(paths) / seconds(partial(contender.files, paths)))
            marks = [time.perf_counter()]
            for frame in frames:
                contender.frame(frame)
                marks.append(time.perf_counter())
            latencies[name].append(1000 * float(np.median(np.diff(marks))))
            if contender.network:
                alone[name].append(seconds(partial(contender.network, resized)))
        decoding.append(seconds(partial(decode_alone, paths)))
    if alone:
        # One network for all rounds: each round's least time would be that of the luckiest one.
        fastest = min(alone.values(), key=statistics.median)
        rates[FLOOR] = (len(paths) / np.add(decoding, fastest)).tolist()
    return rates, latencies


def spread(values: Iterable[float]) -> dict[str, float]:
    listed = list(values)
    figures = {"median": statistics.median(listed), "min": min(listed), "max": max(listed)}
    return {name: round(float(value), 2) for name, value in figures.items()}


def copy_out(images: Iterable[Path], folder: Path) -> list[Path]:
    """The peers can't read from a zip."""
    folder.mkdir()
    copies = []
    for index, image in enumerate(images):
        copies.append(folder / f"{index}{image.suffix}")
        with open_binary(image) as source, copies[-1].open("wb") as target:
            shutil.copyfileobj(source, target)
    return copies


def enlarge(path: Path) -> Path:
    image = Image.open(path).convert("RGB").resize((_SIDE, _SIDE), Image.Resampling.LANCZOS)
    image.save(path, "JPEG", quality=_QUALITY)
    return path


def cascade_field(peers: Peers, bundle: Path, cascade: Path) -> dict[str, Contender]:
    """The cascade has no flags, unless it would then take every image through all its stages."""
    graph = Bundle.open(cascade).manifest.graphs[0]
    budget: Budget = "auto" if graph.auto_budget and not graph.default_budget else None
    return {
        USUAL: peers.script(peers.onnx_file),
        "rsedge": replace(ours(Classifier(bundle)), network=None),
        "rsedge, cascade": replace(ours(Classifier(cascade, budget=budget)), network=None),
    }


def field(peers: Peers, bundle: Path, brief: bool) -> dict[str, Contender]:
    """The one called rsedge has no flags."""
    contenders = {
        USUAL: peers.script(peers.onnx_file),
        BEST_PEER: peers.openvino(),
        "rsedge": ours(Classifier(bundle)),
        "rsedge, fp32": ours(Classifier(bundle, precision="fp32")),
        "rsedge, openvino": ours(Classifier(bundle, backend="openvino")),
    }
    if brief:
        return contenders
    return {
        "PyTorch": peers.pytorch(),
        "ONNX Runtime's quantiser": peers.quantised_by_onnx_runtime(per_channel=False),
        "the same, per channel": peers.quantised_by_onnx_runtime(per_channel=True),
        **contenders,
        "rsedge, fp16": ours(Classifier(bundle, precision="fp16")),
        "rsedge, cpu": ours(Classifier(bundle, backend="cpu")),
    }


def compare(
    run: Path,
    entrants: Callable[[Peers], dict[str, Contender]],
    images: Path | None,
    folder: Path,
    count: int,
    rounds: int,
    tested: int,
    enlarged: bool,
) -> dict[str, Any]:
    checkpoint = load_checkpoint(run / CHECKPOINT)
    split = read_split(run)
    calibration = balanced_order(split.train)[:_CALIBRATION_IMAGES]
    calibration_files = copy_out((scene.path for scene in calibration), folder / "calibration")
    contenders = entrants(Peers(checkpoint, calibration_files, folder))
    test = balanced_order(split.test)[:tested]
    test_files = copy_out((scene.path for scene in test), folder / "test")
    if enlarged:
        test_files = [enlarge(path) for path in test_files]
    targets = np.array(class_indices(test, checkpoint.classes))
    # This also warms each one up.
    accuracy = {
        name: np.mean(each.files(test_files) == targets) for name, each in contenders.items()
    }

    for name in contenders:
        if accuracy[name] < accuracy[USUAL] - _MOST_LOSS:
            contenders[name] = replace(contenders[name], network=None)

    timed = copy_out(list_images(images) if images else test_files, folder / "timed")
    paths = list(islice(cycle(timed), count))
    resized = np.stack([checkpoint.preprocessing.prepare(path) for path in paths])
    rates, latencies = race(contenders, paths, resized, rounds)
    return {
        "machine": records.plain(describe_machine()),
        "model": checkpoint.model,
        "images_a_round": count,
        "rounds": rounds,
        "test_images": len(test),
        "accuracy": {name: round(float(value), 4) for name, value in accuracy.items()},
        "images_per_second": {name: spread(values) for name, values in rates.items()},
        "frame_ms": {name: spread(values) for name, values in latencies.items()},
        "ratios": {
            name: {
                other: spread(np.divide(rates[name], rates[other]))
                for other in (USUAL, BEST_PEER, FLOOR)
                if other in rates
            }
            for name in contenders
            if name.startswith("rsedge")
        },
    }


@click.command(help=__doc__)
@click.argument("run", type=click.Path(exists=True, path_type=Path))
@click.argument("bundle", type=click.Path(exists=True, path_type=Path))
@click.argument("images", type=click.Path(exists=True, path_type=Path), required=False)
@click.option(
    "--cascade",
    type=click.Path(exists=True, path_type=Path),
    help="A cascade or a smaller model, to run beside BUNDLE and the usual script only.",
)
@click.option("--brief", is_flag=True, help="Leave out the slower peers and precisions.")
@click.option(
    "--enlarged",
    is_flag=True,
    help="Save the test images again as RSSCN7 is published, at 400 px and quality 100.",
)
@click.option("--start-up", "only_start_up", is_flag=True, help="Measure nothing but the start-up.")
@click.option("--count", default=224, show_default=True, help="Images a round.")
@click.option("--rounds", default=7, show_default=True)
@click.option("--test-images", default=2000, show_default=True, help="At most.")
@click.option(
    "--soak", default=20_000, show_default=True, help="Images for the memory; 0 skips it."
)
@click.option("-o", "--output", type=click.Path(path_type=Path), required=True)
def main(
    run: Path,
    bundle: Path,
    images: Path | None,
    cascade: Path | None,
    brief: bool,
    enlarged: bool,
    only_start_up: bool,
    count: int,
    rounds: int,
    test_images: int,
    soak: int,
    output: Path,
) -> None:
    with tempfile.TemporaryDirectory() as name, contextlib.redirect_stdout(sys.stderr):
        folder = Path(name)
        if only_start_up:
            first = list_images(images)[0] if images else read_split(run).test[0].path
            [file] = copy_out([first], folder / "timed")
            plain = Peers(load_checkpoint(run / CHECKPOINT), [file], folder).onnx_file
            result = {"start_up": start_up(bundle, plain, str(file), 2 * rounds + 1)}
            output.write_text(json.dumps(result, indent=2) + "\n")
            return
        entrants = partial(field, bundle=bundle, brief=brief)
        if cascade is not None:
            entrants = partial(cascade_field, bundle=bundle, cascade=cascade)
        result = compare(run, entrants, images, folder, count, rounds, test_images, enlarged)
        files = sorted(map(str, (folder / "timed").iterdir()))
        if cascade is None:
            result["start_up"] = start_up(bundle, folder / "plain.onnx", files[0], 2 * rounds + 1)
        if soak and cascade is None:
            result["footprint"] = footprint(bundle, files, soak, rounds)
    output.write_text(json.dumps(result, indent=2) + "\n")


if __name__ == "__main__":
    main()
