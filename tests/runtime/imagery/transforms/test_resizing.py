import io

import numpy as np
import pytest
from PIL import Image

from rsedge_runtime import Bands, Preprocessing
from rsedge_runtime.imagery.transforms import resizing
from tests.runtime.imagery.decoding import decode

PLAIN = {"mean": (0.2, 0.4, 0.6), "std": (1.0,) * 3}


@pytest.mark.parametrize("shape", [(400, 400), (64, 64), (225, 1000), (1, 1), (224, 223)])
@pytest.mark.parametrize("simd", [True, False])
def test_a_draft_is_within_a_level_of_pillow_and_any_other_equal(monkeypatch, shape, simd):
    if not simd:
        monkeypatch.setattr(resizing, "_simd", lambda: None)
    array = np.random.default_rng(0).integers(0, 256, (*shape, 3), dtype=np.uint8)[:, :, ::-1]
    expected = np.asarray(Image.fromarray(array).resize((200, 224), Image.Resampling.BILINEAR))
    for source in (array, Image.fromarray(array)):
        assert np.abs(Preprocessing(224, 200).prepare(source).astype(int) - expected).max() <= 1
        assert (Preprocessing(224, 200, draft=False).prepare(source) == expected).all()


def test_a_large_photo_is_decoded_small_upright_and_nearly_the_same(images):
    photo, exif = Image.open(images[-1]).resize((2000, 1200)), Image.Exif()
    exif[0x0112] = 6
    photo.save(file := io.BytesIO(), "JPEG", exif=exif, quality=90)
    assert decode(file.getvalue(), least=128).size == (150, 250)
    reduced, whole = (
        Preprocessing(64, 64).prepare(x) for x in (file.getvalue(), decode(file.getvalue()))
    )
    assert np.abs(reduced.astype(int) - whole).mean() < 1


def test_a_picture_in_several_blocks_of_memory_gives_the_pixels_of_its_array():
    array = np.random.default_rng(0).integers(0, 256, (2500, 2100, 3), dtype=np.uint8)
    assert (Preprocessing().prepare(Image.fromarray(array)) == Preprocessing().prepare(array)).all()


def noise(height, width):
    return np.random.default_rng(0).integers(0, 256, (height, width, 3), np.uint8)


def test_a_thin_strip_is_cropped_without_being_enlarged_whole():
    strip = np.zeros((1, 2_000_000, 3), np.uint8)
    strip[:, 999_990:1_000_010] = 200
    assert (Preprocessing(crop=0.875).prepare(strip) == 200).all()


def test_other_imagery_is_cropped_alike():
    deep = Preprocessing(32, 32, **PLAIN, crop=0.8, bands=Bands((1, 2, 3), 3, "uint16"))
    colour = Preprocessing(32, 32, crop=0.8).prepare(noise(50, 81))
    assert np.abs(deep.prepare(noise(50, 81).astype(np.uint16)) - colour).max() < 1.5


def test_a_bgr_model_is_given_rgb_and_gets_blue_first():
    prepared = Preprocessing(8, 8, bgr=True).prepare(Image.new("RGB", (9, 9), (1, 2, 3)))
    assert prepared[0, 0].tolist() == [3, 2, 1]
