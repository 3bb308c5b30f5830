"""From the host's image to a network's input, as the runtime prepares an array."""

import numpy as np

from rsedge_export.packaging.whole.resize import fitted
from rsedge_export.packaging.whole.writer import Tensor
from rsedge_runtime import Preprocessing

_FLOAT_SLACK = 1e-6  # files and people round a nodata value
_LARGEST_FLOAT = 3.39e38
_LUMA = np.array([[19595], [38470], [7471]], np.float32) / 2**16  # Pillow's, and exact in float32


def input_shape(model: Preprocessing) -> list[int | str]:
    """All the bands that the model's images have. A picture is RGB, also for a grey model."""
    return ["height", "width", model.bands.total if model.bands else 3]


def whole_input(model: Preprocessing) -> str:
    """What to feed the graph, in words."""
    bands = model.bands
    if bands is None:
        words = "uint8, height x width x 3, of any size: red, green and blue, upright."
    else:
        values = "after their scale and offset" if model.scaled else "as they are stored"
        words = (
            f"{model.dtype}, height x width x {bands.total}, of any size: the values of a "
            f"{bands.total}-band {bands.dtype} image like those that it was trained on, {values}."
        )
    gaps = ["NaN"] if model.dtype == np.float32 else []
    if model.nodata is not None:
        gaps.append(f"{model.nodata:.8g}")
    return f"{words} No data is {' or '.join(gaps)}." if gaps else words


def prepared(image: Tensor, model: Preprocessing) -> Tensor:
    """A batch of one."""
    pixels = _bands(image, model) if model.bands else _picture(image, model)
    return pixels.reshape(1, *model.shape)


def _picture(image: Tensor, model: Preprocessing) -> Tensor:
    levels = np.rint(255 * np.array(model.mean)).clip(0, 255)
    if model.nodata is not None:
        image = _without_gaps(image, model.nodata)
    if model.grey:
        image = (image.cast(np.float32).apply("MatMul", _LUMA) + 0.5).cast(np.uint8)
    if model.bgr:
        return fitted(image, model, levels[::-1]).take([2, 1, 0], axis=2)
    return fitted(image, model, levels)


def _without_gaps(image: Tensor, nodata: float) -> Tensor:
    """A pixel that lacks every colour gets the mean of the others."""
    values = image.cast(np.float32)
    has_data = abs(values - nodata).reduce("ReduceMax", 2) > 0
    shares = has_data.cast(np.float64).reshape(1, -1)
    count = shares.reduce("ReduceSum", 1)
    sums = shares.apply("MatMul", values.cast(np.float64).reshape(-1, 3))
    mean = _requiring_data(sums / count.apply("Max", 1), count)
    return has_data.choose(image, mean.cast(np.uint8))


def _bands(image: Tensor, model: Preprocessing) -> Tensor:
    """A value that is missing becomes its band's mean, which is zero in the network."""
    assert model.bands is not None
    if model.bands.numbers != tuple(range(1, model.bands.total + 1)):
        image = image.take(np.subtract(model.bands.numbers, 1), axis=2)
    values = image.cast(np.float32)
    means = model.unit * np.array(model.mean, np.float32)
    if model.nodata is not None or image.dtype != np.uint8:
        has_data = _has_data(values, model.nodata)
        count = has_data.cast(np.float32).reshape(-1).reduce("ReduceMax", 0)
        values = has_data.choose(values, _requiring_data(values.beside(means), count))
    pixels = fitted(values, model, means)
    if model.dtype == np.uint8:
        return pixels.apply("Round").apply("Clip", 0, 255).cast(np.uint8)
    return pixels


def _has_data(values: Tensor, nodata: float | None) -> Tensor:
    is_finite = abs(values) < np.inf
    if nodata is None:
        return is_finite
    if abs(nodata) >= _LARGEST_FLOAT:
        return is_finite & (values * float(np.sign(nodata)) < _LARGEST_FLOAT)
    slack = _FLOAT_SLACK * abs(nodata)
    return is_finite & ((values < nodata - slack) | (values > nodata + slack))


def _requiring_data(colour: Tensor, count: Tensor) -> Tensor:
    """ONNX has no assertion, so where the runtime refuses an image, a reshape fails."""
    flat = colour.reshape(-1)
    size = flat.length(0) + (count < 1).cast(np.int64).reshape(1)
    return flat.writer.node("Reshape", [flat, size], flat.dtype, name="the_image_holds_no_data")
