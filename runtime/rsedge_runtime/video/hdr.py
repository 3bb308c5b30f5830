"""HDR frames as the SDR pictures that models are trained on (ITU-R BT.2100 and BT.2408).

FFmpeg's own conversion shifts hues and greys enough to change labels.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..imagery.preprocessing import Pixels

# FFmpeg's numbers for the transfer functions, and for the primaries.
PQ = 16
HLG = 18
_BT709 = 1
_BT2020 = 9
_DISPLAY_P3 = 12

_WHITE_NITS = 203  # where SDR's white lies in an HDR picture
_HLG_PEAK_NITS = 1000
_HLG_GAMMA = 1.2
_SDR_GAMMA = 2.4
_KNEE = 0.9  # the share of white from which highlights are compressed
_LUMINANCE = np.array([0.2627, 0.6780, 0.0593], np.float32)
_BT2020_TO_BT709 = np.array(
    [[1.6605, -0.5876, -0.0728], [-0.1246, 1.1329, -0.0083], [-0.0182, -0.1006, 1.1187]],
    np.float32,
)
_P3_TO_BT709 = np.array(
    [[1.2249, -0.2249, 0], [-0.0421, 1.0421, 0], [-0.0196, -0.0786, 1.0983]], np.float32
)
_BRIGHTEST = 2  # times white; all above it is white
_STEPS = 4096
_STRIP_ROWS = 16  # which stay in the cache

Values = NDArray[np.floating[Any]]


def needs_mapping(transfer: int, primaries: int) -> bool:
    """An SDR video may have HDR's wide gamut too, and would then look pale."""
    return transfer in (PQ, HLG) or primaries == _BT2020


def to_sdr(rgb: NDArray[np.uint16], transfer: int, primaries: int) -> Pixels:
    """From 16-bit RGB in the frame's own transfer function and primaries."""
    sdr = np.empty(rgb.shape, np.uint8)
    for top in range(0, len(rgb), _STRIP_ROWS):
        rows = slice(top, top + _STRIP_ROWS)
        light = _light_table(transfer).take(rgb[rows].reshape(-1, 3))
        if transfer == HLG:  # which stores the scene's light, and not the display's
            light *= ((light @ _LUMINANCE) ** (_HLG_GAMMA - 1))[:, None]
            light *= _HLG_PEAK_NITS / _WHITE_NITS
        if primaries == _DISPLAY_P3:
            light = light @ _P3_TO_BT709.T
        elif primaries != _BT709:
            light = light @ _BT2020_TO_BT709.T
        steps = np.sqrt(light.clip(0, _BRIGHTEST) / _BRIGHTEST) * _STEPS + 0.5
        sdr[rows] = _level_table().take(steps.astype(np.intp)).reshape(sdr[rows].shape)
    return sdr


@cache
def _light_table(transfer: int) -> Values:
    """For each 16-bit value. HLG's is at most 1, and the others are in multiples of white."""
    signal = np.linspace(0, 1, 2**16)
    if transfer == PQ:
        power = signal ** (32 / 2523)
        share = np.maximum(power - 107 / 128, 0) / (2413 / 128 - 2392 / 128 * power)
        light = 10_000 * share ** (8192 / 1305) / _WHITE_NITS
    elif transfer == HLG:
        bright = (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12
        light = np.where(signal <= 0.5, signal**2 / 3, bright)
    else:
        light = signal**_SDR_GAMMA
    return np.asarray(light, np.float32)


@cache
def _level_table() -> Pixels:
    """By the square root of the light, which gives the shadows enough steps."""
    light = _BRIGHTEST * np.linspace(0, 1, _STEPS + 1) ** 2
    room = 1 - _KNEE
    compressed = np.where(light > _KNEE, _KNEE + room * np.tanh((light - _KNEE) / room), light)
    return np.asarray(np.rint(255 * compressed ** (1 / _SDR_GAMMA)), np.uint8)
