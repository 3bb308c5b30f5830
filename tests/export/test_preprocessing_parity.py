"""The runtime's resizes and crops, against those of PyTorch and timm."""

import numpy as np
import pytest
import torch
from PIL import Image
from timm.data import create_transform

from rsedge_runtime import Preprocessing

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


def test_the_aliased_filter_is_that_of_opencv_and_tensorflow():
    x = torch.from_numpy(noise(90, 70)).permute(2, 0, 1)[None].float()
    expected = torch.nn.functional.interpolate(x, (32, 32), mode="bilinear")[0].permute(1, 2, 0)
    ours = Preprocessing(32, 32, resize="bilinear-aliased").prepare(noise(90, 70))
    assert np.abs(ours - expected.numpy()).max() <= 1


@pytest.mark.parametrize("shape", [(256, 180), (180, 256)])
def test_across_first_rounds_as_pytorch_does_on_tensors(shape):
    array = np.random.default_rng(0).integers(0, 256, (*shape, 3), dtype=np.uint8)
    tensor = torch.from_numpy(array).permute(2, 0, 1)[None]
    expected = torch.nn.functional.interpolate(tensor, 224, mode="bilinear", antialias=True)
    ours = Preprocessing(across_first=True).prepare(array)
    assert (ours != expected[0].permute(1, 2, 0).numpy()).mean() < 0.02
