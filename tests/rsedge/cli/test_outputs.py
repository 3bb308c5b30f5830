"""No command replaces an input or a good file, and an output is what its name says."""

import csv
import json
import os
import shutil
import stat
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from rsedge_export import export
from rsedge_runtime import Classifier, RsedgeError, map_raster
from tests.runtime.mapping.mosaics import UTM, mosaic
from tests.standins import snapshot, write_raster

VRT = """<VRTDataset rasterXSize="64" rasterYSize="64"><VRTRasterBand dataType="Byte" band="1">
<SimpleSource><SourceFilename relativeToVRT="1">{}</SourceFilename></SimpleSource>
</VRTRasterBand></VRTDataset>"""
TRAIN = "--model test_resnet --epochs 1 --image-size 32"


@pytest.fixture
def folder(tmp_path, monkeypatch, own_bundle, run, images):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(run, "run")
    for image in images[::4]:
        (home := Path("data", image.parent.name)).mkdir(parents=True, exist_ok=True)
        Image.open(image).save(home / f"{image.stem}.png")
    shutil.copy(images[0], "a.jpg")
    shutil.copy(images[0], "photo")
    Path("link.csv").symlink_to("a.jpg")
    Path("link.json").symlink_to("run/test.csv")
    Path("link.html").symlink_to("run/metrics.json")
    os.link("a.jpg", "twin.csv")
    Path("zip.csv").symlink_to(shutil.make_archive("scenes", "zip", "data"))
    write_raster(tmp_path / "a.tif", mosaic(images)[0], **UTM)
    Path("a.vrt").write_text(VRT.format("a.tif"))
    Path("outer.vrt").write_text(VRT.format("a.vrt"))
    Path("good.csv").write_text("mine")
    return tmp_path


REFUSED = {
    "predict bundle a.jpg -o a.jpg": "a.jpg",
    "predict bundle photo -o ./photo": "is an input",
    "predict bundle a.jpg -o link.csv": "is an input",
    "predict bundle a.jpg -o twin.csv": "is an input",
    "predict bundle scenes.zip -o zip.csv": "is an input",
    "predict bundle a.jpg -o bundle/manifest.json": "is an input",
    "benchmark bundle -o bundle/manifest.json": "is an input",
    "benchmark bundle --data run/test.csv -o link.json": "is an input",
    "evaluate run data -o run/metrics.json": "is an input",
    "report run -o link.html": "is an input",
    "explain run data/desert/desert_000.png -o data/desert/desert_000.png": "is an input",
    "features run data -o data/desert/desert_000.png": "is an input",
    "map bundle a.tif -o a.tif": "is an input",
    "map bundle a.vrt -o a.tif": "is an input",
    "map bundle outer.vrt -o a.tif": "is an input",
    "map bundle a.tif -o bundle/manifest.json": "is an input",
    f"train run/train.csv -o run --weights none {TRAIN}": "is an input",
    f"train data -o run --weights run/model.safetensors {TRAIN}": "is an input",
    f"train data -o run --weights none --teacher run {TRAIN}": "is an input",
    "predict bundle mistyped/ -o good.csv": "good.csv is left as it was",
    "predict bundle run/metrics.json absent.jpg -o good.csv": "good.csv is left as it was",
    "map bundle mistyped.tif -o good.csv": "no such file",
    "predict bundle a.jpg -o a.csv.gz": "named as a .gz file",
    "predict bundle a.jpg -o a.csv.gz --format csv": "named as a .gz file",
    "predict bundle a.jpg -o a.XLSX": "named as a .xlsx file",
    "predict bundle a.jpg -o a.csv --format jsonl": "End the name in .json, .jsonl",
    "predict bundle a.jpg -o new/": "name of a folder",
    "benchmark bundle -o b.csv": "End the name in .json",
    "benchmark bundle -o new/": "name of a folder",
    "evaluate bundle data -o e.csv": "End the name in .json",
    "report run -o r.pdf": "End the name in .html",
    "explain run a.jpg -o why.png/": "name of a folder",
    "export run -o model.onnx": "a bundle is a folder",
    f"train data -o model.pt --weights none {TRAIN}": "a run is a folder",
}


@pytest.mark.parametrize("command", REFUSED)
def test_even_with_overwrite_it_is_refused_and_nothing_changes(rsedge, folder, command):
    before = snapshot(folder), sorted(folder.iterdir())
    assert REFUSED[command] in rsedge(*command.split(), "--overwrite", status=1).stderr
    assert (snapshot(folder), sorted(folder.iterdir())) == before


def test_python_refuses_the_same(folder):
    before, classifier = snapshot(folder), Classifier("bundle")
    with pytest.raises(RsedgeError, match="is an input"):
        map_raster(classifier, "outer.vrt", "a.tif", overwrite=True)
    with pytest.raises(RsedgeError, match="name of a folder"):
        map_raster(classifier, "a.tif", "map.tif/")
    described = {"classes": classifier.classes, "preprocessing": classifier.preprocessing}
    with pytest.raises(RsedgeError, match="is an input"):
        export("bundle/fp32.onnx", "bundle", overwrite=True, **described)
    assert snapshot(folder) == before


@pytest.mark.parametrize(
    ("flags", "label_of"),
    [
        ("-o a.json", lambda text: json.loads(text)[0]["label"]),
        ("-o a.ndjson", lambda text: json.loads(text)["label"]),
        ("-o a.json --format jsonl", lambda text: json.loads(text)["label"]),
        ("-o a.TSV", lambda text: next(csv.DictReader(text.splitlines(), delimiter="\t"))["label"]),
        ("-o tmp.Xy12 --format csv", lambda text: next(csv.DictReader(text.splitlines()))["label"]),
        ("-o a.txt", lambda text: text.splitlines()[1].split()[0]),
    ],
)
def test_the_name_decides_the_format(rsedge, folder, flags, label_of):
    rsedge("predict", "bundle", "a.jpg", *flags.split())
    assert label_of(Path(flags.split()[1]).read_text()) == "desert"


def test_a_slash_makes_a_folder_of_maps(rsedge, folder):
    Path("rasters").mkdir()
    rsedge("map", "bundle", shutil.copy("a.tif", "rasters"), "-o", "maps.v2/")
    assert Path("maps.v2/a.tif").is_file()
    assert "folder" in rsedge("map", "bundle", "rasters", "-o", "maps.gpkg", status=2).stderr


@pytest.mark.parametrize("mode", [0o600, 0o444, 0o664], ids=oct)
def test_a_replaced_file_keeps_its_mode(rsedge, folder, mode):
    for command in ("predict bundle a.jpg", "map bundle a.tif"):
        Path("good.csv").chmod(mode)
        rsedge(*command.split(), "-o", "good.csv", "--overwrite")
        assert stat.S_IMODE(Path("good.csv").stat().st_mode) == mode


def test_a_replaced_folder_keeps_its_modes(rsedge, folder):
    modes = {"run": 0o750, "run/model.safetensors": 0o600, "run/notes": 0o700}
    Path("run/notes").mkdir()
    for name, mode in modes.items():
        Path(name).chmod(mode)
    rsedge("train", "data", "-o", "run", "--weights", "none", *TRAIN.split(), "--overwrite")
    assert {name: stat.S_IMODE(Path(name).stat().st_mode) for name in modes} == modes


@pytest.mark.parametrize("model", ["bundle", "run"])
def test_evaluate_takes_other_imagery_and_writes_its_json(rsedge, folder, model):
    for path in Path("data").glob("*/*.png"):
        deep = np.asarray(Image.open(path))[:, :, [0, 2, 1, 0]].astype(np.uint16) * 10
        write_raster(Path("deep", path.parent.name, f"{path.stem}.tif"), deep)
    rsedge("evaluate", model, "deep", "--bands", "4,3,2", "--range", "0,2550", "-o", "e.json")
    expected = json.loads(rsedge("evaluate", model, "data", "--json").stdout)
    assert json.loads(Path("e.json").read_text())["confusion"] == expected["confusion"]


def test_map_prints_each_rasters_areas_or_error_as_json(rsedge, folder):
    Path("rasters").mkdir()
    Path("rasters/bad.tif").write_text("not a raster")
    areas = map_raster(Classifier("bundle"), shutil.copy("a.tif", "rasters")).areas
    printed = rsedge("map", "bundle", "rasters", "-o", "maps", "--json", status=1).stdout
    good, bad = json.loads(printed)["maps"]
    assert (good["areas"], good["area_unit"], good["error"]) == (areas, "m2", None)
    assert (Path(good["output"]), "damaged" in bad["error"]) == (folder / "maps/a.tif", True)


def test_a_name_with_a_line_break_forges_no_row_of_the_table(rsedge, bundle, images, tmp_path):
    image = shutil.copy(images[0], tmp_path / "a\nriver\x1b.jpg")
    _, row = rsedge("predict", bundle, image).stdout.splitlines()
    assert row.endswith(r"a\nriver\x1b.jpg")
