"""The runtime's resize and crop, for an image whose size is known only when the graph runs.

ONNX's Resize has few of the filters, and antialiases only from opset 18, slowly. So the graph
computes the filter's weights itself. Each few rows of the result are then one small matrix product
with the rows of the source that they draw on. The columns are resized likewise, transposed.

An INT8 network's confidence moves by a few points when some pixels move by one level. So the
weights are rounded, and the two passes ordered, just as the runtime's libraries do it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsedge_export.packaging.whole.filters import FILTERS
from rsedge_export.packaging.whole.writer import Tensor
from rsedge_runtime import Preprocessing
from rsedge_runtime.imagery.preprocessing import ALIASED
from rsedge_runtime.imagery.transforms.resizing import centre_crop

_BLOCK = 8  # rows of the result for each product. More would multiply more zeros.
_CACHED_VALUES = 2**16  # as many are converted to floats at a time, so they stay in the cache
_PILLOW_UNIT = 2.0**22  # its weights for 8 bits are integers, of which this is 1
_SIMD_UNITS = 2.0 ** np.arange(22)  # the faster library takes the largest that fits 16 bits


@dataclass(frozen=True)
class _Side:
    """The height or the width. Each tensor is one int64."""

    length: Tensor  # of the image
    scaled: Tensor  # after the resize
    start: Tensor  # of the crop, which is negative where there are borders
    wanted: int

    def is_inside(self) -> Tensor:
        """Which of the result's pixels are no border."""
        places = self.start + np.arange(self.wanted, dtype=np.int64)
        return (places >= 0) & (places < self.scaled)


def fitted(image: Tensor, model: Preprocessing, border: NDArray[Any]) -> Tensor:
    """From height x width x the model's bands, in uint8 or float32, to the model's size."""
    rows, columns = _sides(image.length(0), image.length(1), model)

    def resized() -> Tensor:
        pixels = _Resize(model, rows, columns, image.dtype).of(image)
        if model.crop is None or (model.crop <= 1 and model.crop_mode != "border"):
            return pixels
        inside = rows.is_inside().reshape(-1, 1, 1) & columns.is_inside().reshape(1, -1, 1)
        return inside.choose(pixels, border.astype(image.dtype))

    if (crop := centre_crop(model)) is not None and crop.before != crop.size:
        return resized()
    fits = rows.length.equals(model.height) & columns.length.equals(model.width)
    return image.writer.either(fits, lambda: image, resized)


def _sides(height: Tensor, width: Tensor, model: Preprocessing) -> tuple[_Side, _Side]:
    """As `CentreCrop.scaled` and `CentreCrop.kept`."""
    crop = centre_crop(model)
    across, down = crop.before if crop else (model.width, model.height)
    if crop is None or crop.mode == "squash":
        scaled = [height.writer.constant([side], np.int64) for side in (down, across)]
    elif crop.mode == "center" and across == down:
        shorter = height.apply("Min", width)
        scaled = [side * down // shorter for side in (height, width)]
    else:
        sides = [height.cast(np.float64), width.cast(np.float64)]
        ratio = (sides[0] / down).apply(
            "Max" if crop.mode == "border" else "Min", sides[1] / across
        )
        scaled = [(side / ratio).apply("Round").apply("Max", 1).cast(np.int64) for side in sides]

    def side(length: Tensor, scaled: Tensor, wanted: int) -> _Side:
        spare = (scaled - wanted).apply("Max", 0)
        lacking = (wanted - scaled).apply("Max", 0)
        start = spare // 2
        if model.crop_rounding == "even":
            start = (spare.cast(np.float32) / 2).apply("Round").cast(np.int64)
        return _Side(length=length, scaled=scaled, start=start - lacking // 2, wanted=wanted)

    return side(height, scaled[0], model.height), side(width, scaled[1], model.width)


class _Resize:
    """Between the passes, the image is a matrix with a row for each row of pixels."""

    def __init__(
        self, model: Preprocessing, rows: _Side, columns: _Side, dtype: np.dtype[Any]
    ) -> None:
        self._model = model
        self._rows = rows
        self._columns = columns
        self._dtype = dtype
        self._is_aliased = model.resize == ALIASED  # one pass in Pillow, so it rounds only once
        is_colour = model.bands is None and not model.grey
        is_draft = model.draft and model.resize == "bilinear"
        # Where the runtime takes the faster library, whose sums are exact in float32.
        self._is_simd = is_colour and is_draft and model.crop is None and not model.across_first

    def of(self, image: Tensor) -> Tensor:
        matrix = image.reshape(0, -1)

        def down_first() -> Tensor:
            return self._across(self._resampled(matrix, self._rows))

        def across_first() -> Tensor:
            return self._resampled(self._across(matrix), self._rows)

        if self._is_simd or self._model.resize in (ALIASED, "nearest"):
            result = down_first()
        elif self._model.across_first:
            result = across_first()
        else:  # Pillow 13's rule
            lower = self._rows.length - self._rows.scaled
            narrower = self._columns.length - self._columns.scaled
            is_tall = lower > (narrower * 2).apply("Max", 0)
            result = image.writer.either(is_tall, down_first, across_first)
        if self._is_aliased and self._dtype == np.uint8:
            result = result + 1e-9  # or a flat area could lose a level
        return result.cast(self._dtype).reshape(*self._model.shape)

    def _across(self, matrix: Tensor) -> Tensor:
        # Two axes at a time, as a transpose that keeps the bands together is many times slower.
        columns = matrix.apply("Transpose").reshape(self._columns.length, -1)
        narrow = self._resampled(columns, self._columns)
        return narrow.reshape(self._model.width * self._model.shape[2], -1).apply("Transpose")

    def _resampled(self, matrix: Tensor, side: _Side) -> Tensor:
        """With the wanted number of rows."""
        if self._model.resize == "nearest":
            return matrix.take(_nearest(side))
        blocks = -(-side.wanted // _BLOCK)
        values = side.length * matrix.length(1)
        at_once = (blocks * _CACHED_VALUES / values).apply("Clip", 1, blocks)
        steps = (at_once + (blocks - 1)) // at_once
        # The last step may have blocks to spare, which repeat the last row.
        numbers = (steps * at_once * _BLOCK).count_up().apply("Min", side.wanted - 1)
        places = (numbers + side.start).reshape(steps, -1, _BLOCK, 1)
        sources, weights = self._weights(places.cast(np.float64), side)

        def step(indices: Tensor, factors: Tensor) -> Tensor:
            return self._stored(factors.apply("MatMul", matrix.take(indices).cast(factors.dtype)))

        stacked = matrix.writer.scan(step, [sources, weights], rank=3)
        ends = np.array([[0], [side.wanted]], np.int64)
        return stacked.reshape(-1, matrix.length(1)).apply("Slice", *ends)

    def _weights(self, places: Tensor, side: _Side) -> tuple[Tensor, Tensor]:
        """For each block, the rows of the source that it draws on, and their shares in its own."""
        radius, weight = FILTERS[self._model.resize]
        length = side.length.cast(np.float64)
        scale = length / side.scaled.cast(np.float64)
        stretch = scale.beside(1) if self._is_aliased else scale.apply("Max", 1)
        reach = stretch * radius
        centres = (places + 0.5) * scale
        firsts = (centres - reach + 0.5).apply("Max", 0).cast(np.int64)
        ends = (centres + reach + 0.5).apply("Min", length).cast(np.int64)
        span = (scale * (_BLOCK - 1) + reach * 2 + 1.001).cast(np.int64)
        sources = firsts.take([0], axis=2) + span.count_up()
        distances = (sources.cast(np.float64) - centres + 0.5) * (1 / stretch)
        weights = weight(distances)
        if self._is_simd:  # a triangle ends by itself, and every node counts here
            weights = weights * (sources < side.length).cast(np.float64)
        else:
            weights = weights * ((sources >= firsts) & (sources < ends)).cast(np.float64)
        totals = weights.reduce("ReduceSum", 3).apply("Max", 1e-9)  # which is 0 in a border
        indices = sources.apply("Min", side.length - 1).reshape(0, 0, -1)
        return indices, self._rounded(weights / totals)

    def _rounded(self, weights: Tensor) -> Tensor:
        if self._dtype != np.uint8 or self._is_aliased:
            return weights
        if not self._is_simd:
            return (weights * _PILLOW_UNIT).apply("Round") / _PILLOW_UNIT
        units = weights.beside(_SIMD_UNITS)
        fits = weights.reshape(-1).reduce("ReduceMax", 0) * units < 2**15 - 0.5
        unit = (units * fits.cast(np.float64)).reduce("ReduceMax", 0)
        return ((weights * unit + 0.5).cast(np.int32).cast(np.float64) / unit).cast(np.float32)

    def _stored(self, sums: Tensor) -> Tensor:
        """As the image is kept after a pass. Halves are rounded up."""
        if self._is_aliased:
            return sums
        if self._dtype != np.uint8:
            return sums.cast(self._dtype)
        if self._is_simd:  # a triangle doesn't overshoot
            return (sums + 0.5).cast(np.uint8)
        return (sums + 0.5).apply("Clip", 0, 255).cast(np.uint8)


def _nearest(side: _Side) -> Tensor:
    """Pillow adds up its steps, whose rounding errors decide the ties."""
    scale = side.length.cast(np.float64) / side.scaled.cast(np.float64)
    steps = (scale / 2).apply("Concat", scale.apply("Expand", side.scaled - 1), axis=0)
    sources = steps.apply("CumSum", np.int64(0)).cast(np.int64)
    places = side.start + np.arange(side.wanted, dtype=np.int64)
    return sources.take(places.apply("Min", side.scaled - 1).apply("Max", 0))
