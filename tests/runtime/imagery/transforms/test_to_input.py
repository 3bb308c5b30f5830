import numpy as np
from PIL import Image

from rsedge_runtime import Bands, Preprocessing

PLAIN = {"mean": (0.2, 0.4, 0.6), "std": (1.0,) * 3}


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
