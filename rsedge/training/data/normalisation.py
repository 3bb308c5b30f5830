"""The preprocessing that suits the training images, with the scale of their values."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from rsedge.training.config import Settings, value_options
from rsedge.training.data.imagery import with_bands, with_ground
from rsedge_runtime import ImageError, ImagerySpec, Preprocessing, RsedgeError
from rsedge_runtime.datasets import Scene, Scenes, class_names
from rsedge_runtime.datasets.sampling import balanced_order
from rsedge_runtime.device.cores import usable_cores
from rsedge_runtime.imagery.matching.names import POLARISATIONS, key_of
from rsedge_runtime.imagery.matching.nodata import HUGE
from rsedge_runtime.imagery.matching.summary import imagery_lines
from rsedge_runtime.imagery.matching.survey import survey_of
from rsedge_runtime.imagery.preprocessing import names_clouds
from rsedge_runtime.imagery.preprocessor import Preprocessor
from rsedge_runtime.imagery.spec import DECIBELS
from rsedge_runtime.parallel import ordered_map
from rsedge_runtime.progress import log, track

_MEASURED_IMAGES = 500
_RANGE_PERCENTILES = 0.1, 99.9


def fit_preprocessing(
    defaults: Preprocessing, scenes: Scenes, settings: Settings, own_statistics: bool
) -> Preprocessing:
    """Colour pictures keep the default mean and `std`."""
    sample = balanced_order(scenes)[:_MEASURED_IMAGES]
    model = raw_preprocessing(defaults, scenes, settings)
    if model.bands is None:
        log.debug("Bands: RGB, in the range 0,255, as the images are 8-bit colour pictures.")
    else:
        log.info("The model will take %s images.", model.bands)
        chosen = "as asked" if settings.bands else "all"
        log.debug("Bands: %s; their range is the data's own.", chosen)
    if model.bands is None and not own_statistics:
        model = replace(model, mean=defaults.mean, std=defaults.std)
    else:
        model = _with_decibels(_measured(model, sample))
    model = with_ground(model, sample, settings.tile_meters)
    if model.requires:
        log.info("%s.", ". ".join(imagery_lines(model)))
    return model


def raw_preprocessing(defaults: Preprocessing, scenes: Scenes, settings: Settings) -> Preprocessing:
    """The same bands as `fit_preprocessing` takes, with their values as they are."""
    if names_clouds(class_names(scenes)):
        defaults = replace(defaults, keep_clouds=True)
    return with_bands(defaults, balanced_order(scenes), settings.bands, value_options(settings))


def are_pictures(scenes: Scenes) -> bool:
    return raw_preprocessing(Preprocessing(), scenes, Settings()).bands is None


def _with_decibels(model: Preprocessing) -> Preprocessing:
    """Radar's backscatter is negative in no other unit."""
    if model.imagery is None or model.imagery.bands is None:
        return model
    bands = []
    for band, mean in zip(model.imagery.bands, model.mean, strict=True):
        is_negative = mean * model.unit * (band.scale or 1) + band.offset < 0
        is_decibels = is_negative and key_of(band.name or "") in POLARISATIONS
        bands.append(replace(band, unit=DECIBELS) if is_decibels and not band.unit else band)
    return replace(model, imagery=replace(model.imagery, bands=tuple(bands)))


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
    if std.max() > HUGE:
        raise RsedgeError(
            f"The training images' values reach {std.max():.1g} and more, which would overflow. "
            "Give their fill value as `nodata`."
        )
    std = np.where(std > 1e-6 * np.abs(mean), std, 1.0)  # a constant band is only shifted
    some = np.concatenate([values[np.isfinite(values)] for _, values in each])
    ends = np.percentile(some, _RANGE_PERCENTILES).tolist() if plain.bands and some.size else None
    model = replace(plain, mean=tuple(mean.tolist()), std=tuple(std.tolist()))
    if ends is None:
        return model
    peaks = [np.abs(values[np.isfinite(values)]).max(initial=0) for _, values in each]
    least_peak = float(min(filter(None, peaks), default=0))
    imagery = replace(plain.imagery or ImagerySpec(), least_peak=least_peak)
    return replace(model, data_range=tuple(ends), imagery=imagery)
