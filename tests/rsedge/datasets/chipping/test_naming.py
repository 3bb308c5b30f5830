from pathlib import Path

import pytest

from rsedge.datasets.chipping.naming import chip_name, tile_of
from rsedge_runtime.datasets import Scene


@pytest.mark.parametrize(
    ("sizes", "photos", "tile"),
    [
        ([(16, 16)] * 3, 0, 16),
        ([(16, 16)] * 3, 1, 16),
        ([(32, 32), (16, 16), (16, 16)], 0, 16),
        ([(16, 25)] * 3, 0, 20),
        ([(16, 16)], 3, None),
        ([], 3, None),
    ],
    ids=["alike", "a photo too", "two sizes", "not square", "mostly photos", "no chips"],
)
def test_a_model_gets_the_tile_of_most_of_its_chips(sizes, photos, tile):
    names = [chip_name("r", 0, 0, size, ()) for size in sizes] + ["photo.jpg"] * photos
    assert tile_of([Scene(Path(name), "a") for name in names]) == tile
