import numpy as np
import pytest

from tests.runtime.mapping.mosaics import mosaic
from tests.standins import write_raster


@pytest.fixture(params=["predict", "map"])
def said(request, rsedge, bundle, tmp_path):
    """The warnings of either command about one raster."""

    def run(array, *flags, **profile):
        output = ["-o", tmp_path / "out.csv", "--overwrite"]
        path = write_raster(tmp_path / "a.tif", array, **profile)
        lines = rsedge(request.param, bundle, path, *output, *flags).stderr.splitlines()
        return [line for line in lines if line.startswith("Warning")]

    return run


@pytest.fixture(scope="module")
def pixels(images):
    return mosaic(images)[0].clip(1, 254)


@pytest.mark.parametrize("value", [0, 255])
@pytest.mark.parametrize("shape", ["half", "turned"])
def test_a_collar_that_is_not_declared_is_named(said, pixels, value, shape):
    rows, columns = np.indices(pixels.shape[:2])
    collar = columns > 64 if shape == "half" else abs(rows - 48) + abs(columns - 64) > 80
    framed = np.where(collar[:, :, None], np.uint8(value), pixels)
    (warning,) = said(framed)
    assert f"collar of the value {value}" in warning
    assert f"add --nodata {value}." in warning
    assert said(framed, "--nodata", value) == said(framed, nodata=value) == []


def test_a_white_roof_and_a_black_shadow_are_no_collar(said, pixels):
    scene = pixels.copy()
    scene[:10, :10], scene[30:70, 40:90] = 255, 0
    assert said(scene) == []


def test_a_fill_value_is_named_however_small_its_hole(said, pixels):
    scene = pixels.astype("int16")
    scene[41, 50] = -9999
    (warning,) = said(scene, "--range", "0,255")
    assert "add --nodata -9999." in warning
    assert said(scene, "--range", "0,255", nodata=-9999) == []


def test_a_scale_and_offset_are_never_passed_over_in_silence(said, pixels):
    counts, stated = (
        pixels.astype("uint16") * 10 + 1000,
        {"scales": [1e-4] * 3, "offsets": [-0.1] * 3},
    )
    (warning,) = said(counts, "--range", "0,3550", **stated)
    assert "scale 0.0001 and the offset -0.1" in warning
    assert said(counts, "--range", "0,0.255", "--scaled", **stated) == []
    assert "changes nothing" in said(counts, "--range", "0,3550", "--scaled")[0]


@pytest.mark.parametrize(("factor", "ends"), [(1 / 255, "0,3000"), (10, "0,0.3")])
def test_a_range_in_other_units_is_named(said, pixels, factor, ends):
    (warning,) = said(pixels.astype("float32") * factor, "--range", ends)
    assert f"another scale than --range {ends}" in warning


def test_many_such_images_give_three_warnings(rsedge, bundle, pixels, tmp_path):
    for number in range(6):
        write_raster(tmp_path / f"{number}.tif", pixels, scales=[2] * 3)
    said = rsedge("predict", bundle, tmp_path).stderr
    assert (said.count("Warning"), said.count("Further such")) == (3, 1)
