from dataclasses import replace

import numpy as np
import pytest
import rasterio

from rsedge_runtime import ImageError, Position, RsedgeError
from rsedge_runtime.flight.geotag import Geotag
from rsedge_runtime.flight.options import CameraOptions
from rsedge_runtime.flight.pictures import Picture
from rsedge_runtime.flight.placement import Placement
from rsedge_runtime.flight.pose import Pose
from rsedge_runtime.flight.terrain.dem import Dem
from rsedge_runtime.flight.terrain.heights import Heights
from tests.standins import write_raster

HERE = Position(11.005, 47.995)
DEGREES = {"crs": "EPSG:4326", "transform": rasterio.Affine(1e-4, 0, 11, 0, -1e-4, 48)}
RAMP = np.broadcast_to(np.arange(100, dtype=np.float32)[:, None] + 0.5, (100, 100, 1))  # eastwards
NADIR = Geotag(position=HERE, above="take-off", yaw=0, pitch=-90, fov=(60, None))


def height_over(heights, tag):
    picture = Picture(source=None, size=(4, 3), geotag=tag)
    return heights.over_dem(picture, CameraOptions())[0].pose.height


def dem(tmp_path, values=RAMP, unit=None, **profile):
    path = write_raster(tmp_path / "dem.tif", np.array(values), **DEGREES | profile)
    if unit:
        with rasterio.open(path, "r+") as file:
            file.units = (unit,)
    return Dem(path)


def test_elevations_are_in_metres_whatever_is_stored(tmp_path):
    assert dem(tmp_path).at(HERE) == pytest.approx(50, abs=0.05)
    assert dem(tmp_path, unit="ft").at(HERE) == pytest.approx(15.24, abs=0.05)
    scaled = dem(tmp_path, (RAMP * 10).astype(np.int16), scales=[0.1], offsets=[100])
    assert scaled.at(HERE) == pytest.approx(150, abs=0.05)


def test_there_is_no_elevation_outside_it_or_in_a_void(tmp_path):
    assert dem(tmp_path).at(Position(11.02, 47.995)) is None
    assert dem(tmp_path, np.full_like(RAMP, -9999), nodata=-9999).at(HERE) is None


@pytest.mark.parametrize(
    ("values", "profile", "message"),
    [
        (np.where(RAMP > 45, -32768, RAMP), {}, "declare it in the file"),
        (RAMP, {"crs": "EPSG:2263"}, "metres or feet"),
        (RAMP, {"crs": None}, "coordinate system"),
        (RAMP.repeat(3, axis=2), {}, "3 bands"),
    ],
)
def test_a_doubtful_dem_is_refused_for_the_whole_flight(tmp_path, values, profile, message):
    with pytest.raises(RsedgeError, match=message) as caught:
        dem(tmp_path, values, **profile).at(HERE)
    assert not isinstance(caught.value, ImageError)


def test_a_ray_stops_at_the_first_ridge():
    def ridge(points):
        return np.maximum(60 - np.abs(points[..., 1] - 100), 0)

    pose = Pose(position=HERE, height=100, yaw=0, pitch=-30)
    point = Placement.of(pose, pose.frame).to_ground(np.array([[0.0, 0, 1]]), ridge)[0]
    north = 140 / (1 + np.tan(np.radians(30)))
    assert point == pytest.approx([0, north, north - 40], abs=0.1)


@pytest.mark.parametrize(
    ("altitude", "takeoff", "expected"),
    [(110, None, 60), (None, None, 80), (-100, None, 80), (110, 45, 75)],
    ids=["a true altitude", "none", "one of another datum", "a stated take-off"],
)
def test_a_height_over_the_take_off_becomes_one_over_the_ground(
    tmp_path, altitude, takeoff, expected
):
    heights = Heights(dem(tmp_path), takeoff)
    tag = replace(NADIR, height=80, altitude=altitude)
    uphill = replace(tag, position=Position(11.006, 47.995))
    found = [height_over(heights, each) for each in (tag, uphill)]
    assert found == pytest.approx([expected, expected - 10], abs=0.1)


def test_a_camera_below_its_take_off_may_be_over_a_valley(tmp_path):
    heights = Heights(dem(tmp_path), takeoff=95)
    assert height_over(heights, replace(NADIR, height=-5)) == pytest.approx(40, abs=0.1)
    with pytest.raises(ImageError, match="comes to -5"):
        height_over(heights, replace(NADIR, height=-50))
