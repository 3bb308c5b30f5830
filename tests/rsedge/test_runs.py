import os
import shutil

import pytest

from rsedge.runs import CHECKPOINT, METRICS, RUN, clear_unfinished, gather
from rsedge_runtime.storage.outputs.inventories import INVENTORY
from tests.standins import ROOT, snapshot


def stored(name, folder):
    """With the times of one training, which a checkout doesn't keep."""
    shutil.copytree(ROOT / "tests/stored" / name, folder)
    for file in folder.rglob("*"):
        os.utime(file, (10**9, 10**9))
    return folder


def add(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text("mine")


def names_in(folder):
    return {file.relative_to(folder).as_posix() for file in snapshot(folder)} - {INVENTORY}


@pytest.mark.parametrize(
    ("name", "theirs"),
    [
        ("01a4b77/run", {"val.csv", "repeats/seed-1/notes", "repeats/seed-7/metrics.json"}),
        ("0aa6107/run", {"model-labelled.csv", "repeats/notes"}),
    ],
)
def test_a_new_run_replaces_only_what_the_stored_one_wrote(tmp_path, name, theirs):
    add(run := stored(name, tmp_path / "run"), *theirs, "test.csv")
    with RUN.create(run, overwrite=True) as folder:
        for file in (CHECKPOINT, METRICS):
            (folder / file).write_text("new")
    assert names_in(run) == theirs | {CHECKPOINT, METRICS, "kept-test.csv"}


def test_the_users_files_in_an_unfinished_run_stay_there(tmp_path):
    work = stored("01a4b77/stopped.unfinished", tmp_path / "work")
    shutil.copytree(work / "seed-0", work / "seed-1")
    add(work, *(theirs := {"seed-0/notes", "seed-0.best.pt", "seed-list.txt", ".mine.tmp"}))
    with RUN.create(tmp_path / "run", overwrite=False) as folder:
        gather([work / "seed-0", work / "seed-1"], folder)
    clear_unfinished(work)
    files = {CHECKPOINT, METRICS, "train.csv", "test.csv"}
    assert names_in(tmp_path / "run") == files | {f"repeats/seed-1/{x}" for x in files}
    assert names_in(work) == theirs | {"plan.json"}
