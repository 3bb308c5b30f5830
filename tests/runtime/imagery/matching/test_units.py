from dataclasses import replace

import numpy as np
import pytest

from rsedge_runtime import Band, Bands, ImageError, ImagerySpec, Preprocessing
from rsedge_runtime.imagery.preprocessor import Preprocessor
from rsedge_runtime.options import ReadOptions
from tests.standins import write_raster

REFLECTANCE = np.random.default_rng(0).uniform(0.05, 0.4, (8, 8, 1))


def model_of(band, dtype="uint16", mean=2000, std=1000, ends=(300, 5000)):
    spec = ImagerySpec(bands=(band,))
    return Preprocessing(
        8, 8, (mean,), (std,), bands=Bands((1,), 1, dtype), data_range=ends, imagery=spec
    )


COUNTS = model_of(Band(scale=1e-4, unit="surface reflectance"))
FLOATS = model_of(Band(), "float32", 0.2, 0.1, (0.03, 0.5))


@pytest.fixture
def stored(tmp_path):
    def write(scale, offset, dtype="uint16", **profile):
        values = (REFLECTANCE - offset) / scale
        values = values.astype(dtype) if dtype == "float32" else np.rint(values).astype(dtype)
        stated = {"scales": [scale], "offsets": [offset]}
        return write_raster(tmp_path / "a.tif", values, **stated | profile)

    return write


@pytest.mark.parametrize(
    "storage",
    [(1e-4, 0), (1e-4, -0.1), (2.75e-5, -0.2), (5e-5, 0.1, "int16"), (0.01, 0, "float32")],
)
def test_a_model_gets_its_own_units_however_they_are_stored(stored, storage):
    assert COUNTS.prepare(stored(*storage)) == pytest.approx(REFLECTANCE * 1e4, abs=0.51)
    assert FLOATS.prepare(stored(*storage)) == pytest.approx(REFLECTANCE, abs=1e-4)


def test_values_with_no_stated_scale_are_taken_as_the_training_data_was_stored():
    counts = np.rint(REFLECTANCE * 1e4).astype("uint16")
    assert COUNTS.prepare(counts).tolist() == counts.tolist()


def test_a_file_with_no_scale_may_or_may_not_have_a_products_offset(tmp_path):
    model = model_of(Band(scale=1e-4, offset=-0.1, unit="surface reflectance"))
    counts = np.rint(REFLECTANCE * 1e4).astype("uint16")
    path = write_raster(tmp_path / "a.tif", counts)
    with pytest.raises(ImageError, match=r"states no scale.*offset -0.1"):
        model.prepare(path)
    told = Preprocessor(model, ReadOptions(band_scale=1e-4)).prepare(path)
    assert told == pytest.approx(counts + 1000, abs=0.01)
    assert Preprocessor(model, ReadOptions(scaled=False)).prepare(path).tolist() == counts.tolist()


def test_another_type_needs_its_scale():
    with pytest.raises(ImageError, match=r"float32.*uint16, as surface reflectance.*`band_scale`"):
        COUNTS.prepare(REFLECTANCE)
    told = Preprocessor(COUNTS, ReadOptions(band_scale=1)).prepare(REFLECTANCE)
    assert told == pytest.approx(REFLECTANCE * 1e4, rel=1e-5)


def test_a_stated_scale_is_refused_by_a_model_whose_own_is_not_known(stored):
    model = model_of(Band())
    path = stored(1e-4, -0.1)
    with pytest.raises(ImageError, match=r"offset -0.1.*no stated scale.*`band_scale`"):
        model.prepare(path)
    as_stored = Preprocessor(model, ReadOptions(scaled=False)).prepare(path)
    assert as_stored == pytest.approx(REFLECTANCE * 1e4 + 1000, abs=0.51)


def test_a_model_of_an_earlier_release_still_gets_the_stored_values(stored):
    older = replace(COUNTS, imagery=None)
    assert older.prepare(stored(1e-4, -0.1)) == pytest.approx(REFLECTANCE * 1e4 + 1000, abs=0.51)


@pytest.mark.parametrize("unit", ["TOA reflectance", "radiance", "dB"])
def test_another_stated_unit_is_refused(stored, unit):
    with pytest.raises(ImageError, match=f"holds {unit}, and the model .* surface reflectance"):
        COUNTS.prepare(stored(1e-4, 0, units=[unit]))


@pytest.mark.parametrize("unit", ["Reflectance", "1", "unitless"])
def test_a_unit_that_says_less_is_no_contradiction(stored, unit):
    assert COUNTS.prepare(stored(1e-4, 0, units=[unit])).mean() > 1000


@pytest.mark.parametrize("level", [-22, -12, -3])
def test_decibels_and_linear_power_are_told_apart_by_their_values(level):
    power = 10 ** (level / 10) * np.random.default_rng(0).gamma(4.4, 1 / 4.4, (8, 8, 1))
    in_decibels = model_of(Band(), "float32", -14, 7, (-33, 1))
    linear = model_of(Band(), "float32", 0.2, 0.3, (0.001, 40))
    linear = replace(linear, imagery=ImagerySpec(least_peak=0.01))
    assert in_decibels.prepare(10 * np.log10(power)).max() < 2
    assert linear.prepare(power).min() > 0
    with pytest.raises(ImageError, match="can't be decibels"):
        in_decibels.prepare(power)
    with pytest.raises(ImageError, match="as decibels are"):
        linear.prepare(10 * np.log10(power))


def test_the_training_files_nodata_holds_for_a_file_that_declares_none(tmp_path):
    model = replace(COUNTS, imagery=replace(COUNTS.imagery, nodata=7))
    counts = np.full((8, 8, 1), 900, "uint16")
    counts[4, 4] = 7
    assert model.prepare(write_raster(tmp_path / "a.tif", counts))[4, 4, 0] == 2000
    assert model.prepare(write_raster(tmp_path / "b.tif", counts, nodata=0))[4, 4, 0] == 7


@pytest.mark.parametrize(
    "model",
    [replace(COUNTS, nodata=7), replace(COUNTS, imagery=replace(COUNTS.imagery, nodata=7))],
    ids=["told", "declared"],
)
def test_the_training_files_nodata_does_not_hide_another_collar(tmp_path, model):
    counts = np.full((32, 32, 1), 900, "uint16")
    counts[:, :16] = 0
    counts[8, 24] = 7
    valid = Preprocessor(model).read(write_raster(tmp_path / "a.tif", counts)).valid
    assert valid.tolist() == (counts[:, :, 0] == 900).tolist()
