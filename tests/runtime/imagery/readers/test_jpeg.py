import io

import numpy as np
import pytest
from PIL import Image

from rsedge_runtime.imagery.geo.positions import NOWHERE
from rsedge_runtime.imagery.readers import jpeg
from tests.fuzzing import damaged_copies

NOISE = np.random.default_rng(0).integers(0, 256, (67, 93, 3), np.uint8)


def saved(pixels=NOISE, **options):
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "JPEG", **options)
    return file.getvalue()


def by_pillow(content, least):
    picture = Image.open(io.BytesIO(content))
    if least:
        picture.draft(None, (least, least))
    return np.asarray(picture)


@pytest.mark.parametrize("least", [None, 8, 9, 16, 33, 34, 100])
@pytest.mark.parametrize(
    "options", [{}, {"progressive": True}, {"subsampling": 0, "comment": b"x"}], ids=str
)
def test_the_decoder_alone_gives_pillows_pixels(options, least):
    content = saved(**options)
    tile = jpeg._decoded_directly(content, least)
    np.testing.assert_array_equal(tile.values, by_pillow(content, least))
    assert (tile.jpeg is None) == (tile.values.size == (93, 67))


def test_tags_grey_and_a_cut_are_left_to_the_plugin():
    exif = Image.Exif()
    exif[0x0112] = 6
    for content in (saved(exif=exif), saved(NOISE[:, :, 0]), saved()[:-500], saved()[:165], b""):
        assert jpeg._decoded_directly(content, None) is None


def test_a_damaged_file_is_left_to_the_plugin_or_gives_its_pixels():
    taken = 0
    for content in damaged_copies(saved(NOISE[:16, :16]), 300):
        if (tile := jpeg._decoded_directly(content, None)) is not None:
            np.testing.assert_array_equal(tile.values, by_pillow(content, None))
            taken += 1
    assert 30 < taken < 300


@pytest.mark.parametrize("pixels", [NOISE, NOISE[:, :, 0]], ids=["colour", "grey"])
def test_an_untagged_file_has_no_place_unless_a_prj_lies_beside_it(tmp_path, pixels):
    (path := tmp_path / "a.jpg").write_bytes(saved(pixels))
    assert jpeg.read_plain_jpeg(str(path), None).origin == NOWHERE
    (tmp_path / "a.prj").touch()
    assert jpeg.read_plain_jpeg(str(path), None) is None
