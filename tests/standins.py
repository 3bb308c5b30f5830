"""Small files that stand in for real ones. Importing this needs neither PyTorch nor GDAL."""

import json
import os
import platform
import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from rsedge.datasets.synthetic import CLASSES
from rsedge_runtime import Preprocessing
from rsedge_runtime.bundle import MANIFEST, Bundle
from rsedge_runtime.bundle.manifest import StoredFile
from rsedge_runtime.datasets import class_indices, read_dataset

ROOT = Path(__file__).parent.parent
PREPROCESSING, SMALL = Preprocessing(32, 32), Preprocessing(12, 12)
FRAME = 90, 160


def need(present, what):
    """Skip without it, unless this is CI on the platform for which all the wheels exist."""
    if not present:
        must = os.environ.get("CI") and (sys.platform, platform.machine()) == ("linux", "x86_64")
        (pytest.fail if must else pytest.skip)(f"needs {what}")


def load(scenes, preprocessing=PREPROCESSING):
    """The pixels and class indices of `DATA`."""
    listed = read_dataset(scenes).scenes
    pixels = np.stack([preprocessing.prepare(scene.path) for scene in listed])
    return pixels, np.array(class_indices(listed, CLASSES))


def write_images(root, *names):
    for index, name in enumerate(names):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("RGB", (8, 8), (index % 256, 0, 0)).save(root / name)
    return root


def write_pictures(root, *names):
    """Unlike those of `write_images`, no two are copies of each other."""
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        random = np.random.default_rng(list(name.encode()))
        Image.fromarray(random.integers(0, 256, (8, 8, 3), np.uint8)).save(root / name)
    return root


_STATED = "scales", "offsets", "descriptions", "units"


def write_raster(path, array, driver="GTiff", roles=None, mask=None, **profile):
    import rasterio
    from rasterio.enums import ColorInterp

    stated = {name: profile.pop(name) for name in _STATED if name in profile}
    stated |= {"colorinterp": [ColorInterp[role] for role in roles]} if roles else {}
    path.parent.mkdir(parents=True, exist_ok=True)
    height, width, count = array.shape
    with rasterio.open(
        path, "w", driver, width, height, count, **{"dtype": array.dtype} | profile
    ) as file:
        for name, value in stated.items():
            setattr(file, name, value)
        file.write(array.transpose(2, 0, 1))
        if mask is not None:
            file.write_mask(mask)
    return path


def write_deep_copies(images, folder):
    """In class folders, with ten times the values, and red, green and blue as bands 4, 3 and 2."""
    for file in images:
        colours = np.asarray(Image.open(file), np.uint16)[:, :, ::-1] * 10
        bands = np.dstack([0 * colours[:, :, 0] + 7, colours])
        write_raster(folder / file.parent.name / f"{file.stem}.tif", bands)
    return folder


def write_labels(path, features, crs, field="class", **options):
    """`features` are pairs of a class and a geometry."""
    import pyogrio.raw
    import shapely

    names, shapes = zip(*features, strict=True)
    values = [np.array(names, object if isinstance(names[0], str) else None)]
    wkb = shapely.to_wkb(np.array(shapes, object))
    pyogrio.raw.write(path, wkb, values, [field], crs=crs, geometry_type="Unknown", **options)
    return path


def flip_a_byte(file):
    content = bytearray(file.read_bytes())
    content[len(content) * 2 // 3] ^= 0x40
    file.write_bytes(content)


def shift_check_samples(folder, *graphs):
    """Make it look as if this machine computed these graphs wrongly."""
    manifest = Bundle.open(folder).manifest
    file = folder / manifest.checks.file
    arrays = dict(np.load(file))
    np.savez(file, **arrays | {name: arrays[name] + 100 for name in graphs})
    checks = StoredFile.of(file.name, file.read_bytes())
    (folder / MANIFEST).write_text(replace(manifest, checks=checks).to_json())


def with_full_range(folder):
    """Make it look like a bundle of the first release, whose INT8 weights have all 8 bits."""
    manifest = Bundle.open(folder).manifest
    graphs = tuple(replace(graph, reduced_range=None) for graph in manifest.graphs)
    (folder / MANIFEST).write_text(replace(manifest, graphs=graphs).to_json())
    return folder


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def python(code, *arguments, launcher=(), **options):
    """What a fresh interpreter prints, as JSON."""
    command = [*launcher, sys.executable, "-c", code, *map(str, arguments)]
    process = subprocess.run(command, capture_output=True, text=True, **options)
    assert process.returncode == 0, process.stderr
    return json.loads(process.stdout)


def sources_being_read():
    return [thread for thread in threading.enumerate() if thread.name.startswith("rsedge")]
