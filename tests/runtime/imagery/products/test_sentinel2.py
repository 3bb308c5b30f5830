import shutil

import numpy as np
import pytest

from rsedge_runtime import Band, Bands, ImageError, ImagerySpec, Preprocessing, map_raster
from rsedge_runtime.imagery.open import open_image
from rsedge_runtime.imagery.preprocessor import Preprocessor
from rsedge_runtime.imagery.products.search import delivery_of
from rsedge_runtime.imagery.readers.base import Need
from rsedge_runtime.options import ReadOptions
from tests.fuzzing import accepted
from tests.runtime.imagery.products.shipped import (
    LOSSLESS,
    REFLECTANCE_RANGE,
    S2_METRES,
    names,
    read,
    sentinel2,
    write_band,
)

COLOURS = {"B02": 10, "B03": 10, "B04": 10}
# The middle cell of the first row, with a hole.
OUTLINES = """<eop:Mask><gml:Polygon><gml:exterior><gml:posList srsDimension="2">500320 4000000
500640 4000000 500640 3999680 500320 3999680 500320 4000000</gml:posList></gml:exterior>
<gml:interior><gml:posList srsDimension="3">500400 3999900 0 500420 3999900 0 500420 3999880 0
500400 3999880 0 500400 3999900 0</gml:posList></gml:interior></gml:Polygon></eop:Mask>"""


@pytest.fixture
def safe(tmp_path):
    return tmp_path / "S2A.SAFE"


@pytest.mark.parametrize("baseline", ["03.01", "04.00"])
@pytest.mark.parametrize("level", ["L1C", "L2A"])
def test_each_band_is_reflectance_from_its_finest_file(picture, safe, level, baseline):
    reader, values, _ = read(sentinel2(safe, picture, level, baseline))
    assert names(reader) == [x for x in S2_METRES if level == "L1C" or x != "B10"]
    assert (reader.product, reader.date) == (f"Sentinel-2 {level}", "2023-06-01")
    assert np.allclose(values[:, :, [3, 2, 1]], picture / 1000)
    coarse = picture[::6, ::6, 1].repeat(6, 0).repeat(6, 1)
    assert np.allclose(values[:, :, reader.numbers[9] - 1], coarse / 1000)
    assert reader.bands[reader.numbers[11] - 1].name == "B11"


def test_a_folder_of_one_resolution_has_the_metadata_and_the_mask_above_it(picture, safe):
    (folder,) = sentinel2(safe, picture, classes=9, bands=COLOURS).glob("*/*/*/R20m")
    reader, values, clouds = read(folder)
    assert names(reader) == list(COLOURS)
    assert np.allclose(values, picture[::2, ::2, ::-1] / 1000)
    assert clouds.all()


def test_the_classes_of_cloud_get_no_class(classifier, good, picture, safe):
    cells = np.reshape([8, 9, 10, 3, 4, 5, 6, 7, 11], (3, 3))
    sentinel2(safe, picture, classes=cells.repeat(32, 0).repeat(32, 1), bands=COLOURS)
    labels = map_raster(classifier, safe, value_range=REFLECTANCE_RANGE).labels
    assert labels.ravel().tolist() == [-1, -1, -1, *good.labels.ravel()[3:]]


def test_a_small_view_of_the_mask_mixes_no_classes(picture, safe):
    (file,) = sentinel2(safe, picture, bands=COLOURS).rglob("*SCL*.jp2")
    stripes = np.tile([6, 6, 11, 11], (96, 24))  # water and snow, whose mean would be cloud
    write_band(file, stripes, 2, "uint8", RESOLUTIONS="4", **LOSSLESS)
    with open_image(safe, need=Need.WINDOWS) as view:
        assert view.reader.clouds(view.window, (12, 12)).sum() == 0


def test_level_1_has_its_clouds_and_cirrus_but_not_its_snow(picture, safe):
    (folder,) = sentinel2(safe, picture, "L1C", bands=COLOURS).glob("*/*/QI_DATA")
    assert read(safe)[2] is None
    marks = np.zeros((96, 96, 3))
    for band in range(3):
        marks[:, 6 * band, band] = 1
    write_band(folder / "MSK_CLASSI_B00.jp2", marks, 6, "uint8", **LOSSLESS)
    assert np.flatnonzero(read(safe)[2][50]).tolist() == list(range(12))


def test_an_older_level_1_has_its_clouds_as_outlines(picture, safe):
    (folder,) = sentinel2(safe, picture, "L1C", "02.09", bands=COLOURS).glob("*/*/QI_DATA")
    (folder / "MSK_CLOUDS_B00.gml").write_text(OUTLINES)
    clouds = read(safe)[2]
    assert clouds.sum() == clouds[:32, 32:64].sum() == 32 * 32 - 4
    (folder / "MSK_CLOUDS_B00.gml").write_text("<eop:Mask/>")
    assert not read(safe)[2].any()


def test_a_new_baseline_without_its_offset_is_refused(picture, safe):
    file = sentinel2(safe, picture, baseline="03.01", bands=COLOURS) / "MTD_MSIL2A.xml"
    older = file.read_text()
    file.write_text(older.replace("03.01", "05.00"))
    with pytest.raises(ImageError, match="it lacks BOA_ADD_OFFSET"):
        read(safe)
    file.write_text(older.replace("03.01", "99.99"))
    assert read(safe)[0].bands[0].offset == 0


def test_another_days_band_does_not_get_this_metadata(picture, safe, tmp_path):
    for file in sentinel2(safe, picture, bands=COLOURS).rglob("*"):
        if file.name.endswith(("10m.jp2", "L2A.xml")):
            shutil.copy(file, tmp_path)
    shutil.rmtree(safe)
    assert read(tmp_path)[0].bands[0].offset == -0.1
    (red,) = tmp_path.glob("*B04*")
    other = shutil.copy(red, red.with_name(red.name.replace("2023", "2019")))
    for source in (tmp_path, other):
        with pytest.raises(ImageError, match=r"bands of T33TWL_2019.*of one scene only"):
            read(source)


@pytest.mark.parametrize(
    ("content", "said"),
    [('<!DOCTYPE a [<!ENTITY b "c">]><a/>', "declares entities"), (" " * (2 * 10**7 + 1), "limit")],
    ids=["entities", "large"],
)
def test_metadata_that_could_exhaust_memory_is_refused(picture, safe, content, said):
    (sentinel2(safe, picture[:6, :6], bands=COLOURS) / "MTD_MSIL2A.xml").write_text(content)
    with pytest.raises(ImageError, match=said):
        read(safe)


@pytest.mark.parametrize("name", ["MTD_MSIL1C.xml", "MSK_CLOUDS_B00.gml"])
def test_damaged_metadata_gives_a_usable_product_or_a_refusal(picture, safe, name):
    (folder,) = sentinel2(safe, picture[:6, :6], "L1C", bands=COLOURS).glob("*/*/QI_DATA")
    (folder / "MSK_CLOUDS_B00.gml").write_text(OUTLINES)
    (file,) = safe.rglob(name)
    delivery = delivery_of(file)

    def describe(content):
        file.write_bytes(content)
        return delivery.describe(delivery.band_files(delivery.files))

    found = accepted(file.read_bytes(), describe, count=150)
    assert 0 < len(found) < 150
    assert all(0 < layer.band.scale < np.inf for each in found for layer in each.layers)
    rings = [ring for each in found for x in each.clouds.polygons for ring in x["coordinates"]]
    assert all(len(ring) > 3 and np.isfinite(ring).all() for ring in rings)


def test_a_products_manifest_stands_for_it(tmp_path):
    safe = sentinel2(tmp_path / "a.SAFE", np.full((6, 6, 3), 90, "uint8"), bands=COLOURS)
    (safe / "manifest.safe").write_text("<XFDU/>")
    assert names(read(safe / "manifest.safe")[0]) == list(COLOURS)


def test_bands_without_their_metadata_lose_the_offset_of_their_day_or_are_refused(tmp_path):
    def loose(day):
        for name in COLOURS:
            write_band(
                tmp_path / f"{day}/T33TWL_{day}T100031_{name}_10m.tif", np.full((6, 6), 1500)
            )
        classes = np.where(np.arange(6) < 2, 9, np.full((6, 6), 4))
        write_band(tmp_path / f"{day}/T33TWL_{day}T100031_SCL_20m.tif", classes, 2, "uint8")
        return tmp_path / day

    spec = ImagerySpec(bands=(Band(name="B04", scale=1e-4),))
    model = Preprocessing(6, 6, (0,), (1,), bands=Bands((1,), 1, "uint16"), imagery=spec)
    expected = [0, 0, 500, 500, 500, 500]  # the cloud is filled with the mean
    assert model.prepare(loose("20220125"))[0, :, 0] == pytest.approx(expected, abs=0.01)
    with pytest.raises(ImageError, match="only its metadata says whether it has an offset"):
        model.prepare(loose("20220124"))
    told = Preprocessor(model, ReadOptions(band_scale=1e-4, band_offset=-0.1))
    assert told.prepare(tmp_path / "20220124")[0, :, 0] == pytest.approx(expected, abs=0.01)
