"""The bands of the training images, and the scale of their values."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from rsedge.training.config import ALL_BANDS
from rsedge_runtime import Bands, ImageError, Preprocessing, RsedgeError
from rsedge_runtime.datasets import Scene, Scenes
from rsedge_runtime.datasets.sampling import balanced_order
from rsedge_runtime.device.cores import usable_cores
from rsedge_runtime.imagery.matching.input_checks import HUGE, survey_of
from rsedge_runtime.imagery.open import is_picture, open_image
from rsedge_runtime.imagery.preprocessor import Preprocessor
from rsedge_runtime.imagery.view import dtype_name
from rsedge_runtime.parallel import ordered_map
from rsedge_runtime.progress import log, track

_MEASURED_IMAGES = 500
_GLANCED_IMAGES = 9
_RANGE_PERCENTILES = 0.1, 99.9


def fit_preprocessing(
    defaults: Preprocessing, scenes: Scenes, choice: str | None, own_statistics: bool
) -> Preprocessing:
    """`choice` is the setting `bands`. Colour pictures keep the default mean and `std`."""
    sample = balanced_order(scenes)[:_MEASURED_IMAGES]
    bands = _choose_bands(sample[:_GLANCED_IMAGES], choice, defaults.scaled)
    if bands is None:
        log.debug("Bands: RGB, in the range 0,255, as the images are 8-bit colour pictures.")
    else:
        log.info("The model will take %s images.", bands)
        log.debug("Bands: %s; their range is the data's own.", "as asked" if choice else "all")
    if bands is None and not own_statistics:
        return defaults
    return _measured(_unnormalised(defaults, bands), sample)


def raw_preprocessing(defaults: Preprocessing, scenes: Scenes, choice: str | None) -> Preprocessing:
    """The same bands as `fit_preprocessing` takes, with their values as they are."""
    sample = balanced_order(scenes)[:_GLANCED_IMAGES]
    return _unnormalised(defaults, _choose_bands(sample, choice, defaults.scaled))


def are_pictures(scenes: Scenes) -> bool:
    return _choose_bands(balanced_order(scenes)[:_GLANCED_IMAGES], None, False) is None


def _choose_bands(scenes: Scenes, choice: str | None, scaled: bool) -> Bands | None:
    # By the majority, so that a stray file is the one that gets the error.
    others = [scene for scene in scenes if not _is_picture(scene, scaled)]
    if choice is None and len(others) <= len(scenes) / 2:
        return None
    example = (others if len(others) > len(scenes) / 2 else scenes)[0].path
    with open_image(example) as view:
        reader = view.reader
        named = () if choice in (None, ALL_BANDS) else tuple(map(int, str(choice).split(",")))
        takes_alpha = choice == ALL_BANDS or reader.alpha in named
        own = tuple(range(1, reader.count + 1)) if takes_alpha else reader.data_bands
        colours = reader.colours and tuple(own.index(band) + 1 for band in reader.colours)
        dtype = dtype_name(reader, scaled)
    try:
        return Bands(named or tuple(range(1, len(own) + 1)), len(own), dtype, colours)
    except ValueError as error:
        raise RsedgeError(f"{example}: {error}. Change `bands`, or convert the images.") from error


def _unnormalised(defaults: Preprocessing, bands: Bands | None) -> Preprocessing:
    count = 3 if bands is None else len(bands.numbers)
    return replace(defaults, mean=(0.0,) * count, std=(1.0,) * count, bands=bands)


def _is_picture(scene: Scene, scaled: bool) -> bool:
    try:
        with open_image(scene.path) as view:
            return is_picture(view.reader) and not (scaled and view.reader.scales)
    except ImageError:  # reported with all the others when the images are loaded
        return True


def _measured(plain: Preprocessing, scenes: Scenes) -> Preprocessing:
    """With each band's mean and standard deviation, and the range of them all."""
    inputs = Preprocessor(plain)
    count = len(plain.mean)

    def read(scene: Scene) -> NDArray[np.float64]:
        if plain.bands is None:
            return inputs.prepare(scene.path).astype(np.float64)
        with inputs.open(scene.path) as view:
            return np.asarray(view.whole().values, np.float64)

    def moments(scene: Scene) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Each band's count, sum and sum of squares; and some of the values."""
        try:
            pixels = read(scene)
        except ImageError:  # reported with all the others when the images are loaded
            return np.zeros((3, count)), np.zeros(0)
        values = pixels.reshape(-1, count) / plain.unit
        sums = np.stack([np.nansum(x, axis=0) for x in (~np.isnan(values), values, values**2)])
        return sums, survey_of(pixels)[::2, ::2].ravel()

    each = list(track(ordered_map(moments, scenes, usable_cores()), "Measuring", len(scenes)))
    pixels, total, squares = np.sum([sums for sums, _ in each], axis=0)
    mean = total / np.maximum(pixels, 1)
    std = np.sqrt(np.maximum(squares / np.maximum(pixels, 1) - mean**2, 0))
    if std.max() > HUGE:  # the warning above has named the value
        raise RsedgeError(
            f"The training images' values reach {std.max():.1g} and more, which would overflow. "
            "Give their fill value as `nodata`."
        )
    std = np.where(std > 1e-6 * np.abs(mean), std, 1.0)  # a constant band is only shifted
    some = np.concatenate([values[np.isfinite(values)] for _, values in each])
    ends = np.percentile(some, _RANGE_PERCENTILES).tolist() if plain.bands and some.size else None
    return replace(
        plain, mean=tuple(mean.tolist()), std=tuple(std.tolist()), data_range=ends and tuple(ends)
    )
