import numpy as np
import pytest

from rsedge_runtime import ImageError, map_raster
from rsedge_runtime.imagery.products.search import delivery_of
from rsedge_runtime.storage.locations import Stack
from tests.fuzzing import accepted
from tests.runtime.imagery.products.shipped import (
    CLEAR_QA,
    REFLECTANCE_RANGE,
    landsat,
    names,
    read,
    write_band,
)


@pytest.mark.parametrize(
    ("mission", "form", "expected", "colours"),
    [
        ("LC09", "txt", [*(f"SR_B{n}" for n in range(1, 8)), "ST_B10"], [3, 2, 1]),
        ("LC08", "json", [*(f"SR_B{n}" for n in range(1, 8)), "ST_B10"], [3, 2, 1]),
        ("LT05", "xml", [*(f"SR_B{n}" for n in range(1, 6)), "ST_B6", "SR_B7"], [2, 1, 0]),
    ],
)
def test_level_2_is_surface_reflectance_and_kelvin(
    picture, tmp_path, mission, form, expected, colours
):
    reader, values, _ = read(landsat(tmp_path, picture, mission, form=form))
    assert names(reader) == expected
    assert (reader.product, reader.date) == (f"Landsat {mission[-1]} L2", "2023-06-01")
    assert [reader.bands[x].common_name for x in colours] == ["red", "green", "blue"]
    assert np.abs(values[:, :, colours] - picture / 1000).max() < 2e-5
    (thermal,) = (index for index, band in enumerate(reader.bands) if band.unit == "K")
    assert values[0, 0, thermal] == pytest.approx(300, abs=0.01)


@pytest.mark.parametrize(("mission", "red", "thermal"), [("LC08", 4, 10), ("LE07", 3, 6)])
def test_level_1_allows_for_the_sun_and_keeps_the_grid_of_its_colours(
    picture, tmp_path, mission, red, thermal
):
    reader, values, _ = read(landsat(tmp_path, picture, mission, "L1TP"))
    assert values.shape[:2] == picture.shape[:2]
    assert np.abs(values[:, :, reader.numbers[red] - 1] - picture[:, :, 0] / 1000).max() < 3e-5
    assert values[5, 5, reader.numbers[8] - 1] == pytest.approx(0.1)
    assert values[5, 5, reader.numbers[thermal] - 1] == pytest.approx(9)
    assert reader.bands[0].unit == "top-of-atmosphere reflectance"


def test_the_scale_is_the_files_and_not_that_of_its_level_1_group(picture, tmp_path):
    (mtl,) = landsat(tmp_path, picture).glob("*MTL.txt")
    mtl.write_text(mtl.read_text().replace("2.75e-05", "3e-05"), newline="\r\n")
    assert read(mtl)[0].bands[0].scale == 3e-5


def test_cloud_and_cirrus_get_no_class_but_shadow_water_and_snow_do(
    classifier, good, picture, tmp_path
):
    # As the USGS lists them: cloud, cirrus, shadow, water and snow.
    cells = np.reshape([22280, 54596, 23888, 21952, 30048, *[CLEAR_QA] * 4], (3, 3))
    landsat(tmp_path, picture, qa=cells.repeat(32, 0).repeat(32, 1))
    labels = map_raster(classifier, tmp_path, value_range=REFLECTANCE_RANGE).labels
    assert labels.ravel().tolist() == [-1, -1, *good.labels.ravel()[2:]]
    kept = map_raster(classifier, tmp_path, value_range=REFLECTANCE_RANGE, keep_clouds=True)
    assert np.array_equal(kept.labels, good.labels)


def test_zero_is_no_data_though_a_file_does_not_say_so(picture, tmp_path):
    for file in landsat(tmp_path, picture, level="L1TP").glob("*_B4.TIF"):
        write_band(file, np.tril(np.full(picture.shape[:2], 9000)))
    reader, values, _ = read(tmp_path)
    assert np.isnan(values[0, 1]).tolist() == [name == "B4" for name in names(reader)]


def test_bands_without_their_mtl_keep_their_positions_and_get_the_fixed_scale(picture, tmp_path):
    for file in landsat(tmp_path, picture).iterdir():
        if not file.name.endswith(("B2.TIF", "B3.TIF", "B4.TIF")):
            file.unlink()
    reader, values, _ = read(tmp_path)
    assert (names(reader), reader.numbers) == (["SR_B2", "SR_B3", "SR_B4"], None)
    assert np.abs(values[:, :, ::-1] - picture / 1000).max() < 2e-5


def test_a_band_that_was_converted_to_floats_is_not_scaled_again(picture, tmp_path):
    (file,) = landsat(tmp_path, picture).glob("*_B4.TIF")
    write_band(file, np.ones(picture.shape[:2]), dtype="float32")
    assert read(file)[1][0, 0].tolist() == [1]


def test_a_stack_of_two_days_has_the_clouds_of_both(picture, tmp_path):
    files = []
    for column, day in enumerate(("0601", "0617")):
        qa = np.where(np.arange(96) == column, 22280, CLEAR_QA)
        files += landsat(tmp_path / day, picture, qa=qa, day=day).glob("*_B4.TIF")
    reader, _, clouds = read(Stack(tuple(files)))
    assert (reader.date, reader.bands[1].offset) == (None, -0.2)
    assert np.flatnonzero(clouds[0]).tolist() == [0, 1]


def test_a_cut_mtl_is_refused_by_name(picture, tmp_path):
    (mtl,) = landsat(tmp_path, picture).glob("*MTL.txt")
    mtl.write_text(mtl.read_text().partition("e-05")[0])
    with pytest.raises(ImageError, match=r"MTL\.txt is damaged \(it ends too soon\)"):
        read(tmp_path)


@pytest.mark.parametrize("form", ["txt", "xml", "json"])
def test_a_damaged_mtl_gives_usable_scales_or_a_refusal(picture, tmp_path, form):
    (mtl,) = landsat(tmp_path, picture[:8, :8], level="L1TP", form=form).glob("*MTL*")
    delivery = delivery_of(mtl)

    def scales(content):
        mtl.write_bytes(content)
        return [x.band.scale for x in delivery.describe(delivery.band_files(delivery.files)).layers]

    found = accepted(mtl.read_bytes(), scales, count=150)
    assert 0 < len(found) < 150
    assert all(len(each) == 9 and 0 < min(each) <= max(each) < np.inf for each in found)
