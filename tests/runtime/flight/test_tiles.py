import numpy as np
import pytest
from PIL import Image

from rsedge_runtime import Bands, ImageError, Preprocessing
from rsedge_runtime.flight.camera import Camera
from rsedge_runtime.flight.pose import Pose, Shot
from rsedge_runtime.flight.tiles import TileSize, cut_tiles, lay_tiles, read_picture
from rsedge_runtime.imagery.preprocessor import Preprocessor
from rsedge_runtime.imagery.sources import Tile
from tests.drones import HOME, ground_seen

VIEWS = [(0, -90, 0), (30, -80, 40), (200, -45, 0), (0, -20, 0), (90, -30, 25), (0, -40, 90)]


def shot_of(yaw=0, pitch=-90, roll=0, size=(800, 600)):
    pose = Pose(position=HOME, height=60, yaw=yaw, pitch=pitch, roll=roll)
    return Shot(Camera.pinhole(*size, 0.6 * size[0]), pose)


@pytest.mark.parametrize("angles", VIEWS)
def test_tiles_are_whole_squares_of_near_and_sharp_ground(angles):
    shot = shot_of(*angles)
    tiling = lay_tiles(shot, TileSize(20, 12))
    ground = shot.to_ground(tiling.corners)
    np.testing.assert_allclose(np.linalg.norm(ground - np.roll(ground, 1, 1), axis=2), 20)
    np.testing.assert_allclose(np.linalg.norm(ground[:, 0] - ground[:, 2], axis=1), 20 * 2**0.5)
    assert np.linalg.norm(ground, axis=2).max() < 60 / np.tan(np.radians(9.9))
    assert shot.camera.contains(tiling.corners, margin=3).all()
    assert tiling.windows[:, 2:].min() >= 12


@pytest.mark.parametrize("angles", VIEWS)
def test_tiles_cover_most_of_the_near_ground(angles):
    shot = shot_of(*angles)
    squares = shot.to_ground(lay_tiles(shot, TileSize(10, 4)).corners)
    seen = ground_seen((40, 30), 24, 60, *angles).reshape(-1, 2)
    near = seen[np.linalg.norm(seen, axis=1) < 120]
    offsets = near[:, None] - squares.mean(axis=1)
    axes = (squares[0, [2, 0]] - squares[0, 1]) / 10
    covered = (np.abs(offsets @ axes.T).max(axis=2) <= 5.01).any(axis=1)
    assert covered.mean() > 0.85


def test_an_oblique_tile_looks_as_it_does_from_above():
    shot = shot_of(200, -45, 10)
    ground = np.nan_to_num(ground_seen((800, 600), 480, 60, 200, -45, 10)).astype(np.float32)
    model = Preprocessing(16, 16, (0, 0), (1, 1), bands=Bands((1, 2), 2, "float32"))
    tiling = lay_tiles(shot, TileSize(20, 12))
    steps = (np.arange(16) + 0.5)[:, None] / 16
    tiles = cut_tiles(Tile(ground), tiling, model)
    for tile, (start, below, _, right) in zip(tiles, shot.to_ground(tiling.corners), strict=True):
        wanted = start + steps[:, None] * (below - start) + steps * (right - start)
        assert np.abs(Preprocessor(model).prepare(tile) - wanted).max() < 0.6


def test_a_picture_a_little_smaller_than_a_tile_gets_the_largest_that_it_holds():
    assert lay_tiles(shot_of(), TileSize(100, 12)).meters == pytest.approx(75, rel=0.03)


@pytest.mark.parametrize(
    ("pitch", "meters", "message"),
    [(40, 20, "shows no ground"), (-90, 200, "covers only 100 x 75 m"), (-90, 0.001, "coarse")],
)
def test_a_picture_without_a_tile_says_why(pitch, meters, message):
    with pytest.raises(ImageError, match=message):
        lay_tiles(shot_of(pitch=pitch), TileSize(meters, 12))


@pytest.mark.parametrize(("meters", "least", "width"), [(20, 1, 200), (5, 1, 800), (20, 500, 800)])
def test_a_jpeg_is_decoded_no_larger_than_needed(tmp_path, meters, least, width):
    Image.new("RGB", (1600, 1200), "grey").save(tmp_path / "a.jpg")
    tiling = lay_tiles(shot_of(size=(1600, 1200)), TileSize(meters, 8))
    picture = read_picture(Preprocessor(Preprocessing(32, 32)), tmp_path / "a.jpg", tiling, least)
    assert picture.values.width == width
