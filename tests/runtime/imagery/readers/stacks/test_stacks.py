import json
import shutil

import numpy as np
import pytest
import rasterio
from rasterio import Affine

from rsedge_runtime import Bands, Classifier, ImageError, map_archive, map_raster
from rsedge_runtime.imagery.open import open_image
from rsedge_runtime.imagery.readers.base import Need
from rsedge_runtime.imagery.readers.stacks.naming import band_names
from tests.runtime.mapping.mosaics import UTM, mosaic
from tests.standins import write_raster

RANGE = {"value_range": (0, 2550)}


@pytest.fixture
def scene(images):
    """Its green band is 2 x 2 blocks."""
    pixels = mosaic(images, 2, 3)[0].astype("uint16") * 10
    pixels[:, :, 1] = pixels[::2, ::2, 1].repeat(2, 0).repeat(2, 1)
    pixels[:, :10] = 0
    return pixels


@pytest.fixture
def files(scene, tmp_path):
    return [
        write_raster(
            tmp_path / "bands" / name,
            scene[::step, ::step, [band]],
            nodata=0,
            crs=UTM["crs"],
            transform=UTM["transform"] * Affine.scale(step),
        )
        for band, (name, step) in enumerate((("B04.tif", 1), ("B03.tif", 2), ("B02.tif", 1)))
    ]


@pytest.mark.parametrize("stride", [32, 7])
def test_a_file_for_each_band_maps_as_one_file_does(bundle, scene, files, tmp_path, stride):
    whole, options = (
        write_raster(tmp_path / "a.tif", scene, nodata=0, **UTM),
        RANGE | {"stride": stride},
    )
    with Classifier(bundle, precision="fp32") as classifier:
        one = map_raster(classifier, whole, **options)
        several = map_raster(classifier, files, tmp_path / "m.png", stack=True, **options)
    assert (several.areas, several.confidence.tolist()) == (one.areas, one.confidence.tolist())
    settings = options | {"precision": "fp32", "stack": True}
    (listed,) = map_archive(bundle, files, tmp_path / "m1", **settings)
    (folder,) = map_archive(bundle, [files[0].parent], tmp_path / "m2", bands=(3, 2, 1), **settings)
    assert listed.areas == folder.areas == one.areas
    assert (listed.output.name, folder.output.name) == ("B04.tif", "bands.tif")


def test_predict_takes_the_files_in_the_order_given(rsedge, bundle, scene, files, tmp_path):
    whole = write_raster(tmp_path / "a.tif", scene, nodata=0)
    files = [file.rename(file.with_name(f"{9 - n}.tif")) for n, file in enumerate(files)]
    with Classifier(bundle, stack=True, **RANGE) as classifier:
        one, streamed, turned = classifier.predict_many([whole, files, files[::-1]])
        assert classifier.predict(files).confidence == streamed.confidence == one.confidence
        assert (streamed.path, turned.confidence != one.confidence) == (str(files[0]), True)
        with pytest.raises(ImageError, match="nothing says which of the bands 1: 7, 2: 8"):
            classifier.predict(files[0].parent)
    flags = ["--range", "0,2550", "--format", "csv"]
    assert (
        f"{one.confidence:.5f}"[:-1] in rsedge("predict", bundle, *files, "--stack", *flags).stdout
    )


def test_a_zip_of_bands_is_a_scene_in_the_order_of_their_names(scene, files, tmp_path):
    packed = shutil.make_archive(tmp_path / "scene", "zip", files[0].parent)
    assert np.array_equal(Bands((3, 2, 1), 3, "uint16").read(packed)[:, 10:], scene[:, 10:])


@pytest.mark.parametrize(
    "place",
    [{"transform": UTM["transform"] * Affine.translation(5, 0)}, {"crs": "EPSG:32634"}],
    ids=["shifted", "zone"],
)
def test_bands_of_other_ground_are_refused(bundle, scene, files, place):
    write_raster(files[2], scene[:, :, :1], **UTM | place)
    with pytest.raises(ImageError, match=r"B02\.tif: it doesn't cover the same ground as .*B04"):
        Classifier(bundle, stack=True, **RANGE).predict(files)


@pytest.mark.parametrize(
    ("names", "place", "is_refused"),
    [
        (("lsat7_2000_10.tif", "lsat7_2000_20.tif"), UTM, True),
        (("x_B4.TIF", "x_B8A.TIF"), {}, True),
        (("pan_2023-05-01.tif", "pan_2024-05-01.tif"), UTM, False),
        (("a.tif", "b.tif"), {}, False),
    ],
)
def test_a_folder_of_bands_is_never_mapped_as_grey_scenes(
    bundle, scene, tmp_path, names, place, is_refused
):
    for name in names:
        write_raster(tmp_path / "in" / name, scene[:, :, :1], nodata=0, **place)
    write_raster(tmp_path / "in/z.tif", scene, nodata=0, **place)
    outcomes = map_archive(bundle, [tmp_path / "in"], tmp_path / "out", **RANGE)
    assert ["`stack=True`" in str(x.error) for x in outcomes] == [is_refused, is_refused, False]
    grey = map_archive(bundle, [tmp_path / "in"], tmp_path / "grey", bands=[1], **RANGE)
    assert [each.error for each in grey] == [None] * 3


@pytest.mark.parametrize(
    "names", [("lsat7_2000_10.tif", "lsat7_2000_20.tif"), ("x_B4.TIF", "x_B8A.TIF")]
)
def test_predict_refuses_a_folder_of_bands_as_map_does(rsedge, bundle, scene, tmp_path, names):
    for name in names:
        write_raster(tmp_path / name, scene[:, :, :1], nodata=0, **UTM)
    write_raster(tmp_path / "z.tif", scene, nodata=0, **UTM)
    flags = "--range", "0,2550", "--format", "json"
    rows = json.loads(rsedge("predict", bundle, tmp_path, *flags, status=1).stdout)
    assert ["add --stack" in row.get("error", "") for row in rows] == [True, True, False]
    assert len(json.loads(rsedge("predict", bundle, tmp_path, *flags, "--bands", 1).stdout)) == 3


@pytest.mark.parametrize(
    ("stems", "expected"),
    [
        ("T33TWL_20230601_B04_10m T33TWL_20230601_B8A_20m", "B04 B8A"),
        ("HLS.L30.T10.2020.v2.0.B04 HLS.L30.T10.2020.v2.0.B05", "B04 B05"),
        ("red_river_nir red_river_swir1", "nir swir1"),
        ("red_river_red red_river_green red_river_blue", "red green blue"),
        ("farm_red_edge farm_red", "red_edge red"),
        ("s1a-iw-grd-vv-001 s1a-iw-grd-vh-002", "vv vh"),
        ("x_B02 x_B03 x_B04 dem", "B02 B03 B04 dem"),
        ("lsat7_2000_10 lsat7_2000_20", "10 20"),
        ("may_B04 june_B04", "may june"),
        ("site-ndvi-v2 site-slope-v2", "ndvi slope"),
    ],
)
def test_a_band_is_named_by_its_file(stems, expected):
    assert band_names(stems.split()) == expected.split()


def test_a_stack_has_the_date_in_its_names_and_its_files_own_names_first(scene, tmp_path):
    files = [write_raster(tmp_path / f"a_20230601_{n}.tif", scene[:, :, :1]) for n in (1, 2)]
    with rasterio.open(files[0], "r+") as file:
        file.descriptions = ("VV",)
    with open_image(tmp_path) as view:
        assert [band.name for band in view.reader.bands] == ["VV", "2"]
        assert view.reader.date == "2023-06-01"


def test_gdal_keeps_a_whole_row_of_all_the_bands_blocks(tmp_path):
    """Or each block of a Sentinel-2 product would be decoded again for every row of tiles."""
    blocks = {"tiled": True, "blockxsize": 1024, "blockysize": 1024, "sparse_ok": True}
    for number in range(6):
        name = tmp_path / f"{number}.tif"
        rasterio.open(name, "w", "GTiff", 10980, 1024, 1, dtype="uint16", **UTM | blocks).close()
    with open_image(tmp_path, need=Need.WINDOWS):
        assert rasterio.env.get_gdal_config("GDAL_CACHEMAX") > 6 * 11 * 1024 * 1024 * 2
