"""From the host's image to a network's input, as the runtime prepares an array."""

import numpy as np

from rsedge_export.packaging.whole.gaps import filled_bands, filled_picture
from rsedge_export.packaging.whole.resize import fitted
from rsedge_export.packaging.whole.writer import Tensor
from rsedge_runtime import Bands, Preprocessing
from rsedge_runtime.imagery.matching.summary import imagery_lines

_LUMA = np.array([[19595, 38470, 7471]], np.float32) / 2**16  # Pillow's, and exact in float32


def input_shape(model: Preprocessing) -> list[int | str]:
    """All the bands that the model's images have. A picture is RGB, also for a grey model."""
    return ["height", "width", model.bands.total if model.bands else 3]


def whole_input(model: Preprocessing) -> str:
    """What to feed the graph, in words."""
    content = "red, green and blue, upright"
    if bands := model.bands:
        content = f"every band of a {bands.total}-band {bands.dtype} image, in its training order"
        if len(bands.numbers) < bands.total:
            content += f", of which it uses {', '.join(map(str, bands.numbers))}"
    sentences = [f"{model.dtype}, {' x '.join(map(str, input_shape(model)))}: {content}"]
    if model.dtype == np.float32:
        sentences.append("NaN is no data")
    return ". ".join([*sentences, *imagery_lines(model)]) + "."


def prepared(image: Tensor, model: Preprocessing) -> Tensor:
    """A batch of one."""
    pixels = _bands(image, model, model.bands) if model.bands else _picture(image, model)
    return pixels.reshape(1, *model.shape)


def _picture(image: Tensor, model: Preprocessing) -> Tensor:
    levels = np.rint(255 * np.array(model.mean)).clip(0, 255)
    image = filled_picture(image, model)
    if model.grey:
        # As one row, which ONNX Runtime computes eight times as fast as one column.
        grey = image.beside(_LUMA).apply("Gemm", image.cast(np.float32).reshape(-1, 3), transB=1)
        image = (grey + 0.5).cast(np.uint8).reshape(image.length(0), image.length(1), 1)
    if model.bgr:
        return fitted(image, model, levels[::-1]).take([2, 1, 0], axis=2)
    return fitted(image, model, levels)


def _bands(image: Tensor, model: Preprocessing, bands: Bands) -> Tensor:
    if bands.numbers != tuple(range(1, bands.total + 1)):
        image = image.take(np.subtract(bands.numbers, 1), axis=2)
    values = filled_bands(image.cast(np.float32), model)
    pixels = fitted(values, model, model.unit * np.array(model.mean, np.float32))
    if model.dtype == np.uint8:
        return pixels.apply("Round").apply("Clip", 0, 255).cast(np.uint8)
    return pixels
