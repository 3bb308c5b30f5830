import shlex

import numpy as np
import pytest
from PIL import Image

from rsedge_export import ExportError
from rsedge_export.checks.confirmation import confirm_guesses
from rsedge_export.checks.samples import Sample
from rsedge_export.description.guesses import Guess
from rsedge_runtime import Classifier
from tests.export.imported import (
    COLOURS,
    NAMES,
    PLAIN,
    brightest,
    labels,
    write_colours,
    write_onnx,
)

pytestmark = pytest.mark.usefixtures("quick_writing")
SCALE = Guess("Which scale?", {"the usual": "`scale=1`"})
ORDER = Guess("Which order?", {"the usual": "`classes` a,b,c"}, classes=("b", "c"))


def labelled(truth, answers):
    """Each is a string with a letter for each scene."""
    marks, given = (np.array([[x == y for y in "abc"] for x in text]) for text in (truth, answers))
    return Sample("test", np.zeros(len(truth)), marks, classes=tuple("abc")), 5.0 * given


@pytest.mark.parametrize(
    ("guess", "truth", "answers"),
    [
        (SCALE, "ab" * 10, "ab" * 9 + "ba"),
        (ORDER, "bc", "bc"),
        (ORDER, "a" * 30 + "bbcc", "b" + "a" * 29 + "bbcc"),
    ],
)
def test_a_guess_stands_if_the_scenes_bear_it_out(guess, truth, answers, caplog):
    with caplog.at_level("INFO", "rsedge"):
        confirm_guesses([guess], labelled(truth, answers))
    assert f"bear out {guess.arguments}" in caplog.text


@pytest.mark.parametrize(
    ("guess", "truth", "answers", "reason"),
    [
        (SCALE, "abc", "abc", "3 labelled scenes are too few"),
        (SCALE, "a" * 30, "a" * 30, "scenes of one class"),
        (SCALE, "a" * 28 + "bb", "a" * 30, "mean recall of 50.0%"),
        (ORDER, "a" * 99, "a" * 99, "the places of b, c"),
        (ORDER, "a" * 98 + "bc", "a" * 98 + "cb", "the places of b, c"),
    ],
)
def test_a_guess_is_asked_about_if_they_do_not(guess, truth, answers, reason):
    with pytest.raises(ExportError, match=reason):
        confirm_guesses([guess], labelled(truth, answers))


def test_folders_with_two_orders_are_settled_by_their_scenes(exporting, tmp_path):
    folders = write_colours(tmp_path / "d", ("Sea", "forest", "river's edge"))
    exporting(write_onnx("m.onnx", brightest), *PLAIN, "--classes", folders)
    assert labels("b") == ("Sea", "forest", "river's edge")
    write_onnx("m.onnx", lambda x: brightest(x)[:, [1, 2, 0]])
    said = exporting("m.onnx", *PLAIN, "--classes", folders, status=1)
    assert "With the natural class order it is 100.0%" in said


def test_folders_whose_scenes_settle_nothing_are_asked_about(exporting, tmp_path):
    folders = write_colours(tmp_path / "d", ("Sea", "forest", "river's edge"))
    (folders / "Sea/flat.png").write_text("no picture")
    arguments = write_onnx("m.onnx", brightest), *PLAIN, "--classes", folders
    pasted = exporting(*arguments, status=1).rpartition("As timm sorts them: ")[2]
    exporting(*arguments, *shlex.split(pasted))
    assert Classifier("b").classes == ("forest", "river's edge", "Sea")


@pytest.mark.parametrize("flags", [(), ("--no-diagnose",)])
def test_a_guess_falls_to_a_reading_that_mends_a_few_scenes(exporting, tmp_path, flags):
    """ImageNet's means turn a pale red into blue, and leave 27 of 30 scenes right."""
    for band, name in enumerate(COLOURS):
        (tmp_path / name).mkdir()
        for number in range(10):
            pixels = np.full((32, 32, 3), 100, np.uint8)
            pixels[:, :, band] += 5 if name == "red" and number < 3 else 100 + number
            Image.fromarray(pixels).save(tmp_path / name / f"{number}.png")
    write_onnx("m.onnx", lambda x: x.mean((2, 3)))
    said = exporting("m.onnx", *NAMES, "--test", tmp_path, *flags, status=1)
    assert "The accuracy is 90.0% on 30 images" in said
    assert "With values from 0 to 1 it is 100.0%: --mean 0 --std 1" in said
