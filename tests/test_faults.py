"""A command that is stopped leaves the previous output as it was, or else the new one, whole."""

import errno
import itertools
import json
import random
import resource
import shutil
import signal
import subprocess
import sys

import pytest
from click.testing import CliRunner

from rsedge.cli import main
from tests.faults import before_each_change
from tests.runtime.mapping.mosaics import UTM, mosaic
from tests.standins import ROOT, snapshot, write_raster

pytestmark = pytest.mark.slow


def essence(path, content):
    """Without what differs between equal runs: times, and the order of a checkpoint's metadata."""
    if path.name == "metrics.json":
        return json.loads(content) | {"history": None}
    if path.name == ".rsedge-files.json":  # whose checksums are those of these files
        return sorted(json.loads(content)["sha256"])
    return sorted(content[:20_000]), content[20_000:] if path.suffix == ".safetensors" else content


class Job:
    """A command that replaces an output in which, if it is a folder, the user has a file."""

    def __init__(self, arguments, previous, folder):
        self.previous, self.folder, self.output = previous, folder, folder / previous.name
        self.arguments = [*map(str, arguments), "-o", str(self.output), "--overwrite", "-q"]
        self.reset()
        self.before, self.states = self.state(), []
        with before_each_change(folder, lambda: self.states.append(self.state())):
            assert self.run().exit_code == 0
        self.after = self.state()

    def reset(self):
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir()
        (shutil.copytree if self.previous.is_dir() else shutil.copy)(self.previous, self.output)
        if self.output.is_dir():
            (self.output / "notes.txt").write_text("mine")

    def run(self):
        return CliRunner().invoke(main, self.arguments, catch_exceptions=False)

    def state(self):
        if self.output.is_file():
            return self.output.read_bytes()
        return {path: essence(path, content) for path, content in snapshot(self.output).items()}

    def moments(self, count):
        return random.Random(0).sample(range(len(self.states)), min(count, len(self.states)))


@pytest.fixture(scope="module", params=["train", "export", "map", "report"])
def job(request, tmp_path_factory, run, bundle, scenes, images):
    folder = tmp_path_factory.mktemp(request.param)
    raster = write_raster(folder / "a.tif", mosaic(images, 20, 20)[0], **UTM)
    for name in ("old.csv", "old.html"):
        (folder / name).write_text("the previous one")
    quick = "--model test_resnet --weights none --epochs 2 --image-size 32"
    arguments, previous = {
        "train": (["train", scenes, *quick.split()], run),
        "export": (["export", run, "--precision", "fp32", "--no-engines"], bundle),
        "map": (["map", bundle, raster, "--backend", "cpu"], folder / "old.csv"),
        "report": (["report", run], folder / "old.html"),
    }[request.param]
    return Job(arguments, previous, folder / "work")


def test_at_every_moment_the_output_is_the_old_one_or_the_new(job):
    assert job.before != job.after
    assert len(job.states) > 3
    assert all(state in (job.before, job.after) for state in job.states)
    assert not job.output.is_dir() or (job.output / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    "error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")], ids=repr
)
def test_ctrl_c_and_a_full_disk_lose_nothing(job, error):
    for moment in job.moments(3):
        job.reset()

        def fail(moment=moment, passed=itertools.count()):  # noqa: B008
            if next(passed) == moment:
                raise error

        with before_each_change(job.folder, fail):
            result = job.run()
        assert job.state() in ((job.before, job.after) if result.exit_code else (job.after,))


def test_a_write_that_is_cut_short_is_an_error_and_leaves_no_litter(job):
    job.reset()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        result = job.run()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (result.exit_code, job.state()) == (1, job.before)
    assert "File too large" in result.stderr
    assert list(job.folder.iterdir()) == [job.output]


def test_after_a_real_kill_the_command_can_be_run_again(job):
    code = """
import itertools, os, sys
from rsedge.cli import main
from tests.faults import before_each_change
folder, moment, *arguments = sys.argv[1:]
passed = itertools.count()
with before_each_change(folder, lambda: next(passed) == int(moment) and os.kill(os.getpid(), 9)):
    main(arguments)
"""
    job.reset()
    moment = random.Random(1).randrange(1, len(job.states) * 3 // 4 + 1)
    command = [sys.executable, "-c", code, job.folder, str(moment), *job.arguments]
    assert subprocess.run(command, cwd=ROOT).returncode == -signal.SIGKILL
    assert job.state() in (job.before, job.after)
    assert (job.run().exit_code, job.state()) == (0, job.after)
