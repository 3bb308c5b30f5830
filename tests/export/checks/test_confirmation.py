import shlex

import numpy as np
import pytest

from rsedge_export import ExportError
from rsedge_export.checks.confirmation import confirm_guesses
from rsedge_export.checks.samples import Sample
from rsedge_export.description.guesses import Guess
from rsedge_runtime import Classifier
from tests.export.imported import PLAIN, brightest, labels, write_colours, write_onnx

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


def test_folders_with_two_orders_are_asked_about_or_settled_by_scenes(exporting, tmp_path):
    folders = write_colours(tmp_path / "d", ("Sea", "forest", "river's edge"))
    arguments = write_onnx("m.onnx", brightest), *PLAIN, "--classes", folders
    pasted = exporting(*arguments, status=1).rpartition("As timm sorts them: ")[2]
    exporting(*arguments, *shlex.split(pasted))
    assert Classifier("b").classes == ("forest", "river's edge", "Sea")
    exporting(*arguments, "--test", folders)
    assert labels("b") == ("Sea", "forest", "river's edge")
