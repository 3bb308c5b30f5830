import numpy as np
import pytest
import torch
from PIL import Image
from timm.data import create_transform

from rsedge_runtime import Bands, Preprocessing

PLAIN = {"mean": (0.2, 0.4, 0.6), "std": (1.0,) * 3}


def noise(height, width):
    return np.random.default_rng(0).integers(0, 256, (height, width, 3), np.uint8)


@pytest.mark.parametrize("mode", ["center", "squash", "border"])
@pytest.mark.parametrize("resize", ["bicubic", "nearest", "lanczos"])
@pytest.mark.parametrize(("size", "crop"), [((32, 32), 0.875), ((32, 32), 1), ((24, 40), 0.95)])
def test_a_crop_has_timms_very_pixels(mode, resize, size, crop):
    steps = {"interpolation": resize, "crop_pct": crop, "crop_mode": mode, "normalize": False}
    theirs = create_transform((3, *size), **steps, **PLAIN)
    ours = Preprocessing(*size, **PLAIN, resize=resize, crop=crop, crop_mode=mode)
    for shape in ((50, 81), (83, 50), (64, 64), (20, 27), (37, 38)):
        expected = theirs(Image.fromarray(noise(*shape))).permute(1, 2, 0).numpy()
        assert np.array_equal(ours.prepare(noise(*shape)), expected)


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


def test_the_aliased_filter_is_that_of_opencv_and_tensorflow():
    x = torch.from_numpy(noise(90, 70)).permute(2, 0, 1)[None].float()
    expected = torch.nn.functional.interpolate(x, (32, 32), mode="bilinear")[0].permute(1, 2, 0)
    ours = Preprocessing(32, 32, resize="bilinear-aliased").prepare(noise(90, 70))
    assert np.abs(ours - expected.numpy()).max() <= 1
