import json
import zipfile
from pathlib import Path

import pytest
import torch
from torch import nn

from rsedge_runtime import Classifier
from tests.export.imported import (
    COLOURS,
    NAMES,
    TINY,
    Function,
    answers,
    brightest,
    labels,
    lively,
    own_answers,
    timm_transform,
    tiny,
)
from tests.export.sources.checkpoints.test_state_dict import Opens

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("quick_writing")]
IMAGE = torch.zeros(1, 3, 32, 32)


@pytest.mark.parametrize(
    "save",
    [
        lambda network: torch.jit.trace(network, IMAGE).save("m.pt"),
        lambda network: torch.jit.script(network.train()).save("m.pt"),
        lambda network: torch.export.save(torch.export.export(network, (IMAGE,)), "m.pt"),
    ],
)
def test_a_program_gives_its_modules_answers(exporting, save):
    save(tiny())
    exporting("m.pt", *TINY)
    assert answers("b") == pytest.approx(own_answers(tiny(), timm_transform(tiny())), abs=2e-3)


def test_torchscript_is_asked_for_its_size_and_for_a_scale_that_it_changes(exporting):
    torch.jit.trace(Function(lambda x: brightest(x / 255).softmax(1)), IMAGE).save("m.pt")
    assert "--image-size" in exporting("m.pt", *NAMES, status=1)
    assert "--scale 255" in exporting("m.pt", *NAMES, "--image-size", 32, status=1)
    exporting("m.pt", *NAMES, "--image-size", 32, "--scale", 255)
    assert labels("b") == COLOURS


def test_torchscript_of_ultralytics_needs_no_flag(exporting):
    said = {"task": "classify", "names": dict(enumerate(COLOURS)), "imgsz": [32, 32]}
    traced = torch.jit.trace(Function(brightest), IMAGE)
    torch.jit.save(traced, "m.pt", {"config.txt": json.dumps(said)})
    exporting("m.pt")
    assert labels("b") == COLOURS
    assert Classifier("b").preprocessing.crop == 1


def test_a_program_that_was_saved_in_training_mode_is_refused(exporting):
    network = lively(nn.Sequential(Function(brightest), nn.Dropout(), nn.Linear(3, 3))).train()
    torch.export.save(torch.export.export(network, (IMAGE,)), "m.pt2")
    said = exporting("m.pt2", *NAMES, "--scale", 1, status=1)
    assert "training mode" in said


@pytest.mark.parametrize("place", ["inputs", "formula", "guard"])
def test_code_in_a_pt2_archive_is_never_run(exporting, tmp_path, place):
    free = {"dynamic_shapes": ({0: torch.export.Dim("batch")},)}
    program = torch.export.export(Function(brightest), (IMAGE.repeat(2, 1, 1, 1),), **free)
    torch.export.save(program, "plain.pt2")
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    torch.save(Opens(tmp_path / "ran"), "opens.pt")

    def planted(entry):
        new = {"formula": {"expr_str": code}, "guard": {"guards_code": [code]}}.get(place, {})
        return entry | {key: value for key, value in new.items() if key in entry}

    with zipfile.ZipFile("plain.pt2") as plain, zipfile.ZipFile("m.pt2", "w") as changed:
        for name in plain.namelist():
            content = plain.read(name)
            if "sample_inputs" in name and place == "inputs":
                content = Path("opens.pt").read_bytes()
            elif name.endswith("model.json"):
                content = json.dumps(json.loads(content, object_hook=planted))
            changed.writestr(name, content)
    said = exporting("m.pt2", *NAMES, "--scale", 1, status=int(place != "guard"))
    assert ("never run" in said) == (place != "guard")
    assert not (tmp_path / "ran").exists()
    if place == "guard":
        assert labels("b") == COLOURS
