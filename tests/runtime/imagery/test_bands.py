import numpy as np
import pytest
from PIL import Image

from rsedge_runtime import Bands, ImageError, Preprocessing
from rsedge_runtime.imagery.open import is_picture, open_image
from rsedge_runtime.imagery.preprocessor import Preprocessor
from rsedge_runtime.options import ReadOptions
from tests.standins import write_raster


def preprocessing(numbers, total, dtype, size=8):
    ones = (1.0,) * len(numbers)
    return Preprocessing(size, size, ones, ones, bands=Bands(numbers, total, dtype))


@pytest.mark.parametrize(("driver", "suffix"), [("GTiff", "tif"), ("PNG", "png")])
def test_files_bytes_and_arrays_give_the_same_exact_values(tmp_path, driver, suffix):
    array = np.random.default_rng(0).integers(0, 65536, (8, 8, 3), dtype=np.uint16)
    path, prepare = tmp_path / f"a.{suffix}", preprocessing((3, 1), 3, "uint16").prepare
    for source in (write_raster(path, array, driver, photometric="rgb"), path.read_bytes(), array):
        assert np.array_equal(prepare(source), array[:, :, [2, 0]])
    with pytest.raises(ImageError, match="Pillow cuts"):
        prepare(Image.open(path))


def test_resizing_is_that_of_colour_pictures():
    array = np.random.default_rng(0).integers(0, 256, (20, 30, 3), dtype=np.uint8)
    as_bands = preprocessing((1, 2, 3), 3, "uint8").prepare(array)
    assert as_bands == pytest.approx(Preprocessing(8, 8).prepare(array).astype(int), abs=1)


def test_nodata_and_nan_become_the_mean(tmp_path):
    array = np.full((8, 8, 1), 5, np.float32)
    array[0, :3, 0] = np.nan, -9999, np.inf
    prepare = preprocessing((1,), 1, "float32").prepare
    pixels = prepare(write_raster(tmp_path / "a.tif", array, nodata=-9999))
    assert pixels[0, :4, 0].tolist() == [1, 1, 1, 5]
    with pytest.raises(ImageError, match="no data at all"):
        prepare(array * np.nan)


@pytest.mark.parametrize("array", [np.zeros((8, 8, 4), "uint8"), np.zeros((4, 8, 8), "uint16")])
def test_other_imagery_than_the_models_is_refused(array):
    with pytest.raises(ImageError, match="the model takes 4-band uint16"):
        preprocessing((1, 2), 4, "uint16").prepare(array)


@pytest.mark.parametrize(("alpha", "expected"), [("yes", True), ("unspecified", False)])
def test_a_fourth_band_is_alpha_only_if_the_file_says_so(tmp_path, alpha, expected):
    array = np.zeros((8, 8, 4), np.uint8)
    path = write_raster(tmp_path / "a.tif", array, photometric="rgb", alpha=alpha)
    with open_image(path) as view:
        assert is_picture(view.reader) == expected


@pytest.mark.parametrize(("factor", "fits"), [(1, True), (0.3, True), (1e-4, False), (40, False)])
def test_a_model_without_that_record_goes_by_its_mean_and_deviation(factor, fits):
    model = Preprocessing(8, 8, (1500, 2500), (600, 900), bands=Bands((1, 2), 2, "float32"))
    values = np.random.default_rng(0).normal(2000, 500, (16, 16, 2)) * factor
    if fits:
        assert model.prepare(values).mean() == pytest.approx(2000 * factor, rel=0.05)
    else:
        with pytest.raises(ImageError, match="another scale"):
            model.prepare(values)


def test_a_tiff_of_many_bands_is_read_without_a_word_from_pillow(tmp_path, caplog):
    path = write_raster(tmp_path / "a.tif", np.full((8, 8, 13), 9, np.uint8))
    assert Preprocessor(Preprocessing(8, 8), ReadOptions(bands=(4, 3, 2))).prepare(path).max() == 9
    assert not caplog.records
