import io

import numpy as np
import pytest
from PIL import Image, ImageFilter

from rsedge_runtime import Bands, Preprocessing
from rsedge_runtime.imagery.corruptions.kinds import CORRUPTIONS
from rsedge_runtime.imagery.corruptions.reading import corrupting_preprocessors
from rsedge_runtime.imagery.preprocessor import Preprocessor


def texture(height, width, bands=3, seed=0):
    """Blocks of 6 px, so that it has both edges and flat parts."""
    blocks = np.random.default_rng(seed).integers(30, 220, (height, width, bands), np.uint8)
    return blocks.repeat(6, axis=0).repeat(6, axis=1)[:height, :width]


def corrupt(name, scene, model=None, others=()):
    model = model or Preprocessing(*scene.shape[:2])
    clean = Preprocessor(model)
    readers = corrupting_preprocessors(clean, [scene, *others], [CORRUPTIONS[name]])
    return readers[name].prepare(scene)


def in_bands(count, side=32, dtype="float32"):
    bands = Bands(tuple(range(1, count + 1)), count, dtype)
    return Preprocessing(side, side, mean=(0.0,) * count, std=(1.0,) * count, bands=bands)


def test_the_sensor_is_a_blur_then_haze_and_a_cast_and_then_noise():
    scene = texture(256, 256)
    blurred = np.asarray(Image.fromarray(scene).filter(ImageFilter.GaussianBlur(1.5)))
    noise = corrupt("sensor", scene) - (0.75 * blurred + 0.25 * 200) * (1.08, 1, 0.88)
    assert noise.mean(axis=(0, 1)) == pytest.approx([0, 0, 0], abs=0.15)
    assert noise.std(axis=(0, 1)) == pytest.approx([5, 5, 5], abs=0.1)


def test_jpeg_is_pillows():
    scene = texture(64, 64)
    file = io.BytesIO()
    Image.fromarray(scene).save(file, "JPEG", quality=15)
    np.testing.assert_array_equal(corrupt("jpeg", scene), Image.open(file))


@pytest.mark.parametrize(("name", "width"), [("zoom_in", 32), ("zoom_out", 8)])
def test_a_zoom_doubles_or_halves_the_size_of_things(name, width):
    scene = np.zeros((64, 64, 3), np.uint8)
    scene[:, 24:40] = 255
    row = corrupt(name, scene)[0, :, 0] > 127
    edges = np.flatnonzero(np.diff(row))
    assert edges[1] - edges[0] == width


@pytest.mark.parametrize("name", CORRUPTIONS)
def test_each_changes_a_scene_and_does_so_alike_every_time(name):
    scene = texture(41, 30)
    first = corrupt(name, scene)
    assert np.abs(first - scene.astype(int)).mean() > 3
    np.testing.assert_array_equal(corrupt(name, scene), first)
    assert corrupt(name, scene[:1, :1], Preprocessing(8, 8)).shape == (8, 8, 3)


def test_each_scene_gets_noise_of_its_own():
    scenes = [texture(32, 32, seed=seed) for seed in (0, 1)]
    noises = [(corrupt("noise", scene) - scene.astype(int)).ravel() for scene in scenes]
    assert abs(np.corrcoef(noises)[0, 1]) < 0.1


def test_the_models_resize_does_not_average_away_the_noise_of_a_large_scene():
    flat = np.full((1024, 1024, 3), 120, np.uint8)
    assert corrupt("noise", flat, Preprocessing(256, 256)).std() == pytest.approx(12, abs=0.2)


@pytest.mark.parametrize("name", CORRUPTIONS)
def test_a_bands_units_make_no_difference(name):
    """As reflectance, its counts, kelvin and decibels."""
    scene = texture(32, 32, bands=4).astype(np.float32)
    gain = np.array([1e-3, 40, 0.1, 0.05], np.float32)
    offset = np.array([0, 1000, 280, -25], np.float32)
    plain = corrupt(name, scene, in_bands(4)) - scene
    physical = (corrupt(name, gain * scene + offset, in_bands(4)) - offset) / gain - scene
    assert physical.std(axis=(0, 1)) == pytest.approx(plain.std(axis=(0, 1)), rel=0.1)
    assert np.abs(plain).mean() > 3


def test_a_constant_band_stays_as_it_is():
    scene = texture(32, 32, bands=2).astype(np.float32)
    scene[:, :, 1] = 7
    assert set(corrupt("sensor", scene, in_bands(2))[:, :, 1].ravel().tolist()) == {7}


@pytest.mark.parametrize(("name", "gaps"), [("sensor", range(12)), ("zoom_in", range(8))])
def test_gaps_stay_gaps_and_move_with_the_ground(name, gaps):
    scene = 1000 + texture(32, 32, bands=2).astype(np.float32)
    scene[:, :12] = np.nan
    filled = (corrupt(name, scene, in_bands(2)) == 0).all(axis=(0, 2))
    assert np.flatnonzero(filled).tolist() == list(gaps)


def test_both_networks_of_a_cascade_see_the_scene_corrupted_once():
    scene = texture(64, 64)
    clean = Preprocessor(Preprocessing(64, 64))
    hazy = corrupting_preprocessors(clean, [scene], [CORRUPTIONS["haze"]])["haze"]
    prepared = hazy.prepare_input(scene, Preprocessing(16, 16))
    small, later = prepared.pixels, prepared.later
    assert later() == pytest.approx(0.6 * scene + 80, abs=0.51)
    assert small.mean() == pytest.approx(later().mean(), abs=1)
