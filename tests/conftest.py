import gc
import logging
import os
import shutil
import sys
from importlib import import_module
from pathlib import Path

import pytest

# Before anything imports ONNX Runtime or the hub's client.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
os.environ["HF_HUB_OFFLINE"] = "1"
if "PYTEST_XDIST_WORKER" in os.environ:  # or the workers' threads would spin for each other's cores
    os.environ["OMP_NUM_THREADS"] = "1"

from click.testing import CliRunner

from rsedge.cli import main
from rsedge_runtime.datasets import Dataset, read_dataset
from tests.device import cuda, machine, tensorrt
from tests.store import Store


def pytest_configure(config):
    """CUDA reads which GPUs it may see once, so this must precede all imports and fixtures."""
    if not _is_for_real_gpu(config):
        os.environ["CUDA_VISIBLE_DEVICES"] = ""


def pytest_collection_modifyitems(config, items):
    if not _is_for_real_gpu(config):
        for item in items:
            if item.get_closest_marker("gpu"):
                item.add_marker(pytest.mark.skip(reason="needs a GPU: run `make test-gpu`"))


def _is_for_real_gpu(config):
    return config.option.markexpr == "gpu"


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    """RSEDGE_TEST_STORE names a folder that keeps it between runs."""
    base = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        base = base.parent
    folder = Path(os.environ.get("RSEDGE_TEST_STORE", base / "store")).resolve()
    folder.mkdir(parents=True, exist_ok=True)
    return Store(folder)


@pytest.fixture(scope="session")
def copy_of(store, tmp_path_factory):
    """This worker's own, as tests build engines into a bundle."""
    return lambda name: shutil.copytree(store[name], tmp_path_factory.mktemp(name) / name)


@pytest.fixture(scope="session")
def scenes(store):
    """40 synthetic scenes of each of six classes."""
    return store["scenes"]


@pytest.fixture(scope="session")
def images(scenes):
    return sorted(scenes.glob("*/*.jpg"))[::5]


@pytest.fixture(scope="session")
def unseen(store):
    """Two sets of 300 scenes that trained nothing."""
    return store["unseen"]


@pytest.fixture(scope="session")
def validated(scenes, unseen):
    return Dataset(read_dataset(scenes).scenes, read_dataset(unseen / "val").scenes)


@pytest.fixture(scope="session")
def network(store):
    return import_module("tests.building").load_network(store)


@pytest.fixture(scope="session")
def exit_network(store):
    return import_module("tests.building").load_exit_network(store)


@pytest.fixture(scope="session")
def bundle(copy_of):
    return copy_of("bundle")


@pytest.fixture(scope="session")
def exit_bundle(copy_of):
    return copy_of("exits")


@pytest.fixture(scope="session")
def trusted(copy_of):
    """A bundle with a validation set that trained nothing."""
    return copy_of("trusted")


@pytest.fixture(scope="session")
def small_bundle(copy_of):
    """A weak network of 12 px, with its classes in the opposite order."""
    return copy_of("small")


@pytest.fixture(scope="session")
def cascade(copy_of):
    return copy_of("cascade")


@pytest.fixture(scope="session")
def run(copy_of):
    return copy_of("run")


@pytest.fixture(scope="session")
def foundation(copy_of):
    return copy_of("foundation")


@pytest.fixture(autouse=True)
def no_real_gpu(request, monkeypatch):
    """Only the tests marked `gpu` may find a real TensorRT."""
    if not request.node.get_closest_marker("gpu"):
        monkeypatch.setitem(sys.modules, "tensorrt", None)


@pytest.fixture(autouse=True)
def no_openvino(request, monkeypatch):
    """`auto` is ONNX Runtime, but in the tests that are marked `openvino`."""
    if not request.node.get_closest_marker("openvino"):
        monkeypatch.setitem(sys.modules, "openvino", None)


@pytest.fixture
def device(request, monkeypatch, no_real_gpu):
    """A stand-in GPU, on which a test may leave nothing. Its parameter is TensorRT's version."""
    gpu = machine.Device()
    version = getattr(request, "param", "10.3.0")
    monkeypatch.setitem(sys.modules, "tensorrt", tensorrt.install(gpu, version))
    monkeypatch.setitem(sys.modules, "cuda.bindings.runtime", cuda.CudaRuntime(gpu))
    monkeypatch.setattr("rsedge_runtime.benchmarking.in_fresh_process", lambda f, case: f(case))
    monkeypatch.setattr("rsedge_runtime.inference.engines._TIMING_SECONDS", 0)  # it has no warm-up
    yield gpu
    if list(gpu.objects):
        gc.collect()
    gpu.assert_clean()


@pytest.fixture
def own_bundle(bundle, tmp_path):
    """A copy that a test may damage."""
    return shutil.copytree(bundle, tmp_path / "bundle")


@pytest.fixture
def rsedge():
    """Run a command in this process. A traceback fails the test."""

    def invoke(*arguments, status=0):
        result = CliRunner().invoke(main, [str(a) for a in arguments], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    yield invoke
    log = logging.getLogger("rsedge")
    log.handlers, log.propagate = [], True
    log.setLevel(logging.NOTSET)
