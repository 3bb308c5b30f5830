"""One small simulated survey of synthetic scenes: three strips of five photos."""

from functools import cache

import numpy as np

from benchmarks.flight import synthetic_world
from benchmarks.simulated_flight import fly, survey

SIZE = 288, 216
STATIONS = survey(np.linspace(50, 110, 3), np.linspace(48, 112, 5), 50, np.random.default_rng(0))


@cache
def world():
    return synthetic_world(10, 10)


def write_photos(folder, count=None):
    return fly(world(), STATIONS[:count], folder, SIZE)
