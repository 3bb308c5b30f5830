from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from rsedge_runtime.flight import alignment
from rsedge_runtime.flight.alignment import Aligner
from rsedge_runtime.flight.alignment.features import find_features
from rsedge_runtime.flight.alignment.matching import match
from rsedge_runtime.flight.alignment.neighbours import Neighbours, Spot
from rsedge_runtime.flight.options import CameraOptions
from rsedge_runtime.flight.pictures import read_photo
from rsedge_runtime.flight.placement import Placement
from rsedge_runtime.flight.pose import Shot
from tests.flights import SIZE, STATIONS, world, write_photos

ALL = range(len(STATIONS))
STRIP = range(5, 10)


@pytest.fixture(scope="module")
def photos(tmp_path_factory):
    return write_photos(tmp_path_factory.mktemp("photos"))


@pytest.fixture(scope="module")
def shots(photos):
    return [read_photo(photo).shot(CameraOptions()) for photo in photos]


@pytest.fixture(scope="module")
def aligner(photos, shots):
    aligner = Aligner()
    for photo, shot in zip(photos, shots, strict=True):
        aligner.add(shot, grey(photo))
    return aligner


@pytest.fixture
def align(aligner, shots):
    """With some tags changed. It gives each photo's error in metres, and the alignment."""

    def run(lie=None, liars=(), used=ALL):
        frame = shots[0].pose.frame
        poses = [lie(x.pose) if number in liars else x.pose for number, x in enumerate(shots)]
        tagged = Placement.stack([Placement.of(pose, frame) for pose in poses])
        result = aligner.align(tagged, None, np.isin(ALL, used))
        corners = shots[0].camera.corners
        ground = result.placed.to_ground(shots[0].camera.rays(corners), None)
        truth = [station.to_ground(world(), corners, SIZE) for station in STATIONS]
        return np.linalg.norm(world().places(frame.degrees(ground)) - truth, axis=2).mean(1), result

    return run


def grey(photo):
    with Image.open(photo) as image:
        return np.asarray(image.convert("L"))


def turned(degrees):
    return lambda pose: replace(pose, yaw=pose.yaw + degrees)


def moved(meters):
    return lambda pose: replace(pose, position=pose.frame.position((meters, 0)))


def raised(factor):
    return lambda pose: replace(pose, height=factor * pose.height)


def test_noisy_tags_are_corrected(align):
    assert np.median(align(used=())[0]) > 3
    errors, result = align()
    assert errors.max() < 2
    assert result.error < 0.1
    assert result.is_matched.all()


@pytest.mark.parametrize(
    ("lie", "liars"),
    [
        pytest.param(turned(180), STRIP, id="a strip back to front"),
        pytest.param(turned(180), ALL, id="all back to front"),
        pytest.param(turned(90), ALL, id="a camera mounted sideways"),
        pytest.param(raised(0.5), ALL, id="a take-off from a hill"),
        pytest.param(raised(2), ALL, id="a take-off from a valley"),
        pytest.param(raised(3), [7], id="one height"),
        pytest.param(moved(40), STRIP, id="a strip's GPS"),
        pytest.param(moved(3000), [0], id="the first GPS position"),
        pytest.param(lambda pose: replace(pose, pitch=0), [7], id="a gimbal that says level"),
    ],
)
def test_a_wrong_tag_is_mended(align, lie, liars):
    errors, result = align(lie, liars)
    assert errors.max() < 2.5
    assert result.is_matched.all()


def test_the_gps_turns_a_lone_strip_round(align):
    assert align(turned(180), STRIP, used=STRIP)[0][STRIP].max() < 4


def test_two_photos_that_disagree_are_both_wrong_until_more_come(align):
    assert np.flatnonzero(align(moved(200), [1], used=[0, 1])[1].is_wrong).tolist() == [0, 1]
    errors, result = align(moved(200), [1], used=range(5))
    assert not result.is_wrong.any()
    assert errors[:5].max() < 4


def test_a_frozen_gps_makes_no_shrunken_map(align, shots):
    _, result = align(lambda pose: replace(pose, position=shots[0].pose.position), ALL)
    assert result.is_wrong.all()


def test_a_false_match_bends_nothing(align, aligner, monkeypatch):
    false = replace(aligner._pairs[0], pictures=np.array([[14, 0]]), matches=np.array([20]))
    monkeypatch.setattr(aligner, "_pairs", [*aligner._pairs, false])
    errors, result = align()
    assert errors.max() < 2
    assert not result.is_wrong.any()


def test_an_overlay_ties_no_pictures_together(photos, shots):
    first, last = grey(photos[0]), grey(photos[-1]).copy()
    last[:80] = first[:80]
    features = [find_features(each, shots[0].camera) for each in (first, last)]
    assert match((0, 1), *features, has_moved=False) is not None
    assert match((0, 1), *features, has_moved=True) is None


@pytest.mark.parametrize("step", [0, 15], ids=["hovering", "surveying"])
def test_the_search_for_neighbours_does_not_grow_with_the_flight(shots, step):
    random = np.random.default_rng(0)
    camera, pose = shots[0].camera, shots[0].pose
    neighbours = Neighbours()
    for number in range(1000):
        place = step * np.array(divmod(number, 30)) + random.normal(size=2)
        shot = Shot(camera, replace(pose, position=pose.frame.position(place)))
        neighbours.add(number, spot := Spot.of(shot))
    assert len(neighbours._around(spot.point, spot.level)) < (400 if step else 10)
    assert 2 <= len(neighbours.of(spot, shot)) <= 8


def test_only_neighbours_are_compared(photos, shots, monkeypatch):
    compared = []
    monkeypatch.setattr(alignment, "match", lambda pair, *_, **__: compared.append(pair))
    aligner = Aligner()
    for east in (0, 1000, 2000, 3000, 20):
        aligner.add(Shot(shots[0].camera, moved(east)(shots[0].pose)), grey(photos[0])[::2, ::2])
    assert sorted(other for number, other in compared if number == 4) == [0, 2, 3]
