from dataclasses import replace

import numpy as np
import pytest

from rsedge_runtime import ImageError, RsedgeError
from rsedge_runtime.flight.geotag import Geotag
from rsedge_runtime.flight.options import CameraOptions
from tests.drones import HOME, from_home, near_home

SIZE = 400, 300
WHOLE = Geotag(position=HOME, height=100, altitude=350, yaw=90, pitch=-45, fov=(60, None))
TRAPEZOID = [(-90, 300), (-40, 100), (50, 90), (80, 310)]


@pytest.mark.parametrize(
    ("change", "located", "east"),
    [
        ({}, "ground", 100),
        ({"fov": None}, "ground", 100),
        ({"pitch": -135}, "ground", -100),
        ({"pitch": -89.9, "yaw": None, "height": None}, "ground", 0),
        ({"pitch": -5}, "camera", 0),
        ({"pitch": None}, "camera", 0),
        ({"yaw": None}, "camera", 0),
        ({"height": -2}, "camera", 0),
        ({"height": 1e300}, "camera", 0),
        ({"is_cropped": True}, "camera", 0),
    ],
)
def test_a_place_is_the_grounds_only_where_that_is_known(change, located, east):
    place = replace(WHOLE, **change).place()
    assert place.located == located
    assert from_home(place.position) == pytest.approx([east, 0], abs=0.1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fov": None, "pitch": None}, "field of view or pitch. Give `fov` and `camera_pitch`"),
        ({"height": None}, r"Give `flight_height` \(or `ground_altitude`\)"),
        ({"height": -2.4, "altitude": None}, r"comes to -2.4 m\). Give `flight_height`\."),
        ({"yaw": None, "course": 10}, r"`camera_yaw` \(or `yaw_from_course`\)"),
        ({"pitch": None, "yaw": None}, "pitch or yaw. Give `camera_pitch` and `camera_yaw`"),
        ({"position": None}, "no GPS position"),
        ({"position": None, "fov": None}, "no GPS position"),
    ],
)
def test_what_is_missing_is_asked_for(change, message):
    with pytest.raises(ImageError, match=message):
        replace(WHOLE, **change).shot(SIZE)


@pytest.mark.parametrize(
    ("options", "centre"),
    [
        ({"flight_height": 40}, (40, 0)),
        ({"ground_altitude": 300}, (50, 0)),
        ({"camera_yaw": 180}, (0, -100)),
        ({"yaw_from_course": True}, (0, 100)),
        ({"camera_pitch": -90}, (0, 0)),
    ],
)
def test_an_option_replaces_its_tag(options, centre):
    shot = replace(WHOLE, course=0).overridden(CameraOptions(**options)).shot(SIZE)
    assert shot.to_ground(shot.camera.centre) == pytest.approx(centre, abs=1e-6)


@pytest.mark.parametrize("options", [{"camera_yaw": 270}, {"camera_pitch": -90}])
def test_options_go_by_the_pictures_top_though_a_gimbal_states_a_roll_of_180(options):
    tag = replace(WHOLE, pitch=-90, roll=180).overridden(CameraOptions(**options))
    east, north = tag.shot(SIZE).to_ground([200, 0])
    assert east < -40
    assert north == pytest.approx(0, abs=1e-6)


def test_a_yaw_from_a_course_that_is_not_stated_is_not_the_tags():
    with pytest.raises(ImageError, match="its tags have no course"):
        WHOLE.overridden(CameraOptions(yaw_from_course=True)).shot(SIZE)


def test_terrain_gives_a_height_only_where_none_is_stated():
    assert WHOLE.overridden(CameraOptions(), lambda _: 330).height == 100
    assert replace(WHOLE, height=None).overridden(CameraOptions(), lambda _: 330).height == 20


def test_options_that_contradict_each_other_are_refused():
    with pytest.raises(RsedgeError, match="both set the height"):
        CameraOptions(flight_height=1, ground_altitude=1)
    with pytest.raises(RsedgeError, match="both set the yaw"):
        CameraOptions(camera_yaw=1, yaw_from_course=True)


@pytest.mark.parametrize("position", [HOME, None])
def test_stated_corners_are_met_exactly_whatever_the_angles_say(position):
    corners = tuple(near_home(*corner) for corner in TRAPEZOID)
    shot = replace(WHOLE, position=position, centre=near_home(0, 160), corners=corners).shot(SIZE)
    found = [from_home(shot.pose.frame.position(x)) for x in shot.to_ground(shot.camera.corners)]
    np.testing.assert_allclose(found, TRAPEZOID, atol=0.01)


@pytest.mark.parametrize("corners", [TRAPEZOID[::-1], [(0, 160)] * 4, np.add(TRAPEZOID, 500)])
def test_corners_that_cannot_be_true_give_way_to_the_frame_centre(corners):
    corners = tuple(near_home(*corner) for corner in corners)
    shot = replace(WHOLE, yaw=5, centre=near_home(0, 160), corners=corners).shot(SIZE)
    assert shot.camera.focal[0] == pytest.approx(346.41, abs=0.01)
    assert shot.to_ground(shot.camera.centre) == pytest.approx([0, 160], abs=0.1)
