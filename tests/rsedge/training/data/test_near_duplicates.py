import io

import numpy as np
import pytest
from PIL import Image

from rsedge.training.data import near_duplicates
from rsedge.training.data.near_duplicates import duplicate_groups, thumbnail


def groups_of(pictures):
    return duplicate_groups(np.stack([thumbnail(np.asarray(each)) for each in pictures]))


def recompressed(picture):
    picture.save(file := io.BytesIO(), "JPEG", quality=90)
    return Image.open(file)


CHANGES = {
    "recompressed": recompressed,
    "enlarged": lambda picture: picture.resize((128, 128), Image.Resampling.LANCZOS),
    "turned": lambda picture: picture.transpose(Image.Transpose.ROTATE_90),
    "mirrored": lambda picture: recompressed(picture.transpose(Image.Transpose.FLIP_LEFT_RIGHT)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_each_copy_is_found_and_no_other_scene(images, change):
    pictures = [Image.open(file).convert("RGB") for file in images]
    originals, copies = np.split(groups_of([*pictures, *map(CHANGES[change], pictures)]), 2)
    assert len(set(originals)) == len(pictures)
    assert copies.tolist() == originals.tolist()


def test_a_small_object_or_one_band_or_calm_water_in_a_frame_tells_pictures_apart():
    random = np.random.default_rng(0)
    ground = random.normal(100, 10, (64, 64, 13))
    with_ship, other_band = ground.copy(), ground.copy()
    with_ship[20:22, 20:24] += 40
    other_band[:, :, 3] += 30
    framed = np.pad(random.normal(60, 2, (2, 48, 48, 13)), ((0, 0), (8, 8), (8, 8), (0, 0)))
    assert len(set(groups_of([ground, with_ship, other_band, *framed]))) == 5


@pytest.mark.parametrize("stripes", [0, 6], ids=["open sea", "with a sensor's pattern"])
def test_the_comparisons_grow_linearly_on_even_texture(stripes, monkeypatch):
    compare, compared = near_duplicates._duplicates_among, []

    def counting(pairs, *others):
        compared.append(len(pairs))
        return compare(pairs, *others)

    monkeypatch.setattr(near_duplicates, "_duplicates_among", counting)
    random, count = np.random.default_rng(0), 1000
    sea = 60 + random.normal(0, 2, (count, 16, 16, 3)) + random.normal(0, stripes, (16, 16, 1))
    sea[-50:] = sea[:50, ::-1] + random.normal(0, 0.2, sea[:50].shape)
    groups = duplicate_groups(sea.astype(np.float32))
    assert groups[-50:].tolist() == groups[:50].tolist()
    assert len(set(groups)) == count - 50
    assert sum(compared) <= 64 * count


@pytest.mark.filterwarnings("error")
def test_a_huge_fill_value_overflows_nothing():
    one, other = np.random.default_rng(0).random((2, 64, 64, 2), np.float32)
    one[:8] = np.finfo(np.float32).min
    groups = duplicate_groups(np.stack([thumbnail(x) for x in (one, one[:, ::-1], other)]))
    assert groups[0] == groups[1] != groups[2]
