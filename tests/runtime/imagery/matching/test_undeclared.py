"""What a file doesn't declare, or declares in other units, in `predict` and in `map` alike."""

import csv

import numpy as np
import pytest
import shapely

from rsedge_runtime import Bands, Classifier, ImageError, Preprocessing, map_raster
from tests.runtime.mapping.mosaics import UTM, mosaic
from tests.standins import write_labels, write_raster


@pytest.fixture(params=["predict", "map"])
def answer(request, rsedge, bundle, tmp_path):
    """Either command's labels and confidences for one raster, or with `fails` its error."""

    def run(array, *flags, fails=False, **profile):
        output = tmp_path / "out.csv"
        path = write_raster(tmp_path / "a.tif", array, **UTM, **profile)
        arguments = request.param, bundle, path, "-o", output, "--overwrite", *flags
        result = rsedge(*arguments, status=int(fails))
        assert "Warning" not in result.stderr
        if fails:
            return result.stderr
        with output.open(encoding="utf-8-sig") as file:
            rows = list(csv.DictReader(file))
        return [(row.get("label", row.get("class")), row["confidence"]) for row in rows]

    return run


@pytest.fixture(scope="module")
def pixels(images):
    return mosaic(images)[0].clip(20, 235)


def framed(pixels, value, shape):
    rows, columns = np.indices(pixels.shape[:2])
    collar = columns > 64 if shape == "half" else abs(rows - 48) + abs(columns - 64) > 80
    return np.where(collar[:, :, None], pixels.dtype.type(value), pixels)


@pytest.mark.parametrize("shape", ["half", "turned"])
def test_a_black_collar_is_no_data_unless_it_is_called_data(answer, pixels, shape):
    scene = framed(pixels, 0, shape)
    declared = answer(scene, nodata=0)
    assert answer(scene) == declared
    assert answer(scene, "--nodata", "nan") != declared


@pytest.mark.parametrize("value", [0, 65535])
def test_a_collar_of_deep_bands_is_no_data(answer, pixels, value):
    scene = framed(pixels.astype("uint16") * 10, value, "turned")
    assert answer(scene, "--range", "0,2550") == answer(scene, "--range", "0,2550", nodata=value)


@pytest.mark.parametrize("shape", ["half", "turned"])
def test_a_white_collar_might_be_cloud_so_it_is_asked_about(answer, pixels, shape):
    scene = framed(pixels, 255, shape)
    assert "Add --nodata 255 to leave that out, or --nodata nan" in answer(scene, fails=True)
    assert answer(scene, "--nodata", 255) == answer(scene, nodata=255)


def test_a_collar_is_found_though_it_reaches_no_corner_of_the_area(bundle, pixels, tmp_path):
    scene = framed(pixels, 0, "half")
    x, y = UTM["transform"] * (64, 32)
    circle = shapely.Point(x, y).buffer(30 * UTM["transform"].a)
    area = write_labels(tmp_path / "area.gpkg", [("field", circle)], UTM["crs"])

    def areas(**profile):
        path = write_raster(tmp_path / "a.tif", scene, **UTM, **profile)
        with Classifier(bundle) as classifier:
            return map_raster(classifier, path, area=area, tile=32).areas

    assert areas() == areas(nodata=0)


def test_a_white_roof_and_a_black_shadow_are_no_collar(answer, pixels):
    scene = pixels.copy()
    scene[:10, :10] = 255
    scene[30:70, 40:90] = 0
    assert answer(scene) == answer(scene, "--nodata", "nan")


def test_a_cloud_that_fades_into_its_surroundings_is_no_collar(answer, pixels):
    rows, columns = np.indices(pixels.shape[:2])
    cloud = np.clip(1.4 - np.hypot(rows, columns) / 90, 0, 1)[:, :, None] ** 0.3
    scene = np.rint(pixels * (1 - cloud) + 255 * cloud).astype("uint8")
    assert (scene[:24, :24] == 255).all()
    assert answer(scene) == answer(scene, "--nodata", "nan")


@pytest.mark.parametrize(
    ("dtype", "fill"), [("int16", -9999), ("float32", -10000), ("float32", -3.4028235e38)]
)
def test_a_fill_value_is_no_data_however_small_its_hole(answer, pixels, dtype, fill):
    scene = pixels.astype(dtype)
    scene[41:60, 50:70] = fill
    declared = answer(scene, "--range", "0,255", nodata=fill)
    assert answer(scene, "--range", "0,255") == declared
    assert answer(scene, "--range", "0,255", "--nodata", "nan") != declared


def test_a_depth_that_looks_like_a_fill_value_is_data_or_is_asked_about():
    bands = Bands((1,), 1, "int16")
    depths = np.arange(-999, -999 + 64, dtype="int16").reshape(8, 8, 1)
    assert bands.read(depths).min() == -999
    depths[:4] = -999
    with pytest.raises(ImageError, match="much of the value -999"):
        bands.read(depths)


def test_two_fill_values_in_one_image_are_both_no_data():
    values = np.full((8, 8, 1), 300, "int16")
    values[0, :2, 0] = -9999, -32768
    assert np.isnan(Bands((1,), 1, "int16").read(values)).sum() == 2


def test_a_blank_camera_frame_is_a_picture(tmp_path):
    from PIL import Image

    Image.new("RGB", (64, 64)).save(tmp_path / "a.png")
    assert Preprocessing(8, 8).prepare(tmp_path / "a.png").max() == 0


def test_a_range_is_in_physical_units_unless_it_can_only_be_counts(answer, pixels):
    expected = answer(pixels)
    counts = pixels.astype("uint16") * 10 + 1000
    stated = {"scales": [1e-4] * 3, "offsets": [-0.1] * 3}
    assert answer(counts, "--range", "0,0.255", **stated) == expected
    assert answer(counts, "--range", "0,0.255", "--scaled", **stated) == expected
    assert answer(counts, "--range", "1000,3550", **stated) == expected
    told = "--band-scale", 1e-4, "--band-offset", -0.1
    assert answer(counts, "--range", "0,0.255", *told) == expected


def test_a_range_of_counts_that_ignores_an_offset_is_refused(answer, pixels):
    counts = pixels.astype("uint16") * 10 + 1000
    stated = {"scales": [1e-4] * 3, "offsets": [-0.1] * 3}
    error = answer(counts, "--range", "0,2550", fails=True, **stated)
    assert "offset -0.1" in error
    assert "--range 0,0.255" in error
    as_stored = answer(counts, "--range", "0,2550")
    assert answer(counts, "--range", "0,2550", "--no-scaled", **stated) == as_stored


@pytest.mark.parametrize(
    ("factor", "ends", "shade"), [(1 / 255, "0,3000", "black"), (10, "0,0.3", "white")]
)
def test_a_range_in_other_units_is_an_error(answer, pixels, factor, ends, shade):
    error = answer(pixels.astype("float32") * factor, "--range", ends, fails=True)
    assert f"another scale than --range {ends}, which makes it all {shade}" in error
