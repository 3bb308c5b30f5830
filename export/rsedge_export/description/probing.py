"""Finding out what a library's preprocessing does, from what it makes of a few pictures."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from rsedge_export.description.model_config import ModelConfig
from rsedge_runtime import Preprocessing
from rsedge_runtime.imagery.preprocessing import CROP_ROUNDINGS, FILTERS

Process = Callable[[Image.Image], NDArray[np.float32]]  # to bands x height x width

_MOST_ERROR = 0.5  # in levels, on average; a shift by one pixel gives over ten


def probe(process: Process) -> tuple[ModelConfig, bool]:
    """The nearest `Preprocessing`, and whether that gives the same pixels."""
    black, white, red = (process(Image.new("RGB", (64, 64), x)) for x in ("black", "white", "red"))
    _, height, width = black.shape
    low, high, reds = (x[:, height // 2, width // 2].astype(float) for x in (black, white, red))
    mean, std = (
        tuple(float(f"{x:.6g}") + 0 for x in y / (high - low)) for y in (-low, 1 + 0 * low)
    )
    bgr = bool(len(low) == 3 and abs(reds[2] - high[2]) < abs(reds[0] - high[0]))
    plain = Preprocessing(height, width, mean, std, bgr=bgr, grey=len(low) == 1, draft=False)

    def levels(image: Image.Image) -> NDArray[np.float64]:
        return np.asarray(255 * (process(image).transpose(1, 2, 0) - low) / (high - low))

    # Of several shapes, so that one of them starts its crop between two pixels.
    noise = np.random.default_rng(0).integers(0, 256, (height, 2 * width, 3), np.uint8)
    shapes = [(round(width * (1.6 + step / 150)), round(height * 1.3)) for step in range(8)]
    shapes += [shapes[0][::-1], (round(width * 1.3), 3 * height)]
    pictures = [Image.fromarray(noise).resize(shape) for shape in shapes]
    wanted = [levels(picture) for picture in pictures]
    if any(each.shape != plain.shape for each in wanted):
        raise ValueError("its output's size depends on the image")

    def error(each: Preprocessing, count: int = len(pictures)) -> float:
        pairs = zip(pictures[:count], wanted, strict=False)
        return max(float(np.abs(each.prepare(x) - pixels).mean()) for x, pixels in pairs)

    near = sorted(_framings(plain, _kept_share(levels, height)), key=lambda x: error(x, 1))[:4]
    best = min((replace(x, resize=name) for x in near for name in FILTERS), key=error)
    best = min(best, replace(best, across_first=True), key=error)
    return replace(ModelConfig.of(best), draft=None), error(best) <= _MOST_ERROR


def _kept_share(levels: Callable[[Image.Image], NDArray[np.float64]], side: int) -> float:
    """Of a square's side, by the slope that is left of a ramp."""
    ramp = levels(Image.linear_gradient("L").convert("RGB"))[:, :, 0].mean(axis=1)
    return float(np.polyfit(np.arange(side)[1:-1], ramp[1:-1], 1)[0] * side / 256)


def _framings(plain: Preprocessing, share: float) -> Iterator[Preprocessing]:
    yield plain
    nearest = round(plain.height / share)
    sides = range(max(nearest - 2, plain.height), nearest + 3)
    for side, mode, rounding in product(sides, ("center", "squash"), CROP_ROUNDINGS):
        yield replace(plain, crop=plain.height / side, crop_mode=mode, crop_rounding=rounding)
