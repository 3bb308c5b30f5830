"""Making an entry of the store of fixtures: python -m tests.building FOLDER NAME"""

import shutil
import sys
import tempfile
from pathlib import Path

import torch

from rsedge import train
from rsedge.datasets import synthetic
from rsedge_export import export
from rsedge_runtime import Bands, Preprocessing
from rsedge_runtime.datasets import Dataset, read_dataset
from tests.networks import TinyExits, TinyNet, small_network, trained_network, write_foundation
from tests.standins import CLASSES, FRAME, PREPROCESSING, SMALL, write_deep_copies
from tests.store import Store

USUAL = {"classes": CLASSES, "preprocessing": PREPROCESSING, "max_drop": 5}


def scenes(store, output):
    synthetic.generate(output, per_class=40)


def unseen(store, output):
    synthetic.generate(output / "all", per_class=140)
    for image in output.glob("all/*/*.jpg"):
        if (number := int(image.stem[-3:])) >= 40:
            place = output / ("val" if number % 2 else "test") / image.parent.name
            place.mkdir(parents=True, exist_ok=True)
            image.rename(place / image.name)


def weights(store, output):
    torch.save(trained_network(store["scenes"]).state_dict(), output)


def exit_weights(store, output):
    torch.save(trained_network(store["scenes"], TinyExits).state_dict(), output)


def bundle(store, output):
    export(load_network(store), output, calibration=store["scenes"], **USUAL)


def exits(store, output):
    export(load_exit_network(store), output, calibration=validated(store), **USUAL)


def trusted(store, output):
    export(load_network(store), output, calibration=validated(store), **USUAL)


def small(store, output):
    network = small_network(store["scenes"])
    options = {"classes": CLASSES[::-1], "preprocessing": SMALL, "max_drop": 100}
    export(network, output, calibration=store["scenes"], diagnose=False, **options)


def cascade(store, output):
    options = USUAL | {"first": store["small"], "frame_size": FRAME}
    export(load_network(store), output, calibration=validated(store), **options)


def tagged(store, output):
    """Multi-label, with a threshold for each class."""
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "all.csv")
        scenes = read_dataset(store["unseen"] / "val").scenes
        table.write_text("path,labels\n" + "".join(f"{x.path},{x.label}\n" for x in scenes))
        data = {"calibration": table, "trained_on": "none", "task": "multi-label"}
        export(load_network(store), output, precisions="fp32", **data, **USUAL)


def deep(store, output):
    """It takes bands 4, 3 and 2 of `write_deep_copies`."""
    bands = Bands((4, 3, 2), 4, "uint16")
    mean, std = (tuple(2550 * x for x in each) for each in (PREPROCESSING.mean, PREPROCESSING.std))
    options = USUAL | {"preprocessing": Preprocessing(32, 32, mean, std, bands=bands)}
    with tempfile.TemporaryDirectory() as folder:
        data = write_deep_copies(sorted(store["unseen"].glob("val/*/*.jpg"))[::2], Path(folder))
        options |= {"calibration": data, "trained_on": "none", "precisions": "fp32"}
        export(load_network(store), output, **options)


def run(store, output):
    train(store["scenes"], output, model="test_resnet", weights="none", epochs=12, image_size=32)


def foundation(store, output):
    write_foundation(output)


def load_network(store, kind=TinyNet, entry="weights"):
    network = kind()
    network.load_state_dict(torch.load(store[entry]))
    return network.eval()


def load_exit_network(store):
    return load_network(store, TinyExits, "exit_weights")


def validated(store):
    return Dataset(
        read_dataset(store["scenes"]).scenes, read_dataset(store["unseen"] / "val").scenes
    )


def build(store, name):
    """The entry appears only when it is whole."""
    unfinished = store.folder / f"{name}.part"
    shutil.rmtree(unfinished, ignore_errors=True)
    globals()[name](store, unfinished)
    unfinished.rename(store.folder / name)


if __name__ == "__main__":
    build(Store(Path(sys.argv[1])), sys.argv[2])
