import json
import signal
import subprocess
import sys
import tempfile
from dataclasses import replace

import pytest

from rsedge_runtime import BackendError, Classifier, RsedgeError, build
from rsedge_runtime.bundle import Bundle
from tests.device import tensorrt
from tests.standins import ROOT, snapshot


def test_an_engine_whose_fp32_layers_cannot_be_pinned_is_passed_over(device, own_bundle):
    manifest = Bundle.open(own_bundle).manifest
    graphs = tuple(replace(graph, fp32_layers=("renamed",)) for graph in manifest.graphs)
    (own_bundle / "manifest.json").write_text(replace(manifest, graphs=graphs).to_json())
    with Classifier(own_bundle, backend="tensorrt") as classifier:
        assert classifier.precision == "fp32"
        assert "no layer named renamed" in classifier.passed_over["tensorrt fp16"]


def test_an_engine_is_a_plain_file_that_is_built_once(device, own_bundle, rsedge):
    flags = ("--precision", "fp16", "--max-batch", 8, "--workspace-mb", 64)
    assert "built" in rsedge("build", own_bundle, *flags).stdout
    (built,) = device.builds
    shapes = [(low[0], high[0]) for profile in built.profiles for low, high in profile.values()]
    assert (shapes, built.workspace) == ([(1, 8), (1, 1)], 64_000_000)
    engine = own_bundle / "engines/fp16-trt10.3.0-stand-in-gpu.engine"
    assert tensorrt.pickle.loads(engine.read_bytes()) == built
    assert "up to date" in rsedge("build", own_bundle, "--precision", "fp16").stdout
    Classifier(own_bundle, precision="fp16").close()
    assert len(device.builds) == 1


def test_other_options_replace_an_engine_only_with_overwrite(device, own_bundle):
    build(own_bundle, precisions=["fp32"])
    with pytest.raises(RsedgeError, match="`overwrite=True`"):
        build(own_bundle, max_batch=2)
    assert len(device.builds) == 1
    assert build(own_bundle, precisions=["fp32"], max_batch=2, overwrite=True)[0].max_batch == 2


def test_the_timing_cache_serves_later_builds_unless_it_is_damaged(device, own_bundle):
    build(own_bundle, precisions=["fp32", "fp16"])
    next(own_bundle.glob("engines/*.timings")).write_bytes(b"rubbish")
    build(own_bundle, precisions=["int8"])
    assert [built.timings for built in device.builds] == [b"", b"timing;", b""]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ("version", "none for TensorRT 10.13.3.9"),
        ("gpu", "none for TensorRT 10.3.0 on this GPU"),
        ("graph", "built for another graph"),
        ("multiprocessors", "built for another multiprocessors"),
        ("truncated", "engine is damaged"),
        ("record", "missing or unreadable"),
        ("refused", "TensorRT refuses"),
    ],
)
def test_an_engine_that_does_not_fit_is_rebuilt_with_the_reason(
    device, own_bundle, monkeypatch, caplog, change, reason
):
    (engine,) = build(own_bundle, precisions=["fp32"], max_batch=2)[0].files
    record = engine.with_suffix(".json")
    if change == "version":
        monkeypatch.setitem(sys.modules, "tensorrt", tensorrt.install(device, "10.13.3.9"))
    elif change == "gpu":
        device.name = "Another GPU"
    elif change == "truncated":
        engine.write_bytes(engine.read_bytes()[:-100])
    elif change == "record":
        record.write_text("{")
    elif change == "refused":
        device.faults = {"refuse once"}
    else:
        stored = json.loads(record.read_text())
        stored["fit"][change] *= 2
        record.write_text(json.dumps(stored))
    Classifier(own_bundle, backend="tensorrt", precision="fp32").close()
    assert len(device.builds) == 2
    assert reason in caplog.text


def test_a_failed_build_keeps_the_old_engine_and_stops_no_other(device, own_bundle):
    build(own_bundle, precisions=["int8"])
    before, device.faults = snapshot(own_bundle), {"INT8"}
    with pytest.raises(BackendError, match=r"(?s)int8: .*can't build.*fp16: ready"):
        build(own_bundle, overwrite=True)
    kept = {path: content for path, content in before.items() if path.suffix != ".timings"}
    assert kept.items() <= snapshot(own_bundle).items()


def test_ctrl_c_cancels_a_build(device, own_bundle):
    device.during_build = lambda: signal.raise_signal(signal.SIGINT)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    try:
        with pytest.raises(KeyboardInterrupt):
            build(own_bundle)
    finally:
        signal.signal(signal.SIGINT, before)
    assert device.builds == []


@pytest.mark.parametrize("device", ["8.6.1", "10.3.0", "11.4.0.106"], indirect=True)
def test_a_dla_runs_fp16_and_reports_what_falls_back_to_the_gpu(device, own_bundle, images, caplog):
    with pytest.raises(BackendError, match="no DLA core 1"):
        build(own_bundle, dla_core=1)
    device.dla_cores = 2
    with pytest.raises(BackendError, match="DLA runs fp16 only"):
        build(own_bundle, dla_core=1, precisions=["int8"])
    (engine,) = build(own_bundle, dla_core=1, max_batch=4)
    assert "classifier" in engine.gpu_layers
    assert "stem.0" not in engine.gpu_layers
    assert "run on the GPU, not the DLA" in caplog.text
    with Classifier(own_bundle, dla_core=1) as classifier:
        assert [classifier.predict(images[i]).label for i in (0, -1)] == ["desert", "river"]
    assert device.graph_launches == 0


@pytest.mark.parametrize("command", ["build {}", "predict {} a.jpg --backend tensorrt"])
def test_without_tensorrt_the_message_names_it(rsedge, bundle, command):
    message = rsedge(*command.format(bundle).split(), status=1).stderr
    assert "TensorRT is not installed" in message
    assert 'pip install ".[gpu]"' in message


def test_auto_says_what_it_chose_and_why(rsedge, bundle, images):
    said = rsedge("predict", bundle, images[0]).stderr
    assert "Running on cpu int8 (TensorRT is not installed; onnxruntime-gpu is not" in said


def test_two_processes_that_build_the_same_engine_leave_a_whole_one(device, own_bundle):
    code = """
import sys
from rsedge_runtime import build
from tests.device import cuda, machine, tensorrt
gpu = machine.Device()
sys.modules["tensorrt"] = tensorrt.install(gpu, "10.3.0")
sys.modules["cuda.bindings.runtime"] = cuda.CudaRuntime(gpu)
for _ in range(25):
    build(sys.argv[1], precisions=["fp32"], max_batch=int(sys.argv[2]), overwrite=True)
"""
    racers = [subprocess.Popen([sys.executable, "-c", code, own_bundle, n], cwd=ROOT) for n in "23"]
    assert [racer.wait() for racer in racers] == [0, 0]
    Classifier(own_bundle, backend="tensorrt", precision="fp32").close()
    assert device.builds == []
    assert len(list(own_bundle.glob("engines/*"))) == 3


@pytest.mark.parametrize("fault", ["INT8", "wrong"])
def test_an_engine_that_failed_is_tried_again_only_when_asked_or_after_a_change(
    device, own_bundle, monkeypatch, fault
):
    device.faults, attempts = {fault}, []
    device.during_build = lambda: attempts.append(1)
    with pytest.raises(BackendError):
        Classifier(own_bundle, backend="tensorrt", precision="int8")
    assert attempts
    attempts.clear()
    with pytest.raises(BackendError, match=r"failed here before.*run `rsedge build`"):
        Classifier(own_bundle, backend="tensorrt", precision="int8")
    assert not attempts
    device.faults = set()
    with monkeypatch.context() as newer:
        newer.setitem(sys.modules, "tensorrt", tensorrt.install(device, "10.13.3.9"))
        Classifier(own_bundle, backend="tensorrt", precision="int8").close()
    monkeypatch.setitem(sys.modules, "tensorrt", tensorrt.install(device, "10.3.0"))
    build(own_bundle, precisions="int8")
    assert not list(own_bundle.glob("engines/*.failed.json"))


def test_a_lack_of_memory_is_not_held_against_an_engine(device, own_bundle):
    device.faults = {"context"}
    with pytest.raises(BackendError, match="OutOfMemory"):
        Classifier(own_bundle, backend="tensorrt", precision="int8")
    device.faults = set()
    Classifier(own_bundle, backend="tensorrt", precision="int8").close()


@pytest.mark.parametrize("place", ["chosen", "home/.cache/rsedge", "temporary"])
def test_a_read_only_bundle_keeps_its_engines_elsewhere_and_says_where(
    device, own_bundle, tmp_path, monkeypatch, caplog, place
):
    (own_bundle / "engines").touch()  # which stops root too
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    monkeypatch.setenv("HOME", "/dev/null" if place == "temporary" else str(tmp_path / "home"))
    monkeypatch.setenv("RSEDGE_CACHE", str(tmp_path / place) if place == "chosen" else "")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    for _ in range(2):
        Classifier(own_bundle, backend="tensorrt", precision="fp16").close()
    (engine,) = build(own_bundle, precisions="fp16")[0].files
    assert len(device.builds) == 1
    assert engine.is_relative_to(tmp_path / place)
    assert f"the engine is kept in {engine.parent}" in caplog.text
    if place == "temporary":  # in which another user could now have planted it
        next((tmp_path / place).iterdir()).chmod(0o777)
        Classifier(own_bundle, backend="tensorrt", precision="fp16").close()
        assert len(device.builds) == 2


@pytest.mark.parametrize(
    "warning",
    [
        "Available: 302MB. Device memory is insufficient to use tactic.",
        "Skipping tactic 3 due to insuficient memory on requested size of 449",
    ],
)
def test_a_lack_of_memory_that_is_only_a_warning_is_named_and_not_recorded(
    device, own_bundle, warning
):
    device.faults = {"little memory"}
    device.shortage = warning
    with pytest.raises(BackendError, match=f"any implementation for node; {warning[:40]}"):
        Classifier(own_bundle, backend="tensorrt", precision="fp16")
    device.faults = set()
    Classifier(own_bundle, backend="tensorrt", precision="fp16").close()


def test_pins_that_no_kernel_obeys_become_a_preference_under_the_self_check(
    device, own_bundle, caplog
):
    device.faults = {"OBEY_PRECISION_CONSTRAINTS", "wrong"}
    with pytest.raises(BackendError, match="other answers"):
        build(own_bundle, precisions="fp16")
    device.faults.remove("wrong")
    build(own_bundle, precisions="fp16", max_batch=2)
    assert "PREFER_PRECISION_CONSTRAINTS" in device.builds[-1].flags
    assert device.builds[-1].fp32_layers
    assert "as a preference" in caplog.text


@pytest.mark.parametrize(
    ("device", "why"),
    [
        ("10.7.0", "Orin Nano and Thor have none"),
        ("10.8.0.43", "This version supports no DLA"),
        ("10.16.0", "This version supports no DLA"),
        ("11.4.0.106", "This version supports no DLA"),
        ("11.4.1.2", "Orin Nano and Thor have none"),
    ],
    indirect=["device"],
)
def test_a_tensorrt_without_a_dla_is_named_as_the_cause(device, own_bundle, why):
    with pytest.raises(BackendError, match=why):
        build(own_bundle, dla_core=0)
    assert not list(own_bundle.glob("engines/*.failed.json"))


@pytest.mark.parametrize("device", ["11.4.1.2"], indirect=True)
def test_the_parser_adjusts_a_network_for_the_dla_only(device, own_bundle):
    device.dla_cores = 2
    build(own_bundle, dla_core=0)
    build(own_bundle, precisions="fp16", max_batch=1)
    assert [built.parser_flags for built in device.builds] == [{"ADJUST_FOR_DLA"}, set()]
