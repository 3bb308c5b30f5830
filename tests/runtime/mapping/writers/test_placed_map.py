"""A map with no raster behind it, as a flight gives."""

import numpy as np
import pyogrio
import pytest
import rasterio
from PIL import Image

from rsedge_runtime import SceneMap
from rsedge_runtime.imagery.geo.georeference import Georeference
from rsedge_runtime.mapping.colours import class_colours
from rsedge_runtime.mapping.tiles.grid import Axis, Grid
from rsedge_runtime.mapping.writers import PlacedMap, new_map
from tests.runtime.mapping.mosaics import UTM


def write(path, count=2):
    classes = tuple(f"class {n}" for n in range(count))
    result = SceneMap(
        classes=classes,
        labels=np.array([[0, 1, -1]], np.int32),
        confidence=np.array([[0.5, 0.75, 0]], np.float32),
        areas=dict.fromkeys(classes, 100.0),
        area_unit="m2",
        views=np.array([[3, 900, 0]], np.int32),
    )
    place = Georeference(rasterio.CRS.from_string(UTM["crs"]), UTM["transform"])
    with new_map(path, classes, overwrite=False) as (staging, writer):
        writer(staging, PlacedMap(result, Grid(Axis(1, 1, 1), Axis(3, 1, 1)), place))
    return path


@pytest.mark.parametrize("form", ["gpkg", "geojson", "csv"])
def test_each_cell_has_its_count_of_views(tmp_path, form):
    (views,) = pyogrio.raw.read(write(tmp_path / f"m.{form}"), 0, columns=["views"])[3]
    assert [int(count) for count in views] == [3, 900]


@pytest.mark.parametrize(("count", "most", "nodata"), [(2, 254, 255), (300, 900, 65535)])
def test_a_geotiff_has_the_views_as_a_third_band_and_keeps_its_colours(
    tmp_path, count, most, nodata
):
    with rasterio.open(write(tmp_path / "m.tif", count)) as file:
        assert file.descriptions == ("class", "confidence", "views")
        assert file.read()[:, 0].tolist() == [[0, 1, nodata], [50, 75, nodata], [3, most, nodata]]
        table = file.colormap(1)
    assert [table[n][:3] for n in range(count)] == class_colours(count)


def test_without_a_backdrop_the_picture_has_plain_colours(tmp_path):
    with Image.open(write(tmp_path / "m.png")) as picture:
        found = [picture.getpixel((x, 100)) for x in (100, 320, 540)]
    assert found == [*class_colours(2), (255, 255, 255)]
