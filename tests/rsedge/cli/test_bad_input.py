import shutil
import sys

import pytest

from rsedge_runtime import extras
from tests.standins import flip_a_byte, snapshot, write_pictures

TRAIN = "--model test_resnet --weights none"
CASES = {
    f"train missing -o new {TRAIN}": "missing doesn't exist",
    f"train empty -o new {TRAIN}": "empty holds no images",
    f"train single -o new {TRAIN}": "single class, 'forest'",
    f"train misspelt.csv -o new {TRAIN}": "'Forest' and 'forest'",
    f"train cut -o new {TRAIN}": "cut/forest/1.jpg: the image is damaged",
    f"train good -o run {TRAIN}": "run already exists",
    f"train good -o run --resume {TRAIN}": "nothing to resume",
    f"train good -o good --overwrite {TRAIN}": "is not an rsedge run",
    "train good -o new --weights missing.pth": "no weights file",
    "train good -o new --model resnet81": "Did you mean",
    "export broken.safetensors -o new": "broken.safetensors is damaged",
    "export run -o bundle": "bundle already exists",
    "export run -o run --overwrite": "is not an rsedge bundle",
    "export run -o new --calibration empty": "empty holds no images",
    "export run -o new --calibration cut": "cut/forest/1.jpg: the image is damaged",
    "export bundle -o new": "no checkpoint",
    "evaluate bundle unknown": "doesn't know the class 'glacier'",
    "evaluate run unknown": "doesn't know the class 'glacier'",
    "evaluate bundle cut": "cut/forest/1.jpg: the image is damaged",
    "evaluate run cut": "cut/forest/1.jpg: the image is damaged",
    "predict bundle empty": "empty holds no images",
    "predict missing good": "no bundle missing",
    "predict bundle good -o taken.csv": "taken.csv already exists",
    "predict bundle good -o taken.csv/new": "taken.csv",
    "predict damaged good -o taken.csv --overwrite": "int8-cpu.onnx is damaged",
    "inspect damaged": "int8-cpu.onnx is damaged",
    "benchmark bundle -o run/metrics.json": "metrics.json already exists",
    "demo -o good --overwrite": "is not an rsedge demo",
    "demo -o new --data empty": "empty holds no images",
}


@pytest.fixture
def folder(tmp_path, monkeypatch, run, own_bundle):
    monkeypatch.chdir(tmp_path)
    pairs = [f"{name}/{i}.jpg" for name in ("forest", "river") for i in (1, 2)]
    write_pictures(tmp_path / "good", *pairs)
    write_pictures(tmp_path / "single", *pairs[:2])
    write_pictures(tmp_path / "unknown", *pairs, "glacier/1.jpg")
    cut = write_pictures(tmp_path / "cut", *pairs) / pairs[0]
    cut.write_bytes(cut.read_bytes()[:-12])
    (tmp_path / "empty").mkdir()
    rows = "path,label\ngood/forest/1.jpg,forest\ngood/forest/2.jpg,Forest\n"
    (tmp_path / "misspelt.csv").write_text(rows)
    (tmp_path / "taken.csv").write_text("mine")
    shutil.copytree(run, "run")
    flip_a_byte(shutil.copy(run / "model.safetensors", tmp_path / "broken.safetensors"))
    flip_a_byte(shutil.copytree(own_bundle, tmp_path / "damaged") / "int8-cpu.onnx")
    return tmp_path


@pytest.mark.parametrize("command", CASES)
def test_bad_input_gets_one_message_and_loses_nothing(rsedge, folder, command):
    before = snapshot(folder), sorted(folder.iterdir())
    result = rsedge(*command.split(), "-q", status=1)
    (message,) = result.stderr.splitlines()
    assert CASES[command] in message
    assert not result.stdout
    assert (snapshot(folder), sorted(folder.iterdir())) == before


@pytest.mark.parametrize(
    "command",
    [
        "train good -o new --train-ratio 20",
        "export run -o new --precision int4",
        "benchmark bundle --batch-size 1,0",
        "evaluate run good --precision int8",
    ],
)
def test_wrong_usage_exits_with_2(rsedge, folder, command):
    assert command.split()[-2] in rsedge(*command.split(), status=2).stderr


@pytest.mark.parametrize(
    ("command", "install"),
    [
        ("predict bundle good", ".[cpu]"),
        ("train good -o new", ".[train]"),
        ("demo", ".[train,cpu]"),
    ],
)
def test_a_missing_extra_prints_its_install_line(rsedge, folder, monkeypatch, command, install):
    monkeypatch.setattr(extras, "is_installed", lambda _: False)
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    assert f'pip install "{install}"' in rsedge(*command.split(), status=1).stderr
