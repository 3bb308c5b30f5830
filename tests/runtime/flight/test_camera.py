from dataclasses import replace

import numpy as np
import pytest

from rsedge_runtime import Position
from rsedge_runtime.flight.camera import Camera
from rsedge_runtime.flight.pose import LocalFrame, Pose, Shot, camera_angles
from tests.drones import HOME, ground_seen

BARREL = Camera(
    width=5472,
    height=3648,
    focal=(3678.9, 3671.4),
    principal=(2746.3, 1851.4),
    distortion=(-0.2687, 0.1108, 0.002, -0.001, -0.0275),
)


def test_distortion_is_browns_with_opencvs_order():
    camera = replace(Camera.pinhole(200, 200, 100), distortion=(0.1, 0.2, 0.01, 0.02, 0.4))
    # With r² = 0.25 the gain is 1.04375, and the tangential terms are 0.011 and 0.0105.
    assert camera.pixels([0.3, 0.4, 1]) == pytest.approx([132.4125, 142.8])


def test_a_wide_lens_takes_its_whole_border_to_rays_and_back():
    border = BARREL.border(8)
    assert np.abs(BARREL.pixels(BARREL.rays(border)) - border).max() < 0.01


def test_a_ray_far_outside_is_not_folded_back_into_the_picture():
    assert np.isnan(BARREL.pixels([[1.9, 0, 1], [0, 0, -1]])).all()


def test_a_turned_camera_sees_the_same_rays():
    x, y = BARREL.pixels([0.5, 0.3, 1])
    assert BARREL.turned().pixels([-0.3, 0.5, 1]) == pytest.approx([BARREL.height - y, x])


@pytest.mark.parametrize("angles", [(0, -90, 0), (130, -50, 0), (-70, -25, 20), (10, -100, 180)])
def test_pixels_go_to_the_ground_and_back(angles):
    yaw, pitch, roll = angles
    pose = Pose(position=HOME, height=80, yaw=yaw, pitch=pitch, roll=roll)
    shot = Shot(Camera.pinhole(40, 30, 25), pose)
    pixels = np.stack(np.meshgrid(np.arange(40), np.arange(30)), axis=-1) + 0.5
    ground = shot.to_ground(pixels)
    np.testing.assert_allclose(ground, ground_seen((40, 30), 25, 80, *angles), atol=1e-6)
    seen = np.isfinite(ground[..., 0])
    np.testing.assert_allclose(shot.to_pixels(ground[seen]), pixels[seen])
    again = replace(pose, **dict(zip(("yaw", "pitch", "roll"), camera_angles(pose.rotation))))  # noqa: B905
    np.testing.assert_allclose(again.rotation, pose.rotation, atol=1e-9)


@pytest.mark.parametrize("origin", [(11.25, -48.5), (179.999, 10), (30, 89.99)])
def test_local_metres_are_true_also_at_a_pole_and_across_180_degrees(origin):
    geod = pytest.importorskip("pyproj").Geod(ellps="WGS84")
    frame = LocalFrame(Position(*origin))
    there = geod.fwd(*origin, az=30, dist=4000)[:2]
    assert frame.meters(there) == pytest.approx([2000, 3464.10], abs=0.01)
    assert geod.inv(*there, *frame.degrees([2000, 3464.10]))[2] < 0.01
