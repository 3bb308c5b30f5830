import gc
import logging
import os
import shutil
import sys

import pytest

# Before anything imports ONNX Runtime or the hub's client.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
os.environ["HF_HUB_OFFLINE"] = "1"
if "PYTEST_XDIST_WORKER" in os.environ:  # or the workers' threads would spin for each other's cores
    os.environ["OMP_NUM_THREADS"] = "1"

from click.testing import CliRunner

from rsedge import train
from rsedge.cli import main
from rsedge.datasets import synthetic
from rsedge_export import export
from rsedge_runtime.datasets import Dataset, read_dataset
from tests.device import cuda, machine, tensorrt
from tests.standins import (
    CLASSES,
    FRAME,
    PREPROCESSING,
    SMALL,
    TinyExits,
    small_network,
    trained_network,
    write_foundation,
)


@pytest.fixture(scope="session")
def scenes(tmp_path_factory):
    """40 synthetic scenes of each of six classes."""
    folder = tmp_path_factory.mktemp("scenes")
    synthetic.generate(folder, per_class=40)
    return folder


@pytest.fixture(scope="session")
def images(scenes):
    return sorted(scenes.glob("*/*.jpg"))[::5]


@pytest.fixture(scope="session")
def network(scenes):
    return trained_network(scenes)


@pytest.fixture(scope="session")
def bundle(tmp_path_factory, network, scenes):
    folder = tmp_path_factory.mktemp("bundles") / "bundle"
    export(
        network,
        folder,
        classes=CLASSES,
        preprocessing=PREPROCESSING,
        calibration=scenes,
        max_drop=5,
    )
    return folder


@pytest.fixture(scope="session")
def unseen(tmp_path_factory):
    """Two sets of 300 scenes that trained nothing."""
    folder = tmp_path_factory.mktemp("unseen")
    synthetic.generate(folder / "all", per_class=140)
    for image in folder.glob("all/*/*.jpg"):
        if (number := int(image.stem[-3:])) >= 40:
            place = folder / ("val" if number % 2 else "test") / image.parent.name
            place.mkdir(parents=True, exist_ok=True)
            image.rename(place / image.name)
    return folder


@pytest.fixture(scope="session")
def exit_network(scenes):
    return trained_network(scenes, TinyExits)


@pytest.fixture(scope="session")
def exit_bundle(tmp_path_factory, exit_network, scenes, unseen):
    folder = tmp_path_factory.mktemp("bundles") / "exits"
    data = Dataset(read_dataset(scenes).scenes, read_dataset(unseen / "val").scenes)
    options = {"classes": CLASSES, "preprocessing": PREPROCESSING, "max_drop": 5}
    export(exit_network, folder, calibration=data, **options)
    return folder


@pytest.fixture(scope="session")
def validated(scenes, unseen):
    return Dataset(read_dataset(scenes).scenes, read_dataset(unseen / "val").scenes)


@pytest.fixture(scope="session")
def trusted(tmp_path_factory, network, validated):
    """A bundle with a validation set that trained nothing."""
    folder = tmp_path_factory.mktemp("bundles") / "trusted"
    options = {"classes": CLASSES, "preprocessing": PREPROCESSING, "max_drop": 5}
    export(network, folder, calibration=validated, **options)
    return folder


@pytest.fixture(scope="session")
def small_bundle(tmp_path_factory, scenes):
    """A weak network of 12 px, with its classes in the opposite order."""
    folder, network = tmp_path_factory.mktemp("bundles") / "small", small_network(scenes)
    options = {"classes": CLASSES[::-1], "preprocessing": SMALL, "max_drop": 100}
    export(network, folder, calibration=scenes, diagnose=False, **options)
    return folder


@pytest.fixture(scope="session")
def cascade(tmp_path_factory, network, small_bundle, validated):
    folder = tmp_path_factory.mktemp("bundles") / "cascade"
    options = {"classes": CLASSES, "preprocessing": PREPROCESSING, "max_drop": 5}
    export(network, folder, calibration=validated, first=small_bundle, frame_size=FRAME, **options)
    return folder


@pytest.fixture(autouse=True)
def no_real_gpu(request, monkeypatch):
    """Only the tests marked `gpu` may find one, in this process or in those that it starts."""
    if not request.node.get_closest_marker("gpu"):
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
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
    yield gpu
    if list(gpu.objects):
        gc.collect()
    gpu.assert_clean()


@pytest.fixture
def own_bundle(bundle, tmp_path):
    """A copy that a test may damage."""
    return shutil.copytree(bundle, tmp_path / "bundle")


@pytest.fixture(scope="session")
def run(tmp_path_factory, scenes):
    folder = tmp_path_factory.mktemp("runs") / "run"
    train(scenes, folder, model="test_resnet", weights="none", epochs=12, image_size=32)
    return folder


@pytest.fixture(scope="session")
def foundation(tmp_path_factory):
    return write_foundation(tmp_path_factory.mktemp("foundation"))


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
