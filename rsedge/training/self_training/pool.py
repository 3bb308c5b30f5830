"""The unlabelled scenes of a run: whole images, and tiles of what is much larger than its own."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

import numpy as np

from rsedge.training.data.sizes import size_of, usual_sizes
from rsedge_runtime import Preprocessing, RsedgeError
from rsedge_runtime.datasets import Data, Scenes
from rsedge_runtime.datasets.loading import prepare_sources
from rsedge_runtime.datasets.tables.table import listed_scenes
from rsedge_runtime.errors import join_names
from rsedge_runtime.extras import is_installed
from rsedge_runtime.imagery.finding import (
    list_images,
    may_be_band,
    natural_order,
    possible_bands,
    scene_folders,
    without_twins,
)
from rsedge_runtime.imagery.matching.ground import MOST_WIDENING, pixel_meters, require_detail
from rsedge_runtime.imagery.open import open_image
from rsedge_runtime.imagery.preprocessing import Pixels
from rsedge_runtime.imagery.preprocessor import Preprocessor
from rsedge_runtime.imagery.readers.base import Need, Window
from rsedge_runtime.progress import log, track
from rsedge_runtime.storage.files import is_container, is_file
from rsedge_runtime.storage.locations import Stack

MOST_SAMPLES = 10_000
_LEAST_VALID = 0.5


@dataclass(frozen=True)
class UnlabelledScene:
    path: Path
    window: Window | None = None  # None for the whole image
    bands: Stack | None = None  # if `path` is only the first of its files

    @property
    def source(self) -> Path | Stack:
        return self.bands or self.path


def list_unlabelled(sources: Sequence[str], stack: bool) -> tuple[Path, ...]:
    """Any labels that they have are never read."""
    found: list[Path] = []
    for source in (Data.at(each) for each in sources):
        if source.is_table:
            found += (scene.path for scene in listed_scenes(source))
        elif is_container(source.path):
            images = without_twins(list_images(source.path), keep_photos=False)
            found += scene_folders(images) if stack and may_be_band(images[0]) else images
        elif is_file(source.path):
            found.append(source.path)
        else:
            raise RsedgeError(
                f"{source} doesn't exist. Give `unlabelled` a folder, an archive, a table or a "
                "raster."
            )
    return tuple(dict.fromkeys(found))


def scenes_among(files: Sequence[Path], model: Preprocessing) -> list[UnlabelledScene]:
    """The files of one scene's bands are that scene, unless the model takes a single band."""
    takes_grey = model.bands is not None and model.bands.total == 1
    candidates = [] if takes_grey or not is_installed("rasterio") else possible_bands(files)
    if not candidates:
        return [UnlabelledScene(file) for file in files]
    from rsedge_runtime.mapping.batch.planning import band_groups

    scenes: dict[Path, UnlabelledScene] = {}
    # A group by its ground may hold a smaller one by its names.
    for group in sorted(band_groups(candidates), key=len, reverse=True):
        if scenes.keys().isdisjoint(group):
            ordered = sorted(group, key=lambda file: natural_order(file.stem))
            scene = UnlabelledScene(ordered[0], bands=Stack(tuple(ordered), is_ordered=False))
            scenes |= dict.fromkeys(group, scene)
    folders = {file.parent for file in scenes}
    # Such as a map of classes or a quality band, which the model could not take.
    strays = {x for x in candidates if x not in scenes and x.parent in folders and may_be_band(x)}
    if strays:
        log.info("Leaving out %s, with one band and of no scene.", join_names(sorted(strays)))
    taken = (scenes.get(file) or UnlabelledScene(file) for file in files if file not in strays)
    return list(dict.fromkeys(taken))


def _measure(scene: UnlabelledScene, model: Preprocessing) -> tuple[tuple[int, int], int | None]:
    """Its height and width, and the side in its pixels of the model's scenes, if both say."""
    meters = model.imagery and model.imagery.tile_meters
    if scene.bands is None and not (meters and is_installed("rasterio")):
        return size_of(scene.path), None
    with open_image(scene.source, need=Need.WINDOWS) as view:
        size = view.reader.height, view.reader.width
        if not meters or (pixel := pixel_meters(view.reader)) is None:
            return size, None
        require_detail(model, pixel)
        return size, max(round(meters / pixel), 1)


def choose_samples(
    scenes: Sequence[UnlabelledScene], labelled: Scenes, model: Preprocessing, seed: int
) -> list[UnlabelledScene]:
    """An image is cut if it is much larger than the labelled ones, or larger than chips.

    Its tiles cover the ground that those do or, where that is unknown, have as many pixels.
    """
    tile = model.tile
    usual = [tile] if tile else [math.sqrt(math.prod(size)) for size in usual_sizes(labelled)]
    usual_side = round(float(np.median(usual)))
    sides = []
    grids: list[tuple[int, int] | None] = []
    for scene in track(scenes, "Measuring", len(scenes)):
        size, on_ground = _measure(scene, model)
        side = on_ground or usual_side
        most = side if tile else MOST_WIDENING * side if on_ground else 2 * max(usual)
        is_cut = min(size) >= side and max(size) > most
        sides.append(side)
        grids.append((size[0] // side, size[1] // side) if is_cut else None)
    if cut := sum(grid is not None for grid in grids):
        log.info("Cutting %d unlabelled images into tiles.", cut)
    starts = np.cumsum([0] + [math.prod(grid or ()) for grid in grids])
    if starts[-1] > MOST_SAMPLES:
        log.info("Taking %d of the %d unlabelled scenes, at random.", MOST_SAMPLES, starts[-1])
    chosen = np.random.default_rng(seed).choice(starts[-1], min(starts[-1], MOST_SAMPLES), False)

    def sample(number: int) -> UnlabelledScene:
        index = int(np.searchsorted(starts, number, "right")) - 1
        if (grid := grids[index]) is None:
            return scenes[index]
        side = sides[index]
        top, left = (side * x for x in divmod(number - int(starts[index]), grid[1]))
        return replace(scenes[index], window=((top, top + side), (left, left + side)))

    return sorted(map(sample, np.sort(chosen).tolist()), key=lambda x: x.window is not None)


def read_samples(
    samples: Sequence[UnlabelledScene], model: Preprocessing
) -> Iterator[Pixels | None]:
    """As `choose_samples` orders them. A tile that is mostly without data gives None."""
    whole = [sample.source for sample in samples if sample.window is None]
    yield from prepare_sources(whole, model)
    inputs = Preprocessor(model)
    tiles = track(samples[len(whole) :], "Cutting", len(samples) - len(whole), "tile")
    for source, own in groupby(tiles, lambda sample: sample.source):
        with inputs.open(source, Need.WINDOWS) as view:
            view.survey(view.window)
            for sample in own:
                tile = view.read(sample.window or view.window)
                has_data = tile.valid is None or tile.valid.mean() >= _LEAST_VALID
                yield inputs.prepare(tile) if has_data else None
