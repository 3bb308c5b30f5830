"""`predict -o` keeps its finished rows when it is stopped, and the same command goes on."""

import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from rsedge.cli.commands.predict_formats import FORMATS
from rsedge.cli.signals import Terminated
from rsedge_runtime.inference.postprocess import Postprocessor
from tests.videos import cues, write_video

ROWS = 4 + 10 + 2  # photos, frames and photos


@pytest.fixture(autouse=True)
def card(tmp_path, monkeypatch, images):
    monkeypatch.chdir(tmp_path)
    Path("card").mkdir()
    for name, image in zip("abcdxy", images[::8], strict=True):
        shutil.copy(image, f"card/{name}.jpg")
    write_video("card/m.mp4", [np.asarray(Image.open(x)) for x in images[:40:2]])
    Path("card/m.srt").write_text(cues("GPS(1,5,9)", "GPS(2,5,9)"))


@pytest.fixture
def predict(rsedge, bundle, monkeypatch):
    """Runs the command, which may be stopped after some rows. Gives how many it classified."""
    original = Postprocessor.prediction

    def run(*flags, model=bundle, after=None, by=KeyboardInterrupt, status=0):
        made = []

        def counted(*arguments):
            if len(made) == after:
                raise by
            made.append(original(*arguments))
            return made[-1]

        monkeypatch.setattr(Postprocessor, "prediction", counted)
        rsedge("predict", model, "card", "--every", 0.2, "-o", "out", *flags, status=status)
        return len(made)

    return run


def unbroken(predict, *flags, **options):
    """In a folder of its own, which has no journal."""
    predict(*flags, "-o", "whole/out", "--overwrite", **options)
    return Path("whole/out").read_bytes()


@pytest.mark.parametrize("form", FORMATS)
def test_a_run_that_is_stopped_again_and_again_gives_the_same_file(predict, form):
    flags = ("--format", form, "--top", 2)
    predict(*flags, after=2, status=130)
    predict(*flags, after=5, by=Terminated(15), status=143)
    predict(*flags, after=8, by=OSError(errno.ENOSPC, "No space left on device"), status=1)
    assert not Path("out").exists()
    assert predict(*flags) == ROWS - 15
    assert sorted(x.name for x in Path().iterdir()) == ["card", "out"]
    assert Path("out").read_bytes() == unbroken(predict, *flags)


def test_what_a_kill_leaves_is_taken_up_and_cleared_away(predict):
    predict(after=7, status=130)
    (journal,) = Path().glob("out.*.partial")
    assert json.loads(journal.read_text().splitlines()[0])["row"]["path"] == "card/a.jpg"
    journal.write_bytes(journal.read_bytes()[:-20])
    Path(".out.0123abcd.tmp").write_text("label")
    predict(after=1, status=130)
    assert predict() == ROWS - 7
    assert sorted(x.name for x in Path().iterdir()) == ["card", "out"]
    assert Path("out").read_bytes() == unbroken(predict)


@pytest.mark.parametrize("flags", [("--precision", "fp16"), ("--bands", "3,2,1"), ("--every", 0.3)])
def test_rows_of_other_options_are_not_taken_but_stay_for_their_own_command(predict, flags):
    predict(after=7, status=130)
    assert predict(*flags, after=6, status=130) == 6
    assert predict() == ROWS - 7
    assert Path("out").read_bytes() == unbroken(predict)


def test_rows_of_another_bundle_in_the_same_place_are_not_taken(predict, own_bundle, small_bundle):
    predict("--precision", "fp32", model=own_bundle, after=7, status=130)
    shutil.rmtree(own_bundle)
    shutil.copytree(small_bundle, own_bundle)
    assert predict("--precision", "fp32", model=own_bundle) == ROWS


def test_only_what_has_changed_is_classified_again(predict):
    predict("--format", "csv", after=15, status=130)
    before = (file := Path("card/m.srt")).stat()
    file.write_text(file.read_text().replace("GPS(1", "GPS(7"))
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    shutil.copy("card/y.jpg", "card/b.jpg")
    shutil.copy("card/y.jpg", "card/0.jpg")
    Path("card/c.jpg").unlink()
    assert predict("--format", "csv") == 10 + 3
    assert Path("out").read_bytes() == unbroken(predict, "--format", "csv")


def test_a_file_that_failed_is_reported_again_and_no_secret_is_stored(predict):
    flags = ("http://user:secret@host/a.mp4?token=secret", "card/a.jpg", "--format", "csv")
    Path("card/b.jpg").write_text("torn")
    predict(*flags, after=ROWS - 1, status=130)
    assert "secret" not in next(Path().glob("out.*.partial")).read_text()
    predict(*flags, status=1)
    assert Path("out").read_bytes() == unbroken(predict, *flags, status=1)
    assert "secret" not in Path("out").read_text()


def test_the_file_that_is_to_be_replaced_stays_until_then(predict):
    Path("out").write_text("mine")
    predict("--overwrite", after=3, status=130)
    assert Path("out").read_text() == "mine"
    assert predict("--overwrite") == ROWS - 3
