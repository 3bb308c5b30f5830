import pickle

import numpy as np
import pytest
import rasterio.features
import shapely

from rsedge_runtime.imagery.geo.georeference import Georeference
from rsedge_runtime.mapping.tiles.area import Area
from rsedge_runtime.mapping.tiles.grid import Axis, Grid
from rsedge_runtime.mapping.tiles.region import Region
from tests.runtime.mapping.mosaics import UTM
from tests.runtime.mapping.tiles.test_area import polygons

WINDOW = (3, 23), (2, 42)


def fields(side):
    """So many along each side, one in every 10 x 10 pixels."""
    left, top = 10.0 * np.indices((side, side)).reshape(2, -1)
    return shapely.box(left + 1.2, top + 1.2, left + 7.7, top + 8.7)


def sieve(side):
    """One polygon, with a hole for each field."""
    frame = shapely.box(0, 0, 10 * side, 10 * side)
    return [shapely.Polygon(frame.exterior, shapely.get_exterior_ring(fields(side)))]


@pytest.fixture
def met(monkeypatch):
    """The vertices of each call that cuts or draws shapes."""
    counts = []

    def count_calls(module, name):
        function = getattr(module, name)

        def counting(shapes, *others, **options):
            counts.append(np.sum(shapely.get_num_coordinates(shapes)))
            return function(shapes, *others, **options)

        monkeypatch.setattr(module, name, counting)

    count_calls(shapely, "intersection")
    count_calls(rasterio.features, "geometry_mask")
    return counts


@pytest.mark.parametrize("shapes", [fields, sieve])
def test_a_window_meets_only_the_vertices_near_it(shapes, met):
    region = Region(shapes(40))  # 8,000 vertices
    met.clear()
    mask = region.mask(WINDOW)
    assert 0 < sum(met) < 600
    centres = np.meshgrid(np.arange(2, 42) + 0.5, np.arange(3, 23) + 0.5)
    assert np.array_equal(mask, shapely.contains_xy(shapely.union_all(shapes(5)), *centres))


@pytest.mark.parametrize("shapes", [fields, sieve])
def test_a_raster_meets_only_the_vertices_near_it(shapes, met, tmp_path, monkeypatch):
    monkeypatch.setattr("rsedge_runtime.mapping.tiles.area._MOST_VERTICES", 256)
    area = Area.read(polygons(tmp_path / "a.gpkg", shapes(40)))
    met.clear()
    area.in_pixels(Georeference(rasterio.CRS.from_string(UTM["crs"]), UTM["transform"]), 20, 20)
    assert 0 < met[0] < 600


def test_touches_answers_for_each_window_of_a_row():
    lefts = np.array([0, 8, 10, 30])
    found = Region(fields(2)).touches(((0, 10), (lefts, lefts + 3)))
    assert found.tolist() == [True, False, True, False]


def test_a_worker_is_sent_only_the_part_for_its_rows():
    grid = Grid(Axis(400, 20, 15), Axis(400, 20, 15), Region(fields(40)))
    sent = pickle.dumps(grid.for_rows(range(25, 27)))
    assert len(sent) < len(pickle.dumps(grid)) / 8
    window = (375, 400), (0, 400)
    assert np.array_equal(pickle.loads(sent).region.mask(window), grid.region.mask(window))
