"""The unlabelled scenes of a run: whole images, and tiles of what is much larger than its own."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import numpy as np

from rsedge.training.data.sizes import size_of, usual_sizes
from rsedge_runtime import Preprocessing, RsedgeError
from rsedge_runtime.datasets import Data, Scene, Scenes
from rsedge_runtime.datasets.loading import prepare_scenes
from rsedge_runtime.datasets.tables.table import listed_scenes
from rsedge_runtime.imagery.finding import list_images, scene_folders, warn_of_bands
from rsedge_runtime.imagery.preprocessing import Pixels
from rsedge_runtime.imagery.preprocessor import Preprocessor
from rsedge_runtime.imagery.readers.base import Need, Window
from rsedge_runtime.progress import log, track
from rsedge_runtime.storage.files import is_container, is_file

MOST_SAMPLES = 10_000
_LEAST_VALID = 0.5


@dataclass(frozen=True)
class UnlabelledScene:
    path: Path
    window: Window | None = None  # None for the whole image


def list_unlabelled(sources: Sequence[str], stack: bool) -> tuple[Path, ...]:
    """Any labels that they have are never read."""
    found: list[Path] = []
    for source in (Data.at(each) for each in sources):
        if source.is_table:
            found += (scene.path for scene in listed_scenes(source))
        elif is_container(source.path):
            images = list_images(source.path)
            found += scene_folders(images) if stack else images
            warn_of_bands(() if stack else images)
        elif is_file(source.path):
            found.append(source.path)
        else:
            raise RsedgeError(
                f"{source} doesn't exist. Give `unlabelled` a folder, an archive, a table or a "
                "raster."
            )
    return tuple(dict.fromkeys(found))


def choose_samples(
    files: Sequence[Path], labelled: Scenes, tile: int | None, seed: int
) -> list[UnlabelledScene]:
    """An image is cut if it is over twice as large as the labelled ones, or larger than chips."""
    sides = [tile] if tile else [math.sqrt(math.prod(size)) for size in usual_sizes(labelled)]
    side = round(float(np.median(sides)))
    most = tile or 2 * max(sides)
    grids = [
        (size[0] // side, size[1] // side) if min(size) >= side and max(size) > most else None
        for size in track(map(size_of, files), "Measuring", len(files))
    ]
    if cut := sum(grid is not None for grid in grids):
        log.info("Cutting %d unlabelled images into tiles of %d px.", cut, side)
    starts = np.cumsum([0] + [math.prod(grid or ()) for grid in grids])
    if starts[-1] > MOST_SAMPLES:
        log.info("Taking %d of the %d unlabelled scenes, at random.", MOST_SAMPLES, starts[-1])
    chosen = np.random.default_rng(seed).choice(starts[-1], min(starts[-1], MOST_SAMPLES), False)

    def sample(number: int) -> UnlabelledScene:
        index = int(np.searchsorted(starts, number, "right")) - 1
        if (grid := grids[index]) is None:
            return UnlabelledScene(files[index])
        top, left = (side * x for x in divmod(number - int(starts[index]), grid[1]))
        return UnlabelledScene(files[index], ((top, top + side), (left, left + side)))

    return sorted(map(sample, np.sort(chosen).tolist()), key=lambda x: x.window is not None)


def read_samples(
    samples: Sequence[UnlabelledScene], model: Preprocessing
) -> Iterator[Pixels | None]:
    """As `choose_samples` orders them. A tile that is mostly without data gives None."""
    whole = [Scene(sample.path, None) for sample in samples if sample.window is None]
    yield from prepare_scenes(whole, model)
    inputs = Preprocessor(model)
    tiles = track(samples[len(whole) :], "Cutting", len(samples) - len(whole), "tile")
    for path, own in groupby(tiles, lambda sample: sample.path):
        with inputs.open(path, Need.WINDOWS) as view:
            view.survey(view.window)
            for sample in own:
                tile = view.read(sample.window or view.window)
                has_data = tile.valid is None or tile.valid.mean() >= _LEAST_VALID
                yield inputs.prepare(tile) if has_data else None
