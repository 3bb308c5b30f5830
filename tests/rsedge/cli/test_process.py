"""The commands as real processes: signals, pipes, closed streams and the current folder."""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

RSEDGE = [sys.executable, "-m", "rsedge"]
ON_CPU = ["--backend", "cpu"]  # which spares a process the import of the other backends
BRIEFLY = ["--precision", "int8", "--batch-size", "1", "--duration", "0.01"]

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def start(*arguments, launcher=RSEDGE, **options):
    # A job in the background, as in CI, inherits an ignored SIGINT, and under nohup SIGHUP.
    restore = "import os, signal, sys; [signal.signal(n, signal.SIG_DFL) for n in (1, 2)]; "
    restore += "os.execv(sys.argv[1], sys.argv[1:])"
    command = [sys.executable, "-c", restore, *launcher, *map(str, arguments)]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options)


def until(condition):
    end = time.monotonic() + 90
    while not (found := condition()):
        assert time.monotonic() < end
        time.sleep(0.02)
    return found


def processes():
    """The living ones, each with its parent."""
    for file in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            state, parent = file.read_text().rpartition(") ")[2].split()[:2]
            if state != "Z":
                yield int(file.parent.name), int(parent)


def worker_of(process):
    def find():
        for pid in (pid for pid, parent in processes() if parent == process.pid):
            with suppress(OSError):
                # Until its exec, a child shows its parent's libraries.
                command, maps = (Path(f"/proc/{pid}/{x}").read_text() for x in ("cmdline", "maps"))
                if ".serve()" in command and re.search("onnxruntime|openvino", maps):
                    return pid
        return None

    return until(find)


def shell(line, *arguments, **options):
    command = shlex.join([*RSEDGE, *map(str, arguments)])
    return subprocess.run(["bash", "-c", line.format(command)], capture_output=True, **options)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_leaves_no_worker_and_no_file(bundle, tmp_path, number):
    flags = ("--duration", 60, "-o", tmp_path / "b.json", *ON_CPU)
    with start("benchmark", bundle, *flags) as process:
        worker = worker_of(process)
        process.send_signal(number)
        assert process.wait(30) == 128 + number
        assert worker not in dict(processes())
        assert "Traceback" not in process.stderr.read()
    assert list(tmp_path.iterdir()) == []


def test_the_worker_of_a_program_that_is_killed_ends_too(bundle):
    code = "import sys, rsedge_runtime; rsedge_runtime.benchmark(sys.argv[1], duration=200)"
    with start(bundle, launcher=[sys.executable, "-c", code]) as process:
        worker = worker_of(process)
        process.kill()
    assert until(lambda: worker not in dict(processes()))


@pytest.mark.slow
def test_sigterm_removes_a_half_written_bundle(run, tmp_path):
    with start("export", run, "-o", tmp_path / "out") as process:
        until(lambda: any(tmp_path.iterdir()))
        process.terminate()
        assert process.wait(60) == 143
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 143), (signal.SIGKILL, -9)])
@pytest.mark.slow
def test_predict_goes_on_after_a_signal(rsedge, bundle, scenes, tmp_path, number, status):
    arguments = ("predict", bundle, *[scenes] * 20, "--format", "csv", "--backend", "cpu")
    with start(*arguments, "-o", tmp_path / "out") as process:
        until(lambda: any(x.stat().st_size > 1000 for x in tmp_path.glob("*.partial")))
        process.send_signal(number)
        assert process.wait(60) == status
    assert "Going on from" in rsedge(*arguments, "-o", tmp_path / "out").stderr
    assert list(tmp_path.iterdir()) == [tmp_path / "out"]
    assert (tmp_path / "out").read_text() == rsedge(*arguments).stdout


@pytest.mark.parametrize("output", ["", "-o /dev/stdout"])
def test_a_closed_pipe_ends_it_quietly_with_141(bundle, scenes, output):
    line = f"set -o pipefail; {{}} -q {output} | head -1"
    result = shell(line, "predict", bundle, *[scenes] * 20, *ON_CPU)
    assert (result.returncode, result.stderr, result.stdout[:5]) == (141, b"", b"label")


def test_a_pipe_gets_each_result_before_the_next_image_is_there(bundle, images, tmp_path):
    os.mkfifo(late := tmp_path / "late.jpg")
    flags = ("--format", "jsonl", "--batch-size", 1, *ON_CPU)
    with start("predict", bundle, images[0], late, *flags, stdout=subprocess.PIPE) as process:
        os.set_blocking(process.stdout.fileno(), False)
        try:
            assert "desert" in until(process.stdout.buffer.readline).decode()
        finally:
            late.write_bytes(images[-1].read_bytes())
        assert process.wait(30) == 0


@pytest.mark.parametrize("closed", ["2>&-", ">&- 2>&- <&-"])
def test_it_runs_with_closed_streams(bundle, scenes, tmp_path, closed):
    line = f"{{}} {closed}"
    assert shell(line, "predict", bundle, scenes, "-o", tmp_path / "a.csv", *ON_CPU).returncode == 0
    assert len((tmp_path / "a.csv").read_text().splitlines()) == 241
    assert shell(line, "benchmark", bundle, *BRIEFLY, *ON_CPU).returncode == 0


@pytest.mark.parametrize("name", ["/dev/stdout", "/dev/fd/1", "link"])
def test_a_stream_is_written_to_and_never_replaced(bundle, images, tmp_path, name):
    (tmp_path / "link").symlink_to("/dev/stdout")
    line = f"echo before > log; ( {{}} -o {name} --overwrite; echo after ) >> log"
    shell(line, "predict", bundle, images[0], "--format", "jsonl", *ON_CPU, cwd=tmp_path)
    before, result, after = (tmp_path / "log").read_text().splitlines()
    assert (before, json.loads(result)["label"], after) == ("before", "desert", "after")


@pytest.mark.parametrize(
    "launcher",
    [
        RSEDGE,
        [str(Path(sys.executable).with_name("rsedge"))],
    ],
    ids=["module", "script"],
)
def test_nothing_is_imported_from_the_current_folder(bundle, tmp_path, launcher):
    for name in ("statistics", "pickle", "numpy", "tensorrt", "cykooz_resizer"):
        (tmp_path / f"{name}.py").write_text("open('ran', 'w')")
    with start("benchmark", bundle, *BRIEFLY, launcher=launcher, cwd=tmp_path) as process:
        assert process.wait() == 0, process.stderr.read()
    assert not (tmp_path / "ran").exists()
