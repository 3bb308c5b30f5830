"""Products with the barest metadata, under the commands that people try first."""

import csv
import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio.shutil
from PIL import Image

from tests.runtime.imagery.products.shipped import LOSSLESS, write_band, write_mtl, write_photo

LANDSAT = "LC08_L2SP_190029_20230601_20230607_02_T1"
R10M = "S2.SAFE/GRANULE/L2A_T33TWL/IMG_DATA/R10m"
LISTED_LANDSAT = " ".join(f"landsat/{LANDSAT}_SR_B{n}.TIF" for n in (4, 3, 2))
LISTED_SENTINEL = " ".join(f"{R10M}/T33TWL_20230601T100000_B0{n}_10m.jp2" for n in (4, 3, 2))


@pytest.fixture(scope="module")
def folder(picture, tmp_path_factory):
    root = tmp_path_factory.mktemp("bare")
    write_band(root / "good.tif", picture, dtype="uint8")
    rasterio.shutil.copy(root / "good.tif", root / "variables.nc", driver="netCDF")
    stem = root / "landsat" / LANDSAT
    for number, colour in enumerate((2, 2, 1, 0, 1, 0, 0), 1):
        write_band(Path(f"{stem}_SR_B{number}.TIF"), picture[:, :, colour] * 40.0 + 7273, nodata=0)
    for name, value in (("QA_PIXEL", 21824), ("QA_RADSAT", 0)):
        write_band(Path(f"{stem}_{name}.TIF"), np.full(picture.shape[:2], value))
    values = {f"REFLECTANCE_MULT_BAND_{n}": 2.75e-5 for n in range(1, 8)}
    values |= {f"REFLECTANCE_ADD_BAND_{n}": -0.2 for n in range(1, 8)}
    write_mtl(Path(f"{stem}_MTL.txt"), {"LEVEL2_SURFACE_REFLECTANCE_PARAMETERS": values})
    whole = shutil.copytree(root / "landsat", root / "whole")
    Image.fromarray(picture[::2, ::2]).save(whole / f"{LANDSAT}_thumb_small.jpeg")
    shutil.make_archive(whole, "tar", whole)
    stem = root / R10M / "T33TWL_20230601T100000"
    for name, colour in {"AOT": 1, "B02": 2, "B03": 1, "B04": 0, "B08": 1, "WVP": 1}.items():
        write_band(Path(f"{stem}_{name}_10m.jp2"), picture[:, :, colour] * 10.0 + 1000, **LOSSLESS)
    write_band(Path(f"{stem}_TCI_10m.jp2"), picture, dtype="uint8", **LOSSLESS)
    offsets = "".join(f'<BOA_ADD_OFFSET band_id="{n}">-1000</BOA_ADD_OFFSET>' for n in range(13))
    (root / "S2.SAFE/MTD_MSIL2A.xml").write_text(
        f"<Product><BOA_QUANTIFICATION_VALUE>10000</BOA_QUANTIFICATION_VALUE>{offsets}</Product>"
    )
    for count in (3, 4):
        file = write_band(root / f"named{count}.tif", picture[:, :, (2, 1, 0, 1)[:count]] * 10.0)
        with rasterio.open(file, "r+") as raster:
            raster.descriptions = ("blue", "green", "red", "nir")[:count]
    return root


@pytest.fixture
def mapped(rsedge, bundle, folder, tmp_path, monkeypatch):
    monkeypatch.chdir(folder)

    def labels(words, status=0):
        output = tmp_path / "map.csv"
        result = rsedge("map", bundle, *shlex.split(words), "-o", output, status=status)
        if status:
            return result.stderr
        with output.open() as file:
            return [row["label"] for row in csv.DictReader(file)]

    return labels


@pytest.mark.parametrize(
    "words",
    [
        "landsat --stack --bands 4,3,2 --range 7273,17473",
        "whole --stack --bands 4,3,2 --range 7273,17473",
        "whole.tar --stack --bands 4,3,2 --range 7273,17473",
        "whole.tar --range 0,0.2805",
        f"{LISTED_LANDSAT} --stack --scaled --range 0,0.2805",
        f"{LISTED_SENTINEL} --stack --range 0,0.255",
        f"{R10M} --stack --bands 4,3,2 --range 1000,3550",
        "S2.SAFE --range 0,0.255",
        "named3.tif --range 0,2550",
        "named4.tif --range 0,2550",
        "variables.nc",
        "NETCDF:variables.nc:Band1 NETCDF:variables.nc:Band2 NETCDF:variables.nc:Band3 --stack",
    ],
    ids=lambda words: f"{words[:12]}..{words[-14:]}",
)
def test_the_map_is_that_of_the_picture(mapped, classifier, good, words):
    assert mapped(words) == [classifier.classes[label] for label in good.labels.ravel()]


def test_a_range_of_counts_that_ignores_the_offset_is_refused(mapped):
    said = mapped(f"{LISTED_SENTINEL} --stack --range 0,2550", status=1)
    assert "the offset -0.1" in said
    assert "--range 0,0.255" in said


def test_one_variable_is_mapped_in_grey(mapped):
    assert len(mapped("NETCDF:variables.nc:Band1")) == 9


@pytest.mark.parametrize("flags", [["--stack"], []])
def test_captures_without_tags_get_a_row_each(rsedge, bundle, classifier, picture, tmp_path, flags):
    tiles = [picture[:32, 32 * n : 32 * n + 32] for n in range(3)]
    for capture, tile in enumerate(tiles):
        for number, colour in enumerate((2, 1, 0, 1, 1), 1):
            write_photo(tmp_path / f"IMG_{capture:04}_{number}.tif", tile[:, :, colour] * 10.0)
    flags = [*flags, "--bands", "3,2,1", "--range", "0,2550", "--format", "json"]
    rows = json.loads(rsedge("predict", bundle, tmp_path, *flags).stdout)
    assert [row["label"] for row in rows] == [classifier.predict(x).label for x in tiles]
