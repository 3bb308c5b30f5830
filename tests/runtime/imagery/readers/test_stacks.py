import shutil

import numpy as np
import pytest
from rasterio import Affine

from rsedge_runtime import Bands, Classifier, ImageError, map_archive, map_raster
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
