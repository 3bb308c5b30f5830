from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from rasterio import Affine

from rsedge_runtime import Bands, ImageError, ImagerySpec, Preprocessing
from rsedge_runtime.imagery.open import open_image
from rsedge_runtime.imagery.preprocessor import Preprocessor
from rsedge_runtime.imagery.readers.base import Need
from rsedge_runtime.imagery.sources import Tile
from rsedge_runtime.mapping.config import MapConfig
from rsedge_runtime.mapping.options import MapOptions
from rsedge_runtime.mapping.tiles.tiling import lay_grid
from rsedge_runtime.options import ReadOptions
from tests.standins import write_raster


def model_of(size=32, tile=32, **ground):
    spec = ImagerySpec(**{"pixel_meters": 2, "tile_meters": 64} | ground)
    return Preprocessing(size, size, tile=tile, imagery=spec)


@pytest.fixture
def raster(tmp_path):
    def write(pixel, side=256, crs="EPSG:32633", origin=(500_000, 4_000_000)):
        transform = Affine(pixel, 0, origin[0], 0, -pixel, origin[1])
        place = {"crs": crs, "transform": transform} if crs else {}
        return write_raster(tmp_path / "a.tif", np.full((side, side, 3), 90, "uint8"), **place)

    return write


def tile_of(path, model, **options):
    with open_image(path, need=Need.WINDOWS) as view:
        grid = lay_grid(view.reader, MapConfig(MapOptions(**options), ReadOptions()), model)
    return grid.rows.tile, grid.columns.tile


@pytest.mark.parametrize(("pixel", "tile"), [(0.5, 128), (2, 32), (3, 21), (8, 8)])
def test_a_tile_covers_the_models_ground(raster, pixel, tile):
    assert tile_of(raster(pixel), model_of()) == (tile, tile)


def test_that_ground_is_true_in_web_mercator_and_in_degrees(raster):
    assert tile_of(raster(2, crs="EPSG:3857", origin=(0, 8_400_000)), model_of()) == (64, 64)
    assert tile_of(raster(2 / 111_400, crs="EPSG:4326", origin=(10, 60)), model_of()) == (32, 64)


def test_a_scene_keeps_its_shape_on_the_ground(raster):
    assert tile_of(raster(1), model_of(tile_aspect=0.25)) == (128, 32)


def test_chips_of_several_resolutions_keep_their_pixels_within_those(raster):
    model = model_of(tile_meters_range=(32, 64))
    assert [tile_of(raster(pixel), model)[0] for pixel in (0.5, 1.5, 4)] == [64, 32, 16]


def test_without_georeferencing_a_tile_has_the_chips_pixels(raster):
    assert tile_of(raster(1, crs=None), model_of(tile=48)) == (48, 48)


@pytest.mark.parametrize("options", [{}, {"tile_meters": 64}])
def test_far_coarser_pixels_are_refused_unless_the_tile_is_given(raster, options):
    with pytest.raises(ImageError, match=r"pixels are 10 m wide.*pixels of 2 m.*`tile=6`"):
        tile_of(raster(10), model_of(), **options)
    assert tile_of(raster(10), model_of(), tile=6) == (6, 6)


def test_a_model_that_shrinks_its_scenes_takes_coarser_pixels(raster):
    assert tile_of(raster(8), model_of(pixel_meters=0.1, tile=640)) == (8, 8)


@pytest.mark.parametrize(
    ("pixel", "side", "error"),
    [(2, 64, "covers 128 m a side.*64 m.*rsedge map"), (0.5, 32, "16 m"), (16, 4, "pixels are")],
)
def test_an_image_of_other_ground_gets_no_class(raster, pixel, side, error):
    with pytest.raises(ImageError, match=error):
        model_of().prepare(raster(pixel, side))


@pytest.mark.parametrize(("pixel", "side", "crs"), [(0.5, 128, "EPSG:32633"), (2, 500, None)])
def test_an_image_of_the_same_or_of_unknown_ground_gets_one(raster, pixel, side, crs):
    assert model_of().prepare(raster(pixel, side, crs)).shape == (32, 32, 3)


@pytest.mark.parametrize("bands", [None, Bands((1, 2, 3), 3, "uint8")])
def test_finer_pixels_are_reduced_to_those_that_the_model_saw_enlarged(tmp_path, bands):
    coarse = np.random.default_rng(0).integers(90, 130, (32, 32, 3))
    stripes = np.tile([-50, 50], 32)[:, None]  # which only pixels of 1 m resolve
    fine = (coarse.repeat(2, 0).repeat(2, 1) + stripes).astype("uint8")
    transform = Affine(1, 0, 500_000, 0, -1, 4_000_000)
    path = write_raster(tmp_path / "a.tif", fine, crs="EPSG:32633", transform=transform)
    model = replace(model_of(size=64, scene_pixels=32), bands=bands)
    inputs = Preprocessor(model)
    trained = model.prepare(coarse.astype("uint8")).astype(int)
    assert np.abs(model.prepare(path) - trained).mean() < 2
    assert np.abs(inputs.prepare(Tile(fine)) - trained).mean() < 2
    # Nothing says how fine these are, and a stream must answer as `predict` does.
    for unplaced in (fine, inputs.snapshot(Image.fromarray(fine))):
        assert np.array_equal(inputs.prepare(unplaced), fine)
