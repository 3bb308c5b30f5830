"""Reading scenes through a corruption, which comes between the decoder and the model's resize."""

import math
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..preprocessor import Input, Preprocessor
from ..sources import Tile
from .kinds import Corruption, Levels, resized

# The strengths are for scenes of this size. In a far larger one, the model's resize would undo
# a blur or noise.
_SIDE = 256
# ImageNet's, in grey levels.
_PICTURE_MEAN = 115
_PICTURE_DEVIATION = 58
_SURVEYED_SCENES = 64
_SURVEYED_PIXELS = 4096  # of each


@dataclass(frozen=True)
class GreyScale:
    """For each band, the value that counts as black, and how much one grey level is."""

    black: NDArray[np.float32]
    level: NDArray[np.float32]

    @classmethod
    def of(cls, tiles: Iterable[Tile]) -> "GreyScale":
        """It gives each band a picture's mean and spread, so that its units make no difference."""
        samples = []
        for tile in tiles:
            pixels = tile.values.reshape(-1, tile.values.shape[2])
            samples.append(pixels[:: math.ceil(len(pixels) / _SURVEYED_PIXELS)].astype(np.float64))
        known = np.ma.masked_invalid(np.concatenate(samples))
        level = known.std(axis=0).filled(0) / _PICTURE_DEVIATION
        black = known.mean(axis=0).filled(0) - _PICTURE_MEAN * level
        return cls(black=black.astype(np.float32), level=level.astype(np.float32))

    def levels(self, values: NDArray[Any]) -> Levels:
        return np.asarray((values - self.black) / np.where(self.level > 0, self.level, 1))

    def values(self, levels: Levels) -> NDArray[np.float32]:
        return np.asarray(self.black + levels * self.level)


_EIGHT_BIT = GreyScale(black=np.zeros(1, np.float32), level=np.ones(1, np.float32))


def corrupting_preprocessors(
    clean: Preprocessor, scenes: Sequence[Input], corruptions: Iterable[Corruption]
) -> dict[str, Preprocessor]:
    """By the corruption's name. `scenes` give the scale of imagery that is not 8-bit."""
    scale = _EIGHT_BIT
    if clean.preprocessing.dtype != np.uint8:
        surveyed = scenes[:: math.ceil(len(scenes) / _SURVEYED_SCENES)]
        scale = GreyScale.of(map(_Rereader(clean).scene, surveyed))
    return {each.name: _Corrupter(clean, each, scale) for each in corruptions}


def corrupted(tile: Tile, corruption: Corruption, scale: GreyScale, side: int) -> Tile:
    """With its shorter side reduced to `side` first. The scene's own pixels are the seed."""
    values = np.ascontiguousarray(tile.values)
    random = np.random.default_rng(zlib.crc32(values.data))
    levels = scale.levels(values)
    gaps = ~np.isfinite(levels)
    if tile.valid is not None:
        gaps |= ~tile.valid[:, :, None]
    has_gaps = bool(gaps.any())
    if has_gaps:  # or a blur would spread them
        means = np.ma.array(levels, mask=gaps).mean(axis=(0, 1)).filled(_PICTURE_MEAN)
        levels = np.where(gaps, means.astype(np.float32), levels)

    result = scale.values(corruption.apply(_reduced(levels, side), random))
    valid: NDArray[np.bool_] | None = None
    if has_gaps:
        shares = _reduced(gaps.astype(np.float32), side)
        gaps = (corruption.apply(shares, random) if corruption.moves else shares) > 0.5
        if not gaps.all():  # or its only data is out of view, and it is answered as a blank
            valid = np.asarray(~gaps.all(axis=2))
    if values.dtype == np.uint8:
        return Tile(np.rint(result).clip(0, 255).astype(np.uint8), valid)
    if scale is _EIGHT_BIT:
        result = result.clip(0, 255)
    return Tile(np.where(gaps, np.float32("nan"), result) if has_gaps else result, valid)


def _reduced(levels: Levels, side: int) -> Levels:
    height, width = levels.shape[:2]
    zoom = side / min(height, width)
    return resized(levels, round(zoom * height), round(zoom * width)) if zoom < 1 else levels


class _Rereader(Preprocessor):
    """Reads scenes as `clean` does, and gives them before their resize."""

    reads_dataset = True

    def __init__(self, clean: Preprocessor) -> None:
        super().__init__(clean.preprocessing, clean.options, stack=clean.stack)
        self.side = max(_SIDE, self.preprocessing.height, self.preprocessing.width)

    def scene(self, source: Input) -> Tile:
        return super()._read(source, 2 * self.side)


class _Corrupter(_Rereader):
    def __init__(self, clean: Preprocessor, corruption: Corruption, scale: GreyScale) -> None:
        super().__init__(clean)
        self._corruption = corruption
        self._grey_scale = scale

    def _read(self, source: Any, least: int | None) -> Tile:
        if isinstance(source, Tile):  # corrupted already, for a cascade's first network
            return source
        return corrupted(self.scene(source), self._corruption, self._grey_scale, self.side)
