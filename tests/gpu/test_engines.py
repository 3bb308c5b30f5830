"""The `tensorrt` backend on the real CUDA runtime, with PyTorch's kernels in TensorRT's place."""

import json
import shutil
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest
from PIL import Image

from rsedge_runtime import BackendError, Classifier
from rsedge_runtime.device.cuda import Cuda
from rsedge_runtime.device.memory import CudaStream
from tests.device import tensorrt
from tests.standins import FRAME

pytestmark = pytest.mark.gpu

NO_GRAPHS = "without CUDA graphs"
ENDED_BY = {
    "cudaEventCreate": "cudaEventDestroy",
    "cudaGraphInstantiateWithFlags": "cudaGraphExecDestroy",
    "cudaMalloc": "cudaFree",
    "cudaMallocHost": "cudaFreeHost",
    "cudaStreamCreateWithFlags": "cudaStreamDestroy",
    "cudaStreamEndCapture": "cudaGraphDestroy",
}


@pytest.fixture
def calls(monkeypatch):
    """Each successful call of the CUDA runtime. Whatever a test makes must have been freed."""
    made, call = [], Cuda.call

    def noting(self, function, *arguments):
        result = call(self, function, *arguments)
        made.append((function, arguments))
        return result

    monkeypatch.setattr(Cuda, "call", noting)
    yield made
    counts = counted(made)
    assert {x: counts[x] for x in ENDED_BY} == {x: counts[end] for x, end in ENDED_BY.items()}


@pytest.fixture(autouse=True)
def gpu(cuda, calls, monkeypatch):
    if not pytest.importorskip("torch").cuda.is_available():
        pytest.skip("PyTorch finds no GPU")
    from tests.device import kernels

    device = kernels.RealDevice()
    monkeypatch.setitem(sys.modules, "tensorrt", tensorrt.install(device, "10.3.0"))
    monkeypatch.setattr(tensorrt.IExecutionContext, "execute_async_v3", kernels.execute_async_v3)
    monkeypatch.setattr("rsedge_runtime.benchmarking.in_fresh_process", lambda f, case: f(case))
    return device


def counted(calls):
    return Counter(function for function, _ in calls)


def on_gpu(bundle, **options):
    return Classifier(bundle, backend="tensorrt", precision="fp32", **options)


def probabilities(results):
    return np.stack([result.probabilities for result in results])


def on_cpu(bundle, images, **options):
    with Classifier(bundle, backend="cpu", precision="fp32", **options) as classifier:
        return list(classifier.predict_many(images))


def assert_same(results, expected):
    results = list(results)
    assert [x.exit for x in results] == [x.exit for x in expected]
    np.testing.assert_allclose(probabilities(results), probabilities(expected), atol=1e-4)


def free_bytes(cuda):
    sys.modules["torch"].cuda.empty_cache()
    return cuda.call("cudaMemGetInfo")


@pytest.mark.parametrize("cuda_graph", [False, True])
def test_changing_batch_sizes_give_the_cpus_answers(own_bundle, images, calls, caplog, cuda_graph):
    expected = on_cpu(own_bundle, images)
    with on_gpu(own_bundle, cuda_graph=cuda_graph) as classifier:
        for batch_size in (1, 7, 32, 3, 7, 40, 1):
            assert_same(classifier.predict_many(images, batch_size=batch_size), expected)
    assert NO_GRAPHS not in caplog.text
    assert bool(counted(calls)["cudaGraphLaunch"]) == cuda_graph


def test_a_cuda_graph_is_replayed_on_each_new_image(gpu, own_bundle, images, calls):
    with on_gpu(own_bundle) as classifier:
        list(map(classifier.predict, images[:2]))
        gpu.runs, start = [], len(calls)
        assert_same(map(classifier.predict, images), on_cpu(own_bundle, images))
        counts = counted(calls[start:])
    assert gpu.runs == []
    assert counts["cudaGraphLaunch"] == len(images)
    assert counts.keys().isdisjoint(ENDED_BY)


def test_the_stream_goes_on_after_a_failed_capture(gpu, cuda, own_bundle, images, calls, caplog):
    gpu.faults = {"capture"}
    with on_gpu(own_bundle) as classifier:
        assert_same(map(classifier.predict, images), on_cpu(own_bundle, images))
    assert caplog.text.count(NO_GRAPHS) == 1
    assert counted(calls)["cudaGraphLaunch"] == 0
    assert cuda.api.cudaGetLastError()[0].name == "cudaSuccess"


def test_rows_stay_on_the_device_between_exits(exit_bundle, images, calls, tmp_path):
    bundle = shutil.copytree(exit_bundle, tmp_path / "bundle")
    expected = on_cpu(bundle, images, budget=0.4)
    assert {result.exit for result in expected} == {1, 2, 3}
    with on_gpu(bundle, budget=0.4) as classifier:
        start = len(calls)
        for batch_size in (32, 16, 16, 5, 1):
            assert_same(classifier.predict_many(images, batch_size=batch_size), expected)
    copied = Counter()
    for function, arguments in calls[start:]:
        if function == "cudaMemcpyAsync":
            copied[arguments[3].name] += arguments[2]
    results = sum(result.exit for result in expected) * (6 + 1) * 4  # logits and an OOD score
    assert copied["cudaMemcpyHostToDevice"] == 5 * len(images) * 32 * 32 * 3
    assert copied["cudaMemcpyDeviceToHost"] == 5 * results
    assert copied["cudaMemcpyDeviceToDevice"] > 0
    assert counted(calls[start:])["cudaGraphLaunch"] > 0


def test_a_cascade_and_its_resizer_give_the_cpus_answers(gpu, cascade, images, tmp_path):
    bundle = shutil.copytree(cascade, tmp_path / "cascade")
    frames = [np.asarray(Image.open(path).resize(FRAME[::-1])) for path in images]
    expected = on_cpu(bundle, images, budget=0.6)
    assert {result.exit for result in expected} == {1, 2}
    with on_gpu(bundle, budget=0.6) as classifier:
        for batch_size in (16, 1):
            assert_same(classifier.predict_many(images, batch_size=batch_size), expected)
        labels = [result.label for result in classifier.predict_many(frames)]
    assert (("frame",), 1) in gpu.runs
    # The two resizes may differ by a grey level.
    assert np.mean(np.array(labels) == [x.label for x in on_cpu(bundle, frames, budget=0.6)]) > 0.9


def test_eight_threads_share_a_classifier(own_bundle, images, caplog):
    expected = on_cpu(own_bundle, images)
    with on_gpu(own_bundle) as classifier, ThreadPoolExecutor(8) as pool:
        assert_same(pool.map(classifier.predict, images), expected)
        for results in pool.map(
            lambda size: list(classifier.predict_many(images, batch_size=size)), range(1, 9)
        ):
            assert_same(results, expected)
    assert NO_GRAPHS not in caplog.text


def test_classifiers_open_capture_and_close_beside_each_other(own_bundle, images, caplog):
    def use(batch_size):
        with on_gpu(own_bundle) as classifier:
            return list(classifier.predict_many(images, batch_size=batch_size))

    expected = on_cpu(own_bundle, images)
    use(1)  # builds the engine
    with ThreadPoolExecutor(4) as pool:
        for results in pool.map(use, range(1, 13)):
            assert_same(results, expected)
    assert NO_GRAPHS not in caplog.text


def test_a_full_gpu_is_named_and_works_again_once_it_has_room(
    cuda, own_bundle, images, monkeypatch
):
    monkeypatch.setattr(tensorrt, "SCRATCH", 1 << 29)
    expected = on_cpu(own_bundle, images)
    with ExitStack() as others:
        CudaStream(cuda, others).device_memory(free_bytes(cuda) - (1 << 28))
        with pytest.raises(BackendError, match=r"out of memory.*`max_batch=4`"):
            on_gpu(own_bundle)
        with Classifier(own_bundle, precision="fp32") as classifier:
            assert "out of memory" in classifier.passed_over["tensorrt fp32"]
    assert not list(own_bundle.glob("engines/*.failed.json"))
    with on_gpu(own_bundle) as classifier:
        assert_same(classifier.predict_many(images), expected)


def test_closing_gives_the_memory_back(cuda, own_bundle, images, monkeypatch):
    monkeypatch.setattr(tensorrt, "SCRATCH", 1 << 28)
    free = []
    for _ in range(4):  # the first also loads the kernels, which stay
        with on_gpu(own_bundle) as classifier:
            list(classifier.predict_many(images, batch_size=8))
            while_open = cuda.call("cudaMemGetInfo")
        free.append(free_bytes(cuda))
    assert free[-1] - while_open >= 1 << 28
    assert free[0] - free[-1] < 1 << 24, free


def test_build_times_an_engine_by_cuda_events(own_bundle, rsedge):
    printed = rsedge("build", own_bundle, "--precision", "fp32").stdout
    print(printed)
    *_, state, max_batch, single_ms, batched_ms = printed.splitlines()[-1].split()
    assert (state, max_batch) == ("built", "32")
    assert 0 < float(batched_ms) < float(single_ms)


def test_the_benchmark_has_gpu_times_power_and_energy(cuda, own_bundle, rsedge, tmp_path):
    flags = "--backend", "tensorrt", "--precision", "fp32", "--batch-size", 8, "--duration", 1
    print(rsedge("benchmark", own_bundle, *flags, "-o", tmp_path / "gpu.json").stdout)
    result = json.loads((tmp_path / "gpu.json").read_text())
    (row,) = result["results"]
    print(json.dumps(row))
    assert result["machine"]["gpu"]["name"] == cuda.describe().name
    assert row["gpu"]["cuda_graph"]
    assert 0 < row["gpu"]["compute_ms"]["p50"] < row["gpu"]["with_transfers_ms"]["p50"]
    conditions = row["conditions"]
    assert 1 < conditions["power_w"] < 2000
    assert conditions["energy_mj_per_image"] > 0
