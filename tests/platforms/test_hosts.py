"""The packaged model in other languages and runtimes, each from its makers' own packages."""

import json
import shlex
import shutil
import subprocess
import sys
import zipfile
from io import BytesIO

import numpy as np
import pytest
from PIL import ExifTags, Image, ImageOps

from rsedge_export import package
from rsedge_runtime import Classifier
from tests.export.packaging.plain import samples
from tests.platforms.shell import sh
from tests.standins import ROOT, need, write_raster

EXAMPLES = ROOT / "runtime/examples"
UC_MERCED = ROOT.parent / "shared/data/ucmerced.zip"
SIZES = (32, 32), (64, 64), (47, 90), (256, 256), (400, 300)
NODATA = 65535


def cpp(folder):
    need(all(map(shutil.which, ("micromamba", "cmake", "c++", "gdal-config"))), "a C++ toolchain")
    sh(f"micromamba create -qy --prefix {folder}/ort -c conda-forge 'onnxruntime-cpp=*=*cpu*'")
    sh(f"cmake -S {EXAMPLES}/cpp -B . -DCMAKE_PREFIX_PATH={folder}/ort; cmake --build .", folder)
    return [folder / "classify"]


def javascript(folder):
    need(shutil.which("npm"), "Node.js")
    ignored = shutil.ignore_patterns("node_modules")
    shutil.copytree(EXAMPLES / "javascript", folder, ignore=ignored, dirs_exist_ok=True)
    sh("npm install --no-audit --no-fund", folder)
    return ["node", folder / "classify.js"]


def scenes_of(unseen):
    """Real ones too, where there are any."""
    scenes = [Image.open(file) for file in sorted(unseen.glob("test/*/*.jpg"))[::6]]
    if UC_MERCED.exists():
        with zipfile.ZipFile(UC_MERCED) as archive:
            names = [name for name in archive.namelist() if name.endswith(".jpg")][::42]
            scenes += [Image.open(BytesIO(archive.read(name))) for name in names]
    return [scene.resize(SIZES[number % len(SIZES)]) for number, scene in enumerate(scenes)]


def write_files(scenes, folder):
    """As users have them: pictures in several forms, and rasters of four bands, some with gaps."""
    for number, scene in enumerate(scenes):
        scene.save(folder / f"{number}.{('jpg', 'png', 'tif')[number % 3]}")
        colours = np.asarray(scene, np.uint16)[:, :, ::-1] * 10
        bands = np.dstack([colours[:, :, 0], colours])
        bands[: number % 3 * 5] = NODATA
        write_raster(folder / f"deep/{number}.tif", bands, nodata=NODATA)
    for turn in range(2, 9):
        (tags := Image.Exif())[ExifTags.Base.Orientation] = turn
        scenes[5 * turn + 2].save(folder / f"turned-{turn}.jpg", exif=tags)
    scenes[1].convert("L").save(folder / "grey.png")
    pixels = np.array(scenes[1].convert("RGBA"))
    pixels[:20] = 0
    Image.fromarray(pixels).save(folder / "alpha.png")
    write_raster(folder / "collar.tif", pixels[:, :, :3], nodata=0)
    return sorted(folder.glob("*.*")), sorted(folder.glob("deep/*"))


def fully_decoded(file):
    """From its path, the runtime would decode a large JPEG at a fraction of its size."""
    return np.asarray(ImageOps.exif_transpose(Image.open(file))) if file.suffix == ".jpg" else file


@pytest.mark.parametrize("build", [cpp, javascript])
def test_an_example_gives_the_runtimes_answers(build, store, unseen, tmp_path):
    for name in ("program", "files"):
        (tmp_path / name).mkdir()
    program = build(tmp_path / "program")
    pictures, rasters = write_files(scenes_of(unseen), tmp_path / "files")
    for name, files, options in (
        ("trusted", pictures, {"keep": "river"}),
        ("cascade", pictures, {"budget": "auto"}),
        ("tagged", pictures, {}),
        ("deep", rasters, {}),
    ):
        (model,) = package(store[name], tmp_path / f"{name}.onnx", "onnx", **options)
        rows = sh(shlex.join(map(str, [*program, model, *files]))).splitlines()
        results = Classifier(store[name], **options).predict_many(map(fully_decoded, files))
        for row, result in zip(map(json.loads, rows), results, strict=True):
            assert row["confidence"] == pytest.approx(result.confidence, abs=1e-3), row
            assert set(row.get("labels", ())) == set(result.labels or ()), row
            found = row["label"], row["unknown"], row.get("keep")
            assert found == (result.label, result.unknown, result.keep), row

    jpeg = (tmp_path / "files/3.jpg").read_bytes()
    (torn := tmp_path / "torn.jpg").write_bytes(jpeg[: len(jpeg) // 2])
    command = [*program, tmp_path / "trusted.onnx", torn, rasters[0], pictures[0]]
    process = subprocess.run(command, capture_output=True, text=True)
    assert ["error" in json.loads(x) for x in process.stdout.splitlines()] == [True, True, False]
    assert process.returncode == 1
    Image.open(pictures[0]).convert("1").save(bilevel := tmp_path / "bilevel.png")
    Image.open(pictures[0]).convert("CMYK").save(inks := tmp_path / "inks.jpg")
    process = subprocess.run([*command[:-3], bilevel, inks], capture_output=True, text=True)
    results = Classifier(store["trusted"]).predict_many([bilevel, inks])
    for row, result in zip(map(json.loads, process.stdout.splitlines()), results, strict=True):
        assert "error" in row or row["confidence"] == pytest.approx(result.confidence, abs=1e-3)
    process = subprocess.run([*program, store["trusted"] / "fp32.onnx", torn], capture_output=True)
    assert b"--for onnx" in process.stderr
    shutil.rmtree(tmp_path / "program")


def test_ncnn_gives_the_check_samples_answers(store, tmp_path):
    libraries = tmp_path / "libraries"
    sh(f"{sys.executable} -m pip install --quiet --no-deps --target {libraries} pnnx ncnn")
    code = """
import json, sys, ncnn, numpy as np
network = ncnn.Net()
for option in ("use_fp16_packed", "use_fp16_storage", "use_fp16_arithmetic", "use_bf16_storage"):
    setattr(network.opt, option, False)
assert network.load_param("model.ncnn.param") == network.load_model("model.ncnn.bin") == 0
checks = json.load(open("checks.json"))
for sample in checks["samples"]:
    planes = np.fromfile(sample["input"], "<f4").reshape(checks["shape"][1:])
    with network.create_extractor() as extractor:
        extractor.input("in0", ncnn.Mat(planes).clone())
        print(np.array(extractor.extract("out0")[1]).ravel().tolist())
"""
    for name in ("trusted", "tagged", "deep"):
        readme = package(store[name], folder := tmp_path / name, "plain")[-1].read_text()
        conversion = next(line for line in readme.splitlines() if line.startswith("pnnx "))
        sh(conversion, folder, first=libraries / "pnnx")
        printed = sh(shlex.join([sys.executable, "-c", code]), folder, PYTHONPATH=str(libraries))
        for line, (_, expected) in zip(printed.splitlines(), samples(folder), strict=True):
            assert json.loads(line) == pytest.approx(expected[0], abs=1e-3)
    shutil.rmtree(libraries)
