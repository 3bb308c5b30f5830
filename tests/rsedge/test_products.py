"""Products and bands, from training data to maps."""

import csv
import json
import shutil

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import shapely

from rsedge import chips, export_run, load_checkpoint, train
from rsedge_runtime import Classifier, ImageError, map_raster
from rsedge_runtime.adaptation.reviewing.pictures import write_scene
from rsedge_runtime.imagery.preprocessor import Preprocessor
from tests.rsedge.datasets.chipping.test_chips import on_ground
from tests.runtime.imagery.products.shipped import (
    LOSSLESS,
    S2_METRES,
    landsat,
    micasense,
    sentinel2,
    write_band,
)
from tests.runtime.mapping.mosaics import UTM, mosaic
from tests.standins import ROOT, write_labels, write_raster
from tests.test_manual import blocks, commands, reader  # noqa: F401

QUICK = {"model": "test_resnet", "weights": "none", "image_size": 32}
EUROSAT = [*(f"B{n:02}" for n in range(1, 13)), "B8A"]
LAYOUT = np.array([[0, 1, 2], [2, 0, 1]])


def spectrum(label):
    """Reflectance x 10,000. ESA's order of bands, or an offset, would give another class."""
    bright = {0: ("B8A",), 1: ("B12",), 2: EUROSAT}[label]
    return {name: 1500 + 1000 * (name in bright) for name in EUROSAT}


@pytest.mark.slow
@pytest.mark.usefixtures("reader")
def test_the_page_from_a_product_to_a_map_runs(rsedge, bundle, images, tmp_path):
    picture = np.maximum(mosaic(images, 3, 3)[0], 1)
    brighter = picture * (0.3 / 0.255)
    (tmp_path / "bundle").symlink_to(bundle)
    shutil.make_archive("S2A_MSIL2A", "zip", sentinel2(tmp_path / "downloads/S2A.SAFE", picture))
    shutil.make_archive("downloads/LC08", "tar", landsat(tmp_path / "landsat", picture))
    rasterio.shutil.copy(write_raster(tmp_path / "a.tif", picture, **UTM), "scene.nc", "netCDF")
    for number in range(3):
        micasense(tmp_path / "flight", brighter[:32, 32 * number : 32 * number + 32], number)
    random = np.random.default_rng(0)
    for index in range(45):
        counts = list(spectrum(index % 3).values()) + random.normal(0, 50, (24, 24, 13))
        write_band(tmp_path / f"eurosat/{index % 3}/{index}.tif", counts)
    cells = LAYOUT.repeat(24, 0).repeat(24, 1)
    safe = sentinel2(tmp_path / "S2A_MSIL1C.SAFE", picture[:48, :72], "L1C")
    for name, metres in S2_METRES.items():
        counts = np.choose(cells, [spectrum(label)[name] for label in range(3)]) + 1000
        (file,) = safe.glob(f"*/*/IMG_DATA/*_{name}.jp2")
        write_band(file, counts + random.normal(0, 50, cells.shape), metres // 10, **LOSSLESS)

    for words in commands("".join(blocks(ROOT / "docs/products.md", "sh"))):
        rsedge(*words)

    with rasterio.open("cover.tif") as cover:
        assert cover.read(1).tolist() == LAYOUT.tolist()
    with rasterio.open("maps/S2A.tif") as sentinel, rasterio.open("maps/LC08.tif") as other:
        assert sentinel.read(1).tolist() == other.read(1).tolist()
    with Classifier(bundle) as classifier, (tmp_path / "captures.csv").open() as file:
        tiles = (picture[:32, left : left + 32] for left in (0, 32, 64))
        expected = [classifier.predict(tile).label for tile in tiles]
        assert [row["label"] for row in csv.DictReader(file)] == expected
    with Classifier("sentinel-bundle") as classifier, pytest.raises(ImageError, match="no B10"):
        map_raster(classifier, "S2A_MSIL2A.zip")


@pytest.fixture(scope="module")
def cut(tmp_path_factory):
    """Chips of the left half of a Landsat product, whose upper and lower halves differ."""
    folder = tmp_path_factory.mktemp("cut")
    picture = np.random.default_rng(0).integers(20, 120, (96, 192, 3), np.uint8)
    picture[48:, :, 0] += 100
    fields = [
        ("ab"[top // 48], on_ground(shapely.box(left, top, left + 24, top + 24)))
        for top in range(0, 96, 24)
        for left in range(0, 96, 24)
    ]
    labels = write_labels(folder / "fields.gpkg", fields, UTM["crs"])
    archive = shutil.make_archive(folder / "scene", "tar", landsat(folder / "scene", picture))
    chips([archive], output=folder / "chips", labels=labels, field="class", tile=24)
    return folder, picture


def test_chips_of_one_satellite_give_a_model_that_knows_its_bands(cut, tmp_path):
    train(cut[0] / "chips", tmp_path / "run", epochs=1, bands=["red", "nir"], **QUICK)
    model = load_checkpoint(tmp_path / "run/model.safetensors").preprocessing
    red, nir = model.imagery.bands
    assert (str(red), str(nir)) == ("SR_B4 (red, 655 nm)", "SR_B5 (nir08, 865 nm)")
    assert red.unit == "surface reflectance"
    scene = landsat(tmp_path / "scene", cut[1][:24, :24])
    for_review = write_scene(scene, Preprocessor(model), tmp_path, "a")
    assert np.array_equal(model.prepare(for_review), model.prepare(scene))


@pytest.mark.parametrize("kind", ["product", "bands", "bands with --stack"])
def test_a_folder_of_bands_is_one_unlabelled_raster(rsedge, cut, tmp_path, kind):
    folder, picture = cut
    other = landsat(tmp_path / "other", picture[::-1, ::-1][:48, :72], day="0820")
    for file in other.iterdir():
        if kind != "product" and "_B" not in file.name:
            file.unlink()
        elif file.suffix == ".TIF":  # elsewhere, and twice as fine
            with rasterio.open(file, "r+") as raster:
                raster.transform = rasterio.Affine(5, 0, 600_000, 0, -5, 4_000_000)
    quick = "--model", "test_resnet", "--weights", "none", "--image-size", 32, "--epochs", 2
    flags = "--unlabelled", other, *kind.split()[2:]
    rsedge("train", folder / "chips", "-o", tmp_path / "run", *quick, *flags)
    (table,) = (x for x in (tmp_path / "run").glob("*.csv") if "model_label" in x.read_text())
    with table.open() as file:
        assert [row["size"] for row in csv.DictReader(file)] == ["48"]


@pytest.mark.slow
def test_a_radar_model_takes_swapped_bands_and_refuses_linear_power(rsedge, tmp_path):
    random = np.random.default_rng(0)
    levels = {"field": (-12, -19), "town": (-3, -10), "water": (-22, -28)}
    for name, means in levels.items():
        for number in range(11):
            power = 10 ** (np.array(means) / 10) * random.gamma(4.4, 1 / 4.4, (32, 32, 2))
            decibels = (10 * np.log10(power)).astype("float32")
            if number < 10:
                file = tmp_path / f"radar/{name}/{number}.tif"
                write_raster(file, decibels, descriptions=("VV", "VH"))
        swapped = decibels[:, :, ::-1]
        write_raster(tmp_path / f"swapped/{name}.tif", swapped, descriptions=("VH", "VV"))
        linear = power.astype("float32")
        write_raster(tmp_path / f"linear/{name}.tif", linear, descriptions=("VV", "VH"))
    train(tmp_path / "radar", tmp_path / "run", epochs=30, **QUICK)
    export_run(tmp_path / "run", tmp_path / "bundle", precisions=["fp32"], unknown=False)

    def rows(folder, status):
        words = "predict", tmp_path / "bundle", tmp_path / folder, "--format", "json"
        return json.loads(rsedge(*words, status=status).stdout)

    assert [row["label"] for row in rows("swapped", 0)] == list(levels)
    assert ["training" in row["error"] for row in rows("linear", 1)] == [True] * 3
