"""Filling what has no data, by the rules of `rsedge_runtime.imagery.matching.nodata`."""

import numpy as np

from rsedge_export.packaging.whole.writer import Tensor
from rsedge_runtime import Preprocessing
from rsedge_runtime.imagery.matching import nodata as rules
from rsedge_runtime.imagery.matching.levels import TrainingLevels
from rsedge_runtime.imagery.matching.survey import MOST_PATCH, PATCHES
from rsedge_runtime.imagery.spec import ImagerySpec

_CORNERS = [0, PATCHES - 1, PATCHES * (PATCHES - 1), PATCHES**2 - 1]


def filled_picture(image: Tensor, model: Preprocessing) -> Tensor:
    """A pixel that lacks every colour gets the mean of the others."""
    if model.nodata is None:
        return image
    values = image.cast(np.float32)
    has_data = abs(values - model.nodata).reduce("ReduceMax", 2) > 0
    shares = has_data.cast(np.float64).reshape(1, -1)
    count = shares.reduce("ReduceSum", 1)
    sums = shares.apply("MatMul", values.cast(np.float64).reshape(-1, 3))
    mean = _requiring_data(sums / count.apply("Max", 1), count)
    return has_data.choose(image, mean.cast(np.uint8))


def filled_bands(values: Tensor, model: Preprocessing) -> Tensor:
    """A value that is missing becomes its band's mean, which is zero in the network."""
    spec = model.imagery or ImagerySpec()
    nodata = spec.nodata if model.nodata is None else model.nodata
    is_deep = model.dtype != np.uint8
    if nodata is None and not is_deep:
        return values
    means = values.beside(model.unit * np.array(model.mean, np.float32))
    has_data = abs(values) < np.inf if spec.blank_is_data else abs(values) <= rules.HUGE
    if nodata is not None:
        has_data &= _differs(values, nodata)
    if is_deep and not spec.blank_is_data:
        known = has_data.choose(values, means)
        has_data &= ~known.equals(_fill(known, model))
        if nodata is None and len(model.mean) > 1:
            has_data &= ~known.equals(_collar(known))
    count = has_data.cast(np.float32).reshape(-1).reduce("ReduceMax", 0)
    return has_data.choose(values, _requiring_data(means, count))


def _differs(values: Tensor, nodata: float) -> Tensor:
    if abs(nodata) >= rules.LARGEST_FLOAT:
        return values * float(np.sign(nodata)) < rules.LARGEST_FLOAT
    slack = rules.FLOAT_SLACK * abs(nodata)
    return (values < nodata - slack) | (values > nodata + slack)


def _fill(values: Tensor, model: Preprocessing) -> Tensor:
    """The least value, if it stands for no data by custom and no other is near it. Or else inf."""
    levels = TrainingLevels.of(model)
    fills = [fill for fill in rules.FILLS if not (levels and levels.admits(fill))]
    flat = values.reshape(-1)
    least = flat.reduce("ReduceMin", 0)
    is_fill = _count(least.equals(np.array([*fills, np.inf], np.float32))) > 0
    next_least = (flat > least).choose(flat, 0).reduce("ReduceMin", 0)
    return (is_fill & (next_least >= least / 2)).choose(least, np.inf)


def _collar(values: Tensor) -> Tensor:
    """The black or white that fills a corner's patch and another, and not all. Or else inf."""
    sizes = []
    for axis in (0, 1):
        length = values.length(axis)
        size = (length // 16).apply("Clip", 1, MOST_PATCH)
        starts = (length - size) * np.arange(PATCHES, dtype=np.int64)[:, None] // (PATCHES - 1)
        values = values.take((starts + size.count_up()).reshape(-1), axis)
        sizes.append(size)
    patches = values.reshape(PATCHES, sizes[0], PATCHES, -1)
    collar = values.beside(np.inf)
    for value in sorted(set(rules.COLLARS) - {255}):  # of which the runtime asks
        filled = abs(patches - value).reduce("ReduceMax", 1, 3).reshape(-1).equals(0)
        count = _count(filled)
        is_collar = (_count(filled.take(_CORNERS)) > 0) & (count > 1) & (count < PATCHES**2)
        collar = is_collar.choose(collar.beside(value), collar)
    return (sizes[0].apply("Min", sizes[1]) > 1).choose(collar, np.inf)


def _count(marks: Tensor) -> Tensor:
    return marks.cast(np.float32).reduce("ReduceSum", 0)


def _requiring_data(colour: Tensor, count: Tensor) -> Tensor:
    """ONNX has no assertion, so where the runtime refuses an image, a reshape fails."""
    flat = colour.reshape(-1)
    size = flat.length(0) + (count < 1).cast(np.int64).reshape(1)
    return flat.writer.node("Reshape", [flat, size], flat.dtype, name="the_image_holds_no_data")
