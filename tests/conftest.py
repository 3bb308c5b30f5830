import logging
import os
import shutil

import pytest

# Before anything imports ONNX Runtime or the hub's client.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
os.environ["HF_HUB_OFFLINE"] = "1"

from click.testing import CliRunner

from rsedge import synthetic, train
from rsedge.cli import main
from rsedge_export import export
from tests.standins import CLASSES, PREPROCESSING, trained_network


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


@pytest.fixture
def own_bundle(bundle, tmp_path):
    """A copy that a test may damage."""
    return shutil.copytree(bundle, tmp_path / "bundle")


@pytest.fixture(scope="session")
def run(tmp_path_factory, scenes):
    folder = tmp_path_factory.mktemp("runs") / "run"
    train(scenes, folder, model="test_resnet", weights="none", epochs=12, image_size=32)
    return folder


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
