import ast
import re

import numpy as np
import pytest

from rsedge.cli import main
from rsedge.cli.messages import in_flags
from rsedge_runtime import Classifier, ImageError
from tests.export.imported import traced_quickly
from tests.runtime.mapping.mosaics import UTM, mosaic
from tests.standins import ROOT, write_raster

FLAGS = {flag for each in main.commands.values() for x in each.params for flag in x.opts}
LIBRARY = [
    file
    for package in ("rsedge", "export/rsedge_export", "runtime/rsedge_runtime")
    for file in (ROOT / package).rglob("*.py")
    if "cli" not in file.relative_to(ROOT).parts
]


def strings(file):
    """Without the docstrings, and the flags that options declare."""
    nodes = list(ast.walk(ast.parse(file.read_text(encoding="utf-8"))))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    declared = {x.value for x in nodes if isinstance(x, ast.keyword) and x.arg == "flag"}
    skipped = docstrings | declared
    constants = (x for x in nodes if isinstance(x, ast.Constant) and x not in skipped)
    return [node.value for node in constants if isinstance(node.value, str)]


def test_no_message_of_the_library_names_a_flag():
    named = {
        (file.name, flag)
        for file in LIBRARY
        for text in strings(file)
        for flag in FLAGS.intersection(re.findall(r"--[\w-]+", text))
    }
    assert named == set()


def test_every_argument_that_a_message_names_has_its_flag():
    named = {x for f in LIBRARY for text in strings(f) for x in re.findall(r"`(\w+)[=`]", text)}
    without = {name for name in named if not in_flags(f"`{name}`").startswith("--")}
    assert without - set(main.commands) <= {"rasters"}  # a command can't meet that message


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("Add `overwrite=True`.", "Add --overwrite."),
        ('Use `backend="cpu"`, or `tile_meters`.', "Use --backend cpu, or --tile-meters."),
        ("`value_range=(-5, 3e+03)`", "--range -5,3e+03"),
        ('`precisions=["fp32", "fp16"]`', "--precision fp32,fp16"),
        ("Run `rsedge doctor` on `my_file`.", "Run `rsedge doctor` on `my_file`."),
    ],
)
def test_arguments_become_flags(message, shown):
    assert in_flags(message) == shown


def test_one_fault_names_the_argument_in_python_and_the_flag_in_a_command(rsedge, bundle, tmp_path):
    deep = write_raster(tmp_path / "a.tif", np.full((40, 40, 3), 900, np.uint16))
    with pytest.raises(ImageError, match=r"`value_range=\(LOW, HIGH\)`"):
        Classifier(bundle).predict(deep)
    result = rsedge("predict", bundle, deep, "--format", "jsonl", status=1)
    assert all("--range LOW,HIGH" in text for text in (result.stdout, result.stderr))


@pytest.mark.parametrize("name", main.commands)
def test_every_command_has_verbose(rsedge, name):
    assert "-v, --verbose" in rsedge(name, "--help").stdout


@pytest.mark.parametrize(
    ("command", "said"),
    [
        (
            "-v predict {bundle} {image}",
            ["Backend: cpu (ONNX", "first that works", "Precision: int8", "its fastest", "0,255"],
        ),
        (
            "predict {bundle} {image} --precision fp32 --bands 3,2,1 --range 0,200 -v",
            ["fp32), as asked", "bands 3,2,1, as asked; range 0,200, as asked"],
        ),
        ("evaluate {run} {scenes} -v", ["PyTorch", "Split: 240 images", "no test set"]),
        ("map {bundle} {raster} -o m.tif -v", ["bands 1,2,3, by its colour tags", "32 x 32 px"]),
        (
            "benchmark {bundle} --precision int8 --batch-size 1 --duration 0.01 -v",
            ["Precision: int8", "Threads: "],
        ),
        (
            "train {scenes} -o r --model test_resnet --weights none --epochs 1 --image-size 32 -v",
            ["192 training and 48 test", "0.8 (the default)", "Bands: RGB", "Recipe: fast"],
        ),
        ("export {run} -o b --precision fp32 -v", ["96 images calibrate", "48 only test"]),
    ],
)
def test_verbose_says_what_was_chosen_and_why(
    rsedge, bundle, run, scenes, images, tmp_path, monkeypatch, command, said
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("rsedge_export.sources.pytorch.module.written_as_onnx", traced_quickly)
    raster = write_raster(tmp_path / "a.tif", mosaic(images)[0], **UTM)
    places = {"bundle": bundle, "run": run, "scenes": scenes, "image": images[0], "raster": raster}
    printed = rsedge(*(word.format(**places) for word in command.split())).stderr
    assert [text for text in said if text not in printed] == []


@pytest.mark.parametrize(
    "command",
    ["{}", "--{}", "inspect a {}", "map a b -o c --tile {}", "map a b -o c --format={}"],
)
def test_a_usage_error_quotes_no_credential(rsedge, command):
    url = "http://ann:hunter2@127.0.0.1/r.tif?sig=f00d"
    said = rsedge(*command.format(url).split(), status=2).stderr
    assert "http://127.0.0.1/r.tif" in said
    assert not re.search("hunter2|f00d", said)


def test_only_verbose_shows_choices_and_tracebacks(rsedge, bundle, tmp_path):
    (tmp_path / "a.jpg").write_text("not an image")
    for arguments, cause in (
        (("predict", bundle, tmp_path), "UnidentifiedImageError"),
        (("inspect", tmp_path), "BundleError"),
    ):
        assert cause in rsedge(*arguments, "-v", status=1).stderr.partition("Traceback")[2]
        assert not re.search("Traceback|Precision:", rsedge(*arguments, status=1).stderr)
