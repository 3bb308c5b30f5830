import re
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from rsedge_runtime import BackendError, Classifier, benchmark, build
from rsedge_runtime.device.sensors import nvml
from rsedge_runtime.imagery.preprocessor import Preprocessor

every_version = pytest.mark.parametrize("device", ["8.6.1", "10.3.0", "11.4.0.106"], indirect=True)


def probabilities(results):
    return np.stack([result.probabilities for result in results])


def on_cpu(bundle, images, **options):
    with Classifier(bundle, backend="cpu", precision="fp32", **options) as classifier:
        return list(classifier.predict_many(images))


@every_version
@pytest.mark.parametrize(("precision", "error"), [("fp32", 1e-5), ("fp16", 0.01), ("int8", 0.15)])
def test_each_precision_gives_the_cpus_answers(device, own_bundle, images, precision, error):
    with Classifier(own_bundle, precision=precision) as classifier:
        assert (classifier.backend, classifier.passed_over) == ("tensorrt", {})
        found = probabilities([classifier.predict(images[0]), *classifier.predict_many(images[1:])])
    assert found == pytest.approx(probabilities(on_cpu(own_bundle, images)), abs=error)


@pytest.mark.parametrize("batch_size", [1, 3, 4, 11])
def test_ragged_and_oversized_batches_run_on_buffers_allocated_once(
    device, own_bundle, images, batch_size
):
    build(own_bundle, precisions=["fp32"], max_batch=4)
    with Classifier(own_bundle, precision="fp32") as classifier:
        allocations, device.runs = len(device.blocks), []
        found = probabilities(classifier.predict_many(images[:23], batch_size=batch_size))
        assert len(device.blocks) == allocations
    sizes = [size for _, size in device.runs]
    assert (sum(sizes), max(sizes)) == (23, min(batch_size, 4))
    assert found == pytest.approx(probabilities(on_cpu(own_bundle, images[:23])), abs=1e-5)


@pytest.mark.parametrize(
    ("faults", "cuda_graph", "launches"),
    [(set(), True, 5), ({"capture"}, True, 0), (set(), False, 0)],
)
def test_cuda_graphs_are_used_unless_they_fail_or_are_refused(
    device, own_bundle, images, caplog, faults, cuda_graph, launches
):
    device.faults = faults
    with Classifier(own_bundle, precision="fp32", cuda_graph=cuda_graph) as classifier:
        device.graph_launches = 0
        found = probabilities(map(classifier.predict, images[::10]))
    assert device.graph_launches == launches
    assert ("without CUDA graphs" in caplog.text) == bool(faults)
    assert found == pytest.approx(probabilities(on_cpu(own_bundle, images[::10])), abs=1e-5)


def test_the_next_batch_is_decoded_while_the_gpu_has_this_one(
    device, own_bundle, images, monkeypatch
):
    decoded, prepare = threading.Semaphore(0), Preprocessor.prepare_input

    def counting(*arguments):
        decoded.release()
        return prepare(*arguments)

    with Classifier(own_bundle, precision="fp32") as classifier:
        monkeypatch.setattr(Preprocessor, "prepare_input", counting)
        next(results := classifier.predict_many(images, batch_size=4))
        assert all(decoded.acquire(timeout=30) for _ in range(8))
        results.close()


def test_eight_threads_get_the_answers_of_one(device, own_bundle, images):
    with Classifier(own_bundle, precision="fp32") as classifier, ThreadPoolExecutor(8) as pool:
        expected = probabilities(map(classifier.predict, images))
        assert np.array_equal(probabilities(pool.map(classifier.predict, images)), expected)


def test_a_classifier_that_is_dropped_frees_the_device(device, own_bundle):
    classifier = Classifier(own_bundle)
    with pytest.raises(AssertionError, match="leaked"):
        device.assert_clean()
    del classifier
    device.assert_clean()


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("parse", "UNSUPPORTED_NODE at node 7"),
        ("build", "Could not find any implementation"),
        ("context", "OutOfMemory"),
        ("profile", "select an optimisation profile .Profile 0 has been chosen"),
        ("illegal address", "cudaErrorIllegalAddress"),
        ("nan", "NaN"),
        ("wrong", "other answers"),
        ("no gpu", "cudaErrorNoDevice"),
    ],
)
def test_a_fault_is_named_and_keeps_no_engine(device, own_bundle, caplog, fault, message):
    device.faults = {fault}
    with pytest.raises(BackendError, match=message):
        Classifier(own_bundle, backend="tensorrt")
    with Classifier(own_bundle) as classifier:
        assert classifier.backend == "cpu"
        assert re.search(message, str(classifier.passed_over))
    assert re.search(message, caplog.text)
    assert not list(own_bundle.glob("engines/*.engine"))


@pytest.mark.parametrize("memory", [1000, 150_000])
def test_running_out_of_memory_says_how_to_need_less(device, own_bundle, memory):
    device.memory = memory
    with pytest.raises(BackendError, match=r"out of memory.*`max_batch=4`"):
        Classifier(own_bundle, backend="tensorrt")
    device.memory = 1 << 30
    Classifier(own_bundle, backend="tensorrt").close()


def test_a_precision_that_cannot_be_built_is_passed_over_aloud(device, own_bundle, caplog):
    device.faults = {"INT8"}
    with Classifier(own_bundle) as classifier:
        assert (classifier.backend, classifier.precision) == ("tensorrt", "fp16")
    assert "Passing over tensorrt int8" in caplog.text


@every_version
@pytest.mark.parametrize("precision", ["fp32", "fp16", "int8"])
def test_features_stay_on_the_device_between_stages(
    device, exit_bundle, images, tmp_path, precision
):
    bundle = shutil.copytree(exit_bundle, tmp_path / "bundle")
    with Classifier(bundle, precision=precision, budget=0.4) as classifier:
        singly = [classifier.predict(image) for image in images[:32]]
        device.runs, device.copies = [], []
        batched = list(classifier.predict_many(images[:32]))
    exits = [result.exit for result in batched]
    assert exits == [result.exit for result in singly]
    assert probabilities(batched) == pytest.approx(probabilities(singly), abs=0.01)
    reaching = [sum(exit_ > stage for exit_ in exits) for stage in range(3)]
    assert [size for _, size in device.runs] == [1 << (n - 1).bit_length() for n in reaching]
    assert 32 > reaching[1] > reaching[2] > 0
    over_the_bus = [size for kind, size in device.copies if "Host" in kind]
    assert over_the_bus == [32 * 32 * 32 * 3, *(n * x * 4 for n in reaching for x in (6, 1))]


def test_the_benchmark_records_gpu_time_and_its_mode(device, own_bundle, rsedge):
    options = {"precisions": ["fp16"], "batch_sizes": [1, 40], "duration": 0.01}
    result = benchmark(own_bundle, **options)
    assert (result.machine.gpu.name, result.machine.tensorrt) == ("Stand-in GPU", "10.3.0")
    # The stand-in takes 1 ms for a pass and 0.25 for each of 3 copies. 40 images need two passes.
    times = [(row.gpu.compute_ms.p50, row.gpu.with_transfers_ms.p50) for row in result.results]
    assert times == [pytest.approx((1, 1.75)), pytest.approx((2, 3.5))]
    assert [row.gpu.cuda_graph for row in result.results] == [True, False]
    flags = ("--precision", "fp16", "--batch-size", 1, "--duration", 0.01, "--no-cuda-graph")
    assert "fp16           1           1.000" in rsedge("benchmark", own_bundle, *flags).stdout


@every_version
def test_all_contexts_compute_in_one_block(device, exit_bundle, images, tmp_path):
    with Classifier(shutil.copytree(exit_bundle, tmp_path / "b"), precision="fp32") as classifier:
        classifier.predict(images[0]), list(classifier.predict_many(images))
    assert len(set(device.scratch)) == 1


def test_later_stages_keep_their_batch_size_and_their_cuda_graphs(
    device, exit_bundle, unseen, tmp_path
):
    scenes = (
        np.random.default_rng(0).permutation(sorted(unseen.glob("test/*/*.jpg")))[:288].tolist()
    )
    bundle = shutil.copytree(exit_bundle, tmp_path / "b")
    with Classifier(bundle, precision="fp32", budget=0.4) as classifier:
        list(classifier.predict_many(scenes))
        device.reshapes = device.graph_launches = 0
        found = list(classifier.predict_many(scenes))
    assert device.reshapes <= 3
    assert device.graph_launches >= 9 * 3 - 3
    expected = probabilities(on_cpu(bundle, scenes, budget=0.4))
    assert probabilities(found) == pytest.approx(expected, abs=1e-4)


def test_everything_is_on_the_gpu_that_is_asked_for(
    device, own_bundle, images, rsedge, monkeypatch
):
    device.others, buses = ("Second GPU",), []
    monkeypatch.setattr(nvml, "_connect", lambda gpu, _: buses.append(gpu.pci_bus))
    flags = "--precision", "fp16", "--device", 1
    assert "second-gpu.engine" in rsedge("build", own_bundle, *flags).stdout
    device.select(0)
    with (
        Classifier(own_bundle, precision="fp16", device=1) as classifier,
        ThreadPoolExecutor(3) as pool,
    ):
        assert len({result.label for result in pool.map(classifier.predict, images)}) == 6
        device.select(0)
    result = benchmark(own_bundle, precisions="fp16", batch_sizes=1, duration=0.01, device=1)
    assert (result.machine.gpu.name, buses) == ("Second GPU", ["00000000:02:00.0"])
    assert (device.used, [built.gpu for built in device.builds]) == ({1}, [1])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"device": 1}, "no GPU 1: CUDA sees 1"), ({"device": 0, "backend": "cpu"}, "runs on no GPU")],
)
def test_a_gpu_that_is_asked_for_is_never_exchanged_for_the_cpu(device, bundle, options, message):
    with pytest.raises(BackendError, match=message):
        Classifier(bundle, **options)
