import faulthandler
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from rsedge_export import ExportError
from rsedge_export.isolation import isolated, name_step
from rsedge_runtime.progress import log
from tests.export.imported import NAMES, PLAIN, brightest, labels, write_onnx
from tests.standins import snapshot

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")


@pytest.mark.parametrize("quiet", [(), ("-q",)])
@pytest.mark.parametrize(
    ("number", "message"),
    [(signal.SIGSEGV, "crashed (Segmentation fault)"), (signal.SIGKILL, "want of memory")],
)
def test_a_native_crash_is_an_error_that_keeps_the_previous_bundle(
    exporting, monkeypatch, tmp_path, number, message, quiet
):
    def crash(*_):
        faulthandler.disable()
        os.kill(os.getpid(), number)

    exporting(write_onnx("m.onnx", brightest), *NAMES, *PLAIN)
    before = snapshot(tmp_path)
    monkeypatch.setattr("rsedge_export.conversion.check_fp16", crash)
    said = exporting("m.onnx", *NAMES, *PLAIN, "--precision", "fp32,fp16", *quiet, status=1)
    assert message in said
    assert 'at the step "Converting to FP16"' in said
    assert snapshot(tmp_path) == before
    assert labels("b")[0] == "red"


def test_results_errors_and_the_log_come_back(caplog):
    def work():
        log.info("A step.")
        log.warning("From %s.", "the child")
        return os.getpid()

    def fail():
        raise ExportError("A cause.")

    assert isolated("Working", work) != os.getpid()
    assert caplog.messages == ["From the child."]
    with pytest.raises(ExportError, match="A cause"):
        isolated("Failing", fail)


def test_ctrl_c_ends_the_child(tmp_path):
    def work():
        (tmp_path / "child").write_text(str(os.getpid()))
        os.kill(os.getpid(), signal.SIGINT)  # a terminal sends it to both
        os.kill(os.getppid(), signal.SIGINT)
        time.sleep(60)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            isolated("Working", work)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert not Path("/proc", (tmp_path / "child").read_text()).exists()


def test_a_crash_names_a_step_that_is_not_logged():
    def work():
        name_step("A quiet step")
        os._exit(3)

    with pytest.raises(ExportError, match=r'exit status 3\) at the step "A quiet step"'):
        isolated("Working", work)


def test_it_works_in_the_worker_of_a_pool(monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    assert isolated("Working", os.getpid) != os.getpid()
    assert multiprocessing.current_process().daemon


def test_a_script_without_a_main_guard_runs_once(tmp_path):
    (script := tmp_path / "script.py").write_text(
        "from rsedge_export.isolation import isolated\n"
        "print('started')\n"
        "print(isolated('Working', lambda: 7))\n"
    )
    assert subprocess.check_output([sys.executable, script], text=True) == "started\n7\n"
