import shutil

import numpy as np
import pytest

from rsedge_runtime import map_archive, map_raster
from rsedge_runtime.imagery.finding import list_images
from rsedge_runtime.imagery.products.search import delivery_of
from tests.fuzzing import accepted
from tests.runtime.imagery.products.shipped import (
    PLANET_SCENE,
    REFLECTANCE_RANGE,
    names,
    planetscope,
    read,
    write_band,
)


@pytest.mark.parametrize(
    ("asset", "unit"),
    [
        ("AnalyticMS_SR", "surface reflectance"),
        ("AnalyticMS_SR_8b_harmonized", "surface reflectance"),
        ("AnalyticMS", "top-of-atmosphere reflectance"),
        ("AnalyticMS_8b", "top-of-atmosphere reflectance"),
        ("AnalyticMS_toar", "top-of-atmosphere reflectance"),
    ],
)
def test_a_scene_is_reflectance_whatever_its_colour_tags_say(
    classifier, good, picture, tmp_path, asset, unit
):
    image = planetscope(tmp_path, picture, asset)
    reader, values, _ = read(image)
    colours = [names(reader).index(name) for name in ("red", "green", "blue")]
    assert np.abs(values[:, :, colours] - picture / 1000).max() < 2e-5
    assert ({band.unit for band in reader.bands}, reader.date) == ({unit}, "2023-06-01")
    mapped = map_raster(classifier, tmp_path, value_range=REFLECTANCE_RANGE)
    assert np.array_equal(mapped.labels, good.labels)


def test_radiance_without_its_xml_is_not_called_reflectance(picture, tmp_path):
    image = planetscope(tmp_path, picture, "AnalyticMS")
    next(tmp_path.glob("*.xml")).unlink()
    band = read(image)[0].bands[0]
    assert (band.unit, band.scale) == ("W/(m2 sr um)", 0.01)


def test_an_order_has_a_map_for_each_scene_with_its_own_clouds(bundle, good, picture, tmp_path):
    folder = tmp_path / "order/files/PSScene"
    planetscope(folder, picture, "AnalyticMS")  # the same scene in a lesser form
    planetscope(folder, picture, cloud=np.arange(96) < 32)
    planetscope(folder, picture, scene="20190109_015005_1020")
    order = shutil.make_archive(tmp_path / "order", "zip", tmp_path / "order")
    settings = {"value_range": REFLECTANCE_RANGE, "precision": "fp32"}
    clear, cloudy = map_archive(bundle, [order], tmp_path / "maps", **settings)
    assert cloudy.output.name == f"{PLANET_SCENE}_3B_AnalyticMS_SR_clip.tif"
    assert clear.areas == pytest.approx(good.areas)
    assert sum(cloudy.areas.values()) == pytest.approx(sum(good.areas.values()) * 2 / 3, 1e-3)


@pytest.mark.parametrize(
    ("image", "mask", "is_scaled"),
    [
        ("4772862_1933110_2021-08-07_2455_BGRN_SR", "4772862_1933110_2021-08-07_2455_udm2", True),
        (
            "20190109_015005_0f4e_3B_AnalyticMS_SR",
            "20190109_015005_0f4e_3B_AnalyticMS_DN_udm",
            True,
        ),
        ("farm_3B_AnalyticMS_SR_file_format", "farm_3B_udm2_file_format", True),
        ("composite", "composite_udm2", False),
    ],
)
def test_the_other_forms_of_a_name_are_known(tmp_path, image, mask, is_scaled):
    file = write_band(tmp_path / f"{image}.tif", np.ones((4, 4, 4)))
    write_band(tmp_path / f"{mask}.tif", np.full((4, 4, 8 if "udm2" in mask else 1), 2))
    assert list_images(tmp_path) == [file]
    reader, _, clouds = read(file)
    assert names(reader) == ["blue", "green", "red", "nir"]
    assert (reader.scales is not None, clouds.all()) == (is_scaled, True)


@pytest.mark.parametrize("name", ["composite", f"{PLANET_SCENE}_3B_AnalyticMS_SR_clip_bandmath"])
def test_a_file_whose_bands_may_be_any_is_no_product(tmp_path, name):
    assert read(write_band(tmp_path / f"{name}.tif", np.ones((4, 4, 4))))[0].bands is None


def test_damaged_coefficients_give_usable_scales_or_a_refusal(picture, tmp_path):
    image = planetscope(tmp_path, picture[:4, :4], "AnalyticMS")
    (file,) = tmp_path.glob("*.xml")
    delivery = delivery_of(image)

    def scales(content):
        file.write_bytes(content)
        return [layer.band.scale for layer in delivery.describe([image]).layers]

    found = accepted(file.read_bytes(), scales, count=150)
    assert 0 < len(found) < 150
    assert all(len(each) == 4 and 0 < min(each) <= max(each) < np.inf for each in found)
