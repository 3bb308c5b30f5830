"""A product is one scene, wherever and however files are found."""

import csv
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from rsedge_runtime import ImageError, map_archive, map_raster
from rsedge_runtime.datasets import read_dataset
from rsedge_runtime.imagery.finding import list_images
from tests.runtime.imagery.products.shipped import (
    REFLECTANCE_RANGE,
    landsat,
    micasense,
    planetscope,
    sentinel2,
)
from tests.standins import python, snapshot, write_pictures

COLOURS = {"B02": 10, "B03": 10, "B04": 10}
RANGE = {"value_range": REFLECTANCE_RANGE}
MAKERS = {
    "landsat": landsat,
    "S2B.SAFE": lambda folder, picture: sentinel2(folder, picture, bands=COLOURS),
    "planet": planetscope,
}


def pack(folder, form="zip", is_wrapped=True):
    inside = (folder.parent, folder.name) if is_wrapped else (folder,)
    archive = shutil.make_archive(folder, form, *inside)
    shutil.rmtree(folder)
    return Path(archive)


@pytest.mark.parametrize("name", MAKERS)
def test_a_product_maps_alike_in_every_wrapping(classifier, good, picture, tmp_path, name):
    folder = tmp_path / "downloads" / name
    MAKERS[name](folder, picture)
    (metadata,) = (file for file in folder.iterdir() if file.suffix in (".txt", ".xml"))
    sources = [folder, folder.parent, metadata]
    # A SAFE folder's names are too long for a tar's plain headers.
    for form, root in (("zip", folder.parent), ("tar", folder), ("gztar", folder.parent)):
        sources.append(shutil.make_archive(tmp_path / form, form, root))
    sources.append(tmp_path / "zip.zip" / name / metadata.name)
    for source in sources:
        assert np.array_equal(map_raster(classifier, source, **RANGE).labels, good.labels), source


def test_a_folder_of_downloads_has_a_map_for_each(bundle, good, picture, tmp_path):
    downloads = tmp_path / "downloads"
    pack(landsat(downloads / "june", picture), "tar", is_wrapped=False)
    pack(sentinel2(downloads / "S2A.SAFE", picture, bands=COLOURS))
    for day in ("0703", "0719"):
        landsat(downloads / "july", picture, day=day)
    landsat(downloads / "may", picture, day="0516")
    outcomes = map_archive(bundle, [downloads], tmp_path / "maps", precision="fp32", **RANGE)
    assert [each.output.relative_to(tmp_path / "maps").as_posix() for each in outcomes] == [
        "S2A.SAFE.tif",
        "july/LC08_L2SP_190029_20230703_20231207_02_T1_MTL.tif",
        "july/LC08_L2SP_190029_20230719_20231207_02_T1_MTL.tif",
        "june.tif",
        "may.tif",
    ]
    assert all(each.areas == pytest.approx(good.areas) for each in outcomes)


def test_a_download_that_was_cut_short_fails_and_stops_no_other(rsedge, bundle, picture, tmp_path):
    downloads = tmp_path / "downloads"
    cut = pack(landsat(downloads / "LC08_L2SP_cut", picture[:32, :32]), "tar")
    cut.write_bytes(cut.read_bytes()[:5000])
    landsat(downloads / "whole", picture[:32, :32])
    broken, whole = map_archive(bundle, [downloads], tmp_path / "maps", **RANGE)
    assert ("download it again" in str(broken.error), whole.error) == (True, None)
    flags = "--range", "0,0.255", "--format", "json"
    rows = json.loads(rsedge("predict", bundle, downloads, *flags, status=1).stdout)
    assert ["error" in row for row in rows] == [True, False]


def test_a_product_beside_its_archive_counts_once(picture, tmp_path, caplog):
    folder = landsat(tmp_path / "scene", picture[:8, :8])
    shutil.make_archive(folder, "tar", folder)
    assert list_images(tmp_path) == [folder]
    assert "Passing over scene.tar" in caplog.text


def test_other_images_in_a_products_folder_stay_scenes(picture, tmp_path):
    (mtl,) = landsat(tmp_path, picture[:8, :8]).glob("*MTL.txt")
    own = mtl.name.replace("MTL.txt", "SR_stack.tif")
    write_pictures(tmp_path, own, "field.jpg")
    assert [file.name for file in list_images(tmp_path)] == [mtl.name, own, "field.jpg"]


def test_the_command_maps_a_product_into_its_own_folder_but_never_over_its_files(
    rsedge, bundle, picture, tmp_path
):
    landsat(tmp_path, picture)
    before = snapshot(tmp_path)
    flags = "--range", "0,0.255", "--overwrite", "-o"
    for sources in (sorted(tmp_path.iterdir()), [tmp_path]):
        rsedge("map", bundle, *sources, *flags, tmp_path / "map.tif")
    for name in ("*_SR_B7.TIF", "*_QA_PIXEL.TIF"):
        rsedge("map", bundle, tmp_path, *flags, next(tmp_path.glob(name)), status=1)
    assert before.items() < snapshot(tmp_path).items()


@pytest.mark.parametrize("changed", ["*MTL.txt", "*QA_PIXEL.TIF", "*SR_B3.TIF"])
def test_an_archive_knows_an_unchanged_product_and_notices_a_change(
    bundle, picture, tmp_path, changed
):
    folder = landsat(tmp_path / "in/scene", picture)

    def run():
        (outcome,) = map_archive(bundle, [folder], tmp_path / "maps", precision="fp32", **RANGE)
        return outcome

    assert [run().already_done, run().already_done] == [False, True]
    os.utime(next(folder.glob(changed)), (0, 0))
    assert "is not its map" in str(run().error)


def test_predict_gives_a_row_for_each_product_and_refuses_a_cloudy_one(
    rsedge, bundle, classifier, picture, tmp_path
):
    tile = picture[:32, :32]
    landsat(tmp_path / "clear", tile)
    landsat(tmp_path / "cloudy", tile, qa=22280)
    result = rsedge("predict", bundle, tmp_path, "--range", "0,0.255", "--format", "json", status=1)
    clear, cloudy = json.loads(result.stdout)
    assert clear["path"] == str(tmp_path / "clear")
    assert clear["label"] == classifier.predict(tile).label
    assert "--keep-clouds" in cloudy["error"]


def test_products_are_the_scenes_of_class_folders_and_of_tables(picture, tmp_path):
    tile = picture[:6, :6]
    data = tmp_path / "data"
    expected = {
        sentinel2(data / "crop/S2A.SAFE", tile, bands=COLOURS): "crop",
        planetscope(data / "crop", tile): "crop",
        micasense(data / "town", tile): "town",
        pack(landsat(data / "town/scene", tile), "tar"): "town",
    }
    with (tmp_path / "labels.csv").open("w", newline="") as file:
        rows = ((path.relative_to(tmp_path), label) for path, label in expected.items())
        csv.writer(file).writerows([("path", "label"), *rows])
    for source in (data, tmp_path / "labels.csv"):
        assert {scene.path: scene.label for scene in read_dataset(source).scenes} == expected


def test_a_damaged_band_is_named(classifier, picture, tmp_path):
    (file,) = landsat(tmp_path, picture).glob("*_SR_B3.TIF")
    file.write_bytes(file.read_bytes()[:100])
    with pytest.raises(ImageError, match=r"SR_B3\.TIF: damaged"):
        map_raster(classifier, tmp_path, **RANGE)


def test_a_photo_is_read_without_importing_any_maker(images):
    code = """
import json, sys
from pathlib import Path
from rsedge_runtime.imagery.finding import list_images
from rsedge_runtime.imagery.open import thumbnail
thumbnail(list_images(Path(sys.argv[1]))[0], 8)
print(json.dumps([name for name in sys.modules if ".products." in name or ".stacks." in name]))
"""
    assert python(code, images[0].parent) == []
