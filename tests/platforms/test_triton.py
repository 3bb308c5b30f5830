"""A real Triton server and client, from NVIDIA's wheels."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from itertools import cycle
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest
from PIL import Image

from rsedge_export import package
from rsedge_runtime import Classifier
from rsedge_runtime.bundle import Bundle
from tests.platforms.shell import sh
from tests.standins import ROOT

STORED = ROOT / "tests/stored"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


def block(readme, language):
    return re.search(rf"```{language}\n(.*?)\n```", readme.read_text(), re.S)[1]


@contextmanager
def serving(python310, repository):
    """Start it with a README's command, and yield its address for each protocol."""
    home = python310 / "lib/python3.10/site-packages/pytriton/tritonserver"
    shutil.copy(
        home / "python_backend_stubs/3.10/triton_python_backend_stub", home / "backends/python"
    )
    (home / "backends/onnxruntime").mkdir(exist_ok=True)
    shutil.copy(
        Path(__file__).with_name("triton_backend.py"), home / "backends/onnxruntime/model.py"
    )
    ports = {"http": free_port(), "grpc": free_port()}
    line = block(next(repository.glob("*/README.md")), "sh")
    assert "--http-address 127.0.0.1 --grpc-address 127.0.0.1 --allow-metrics false" in line
    flags = " ".join(f"--{protocol}-port {port}" for protocol, port in ports.items())
    command = f"exec {home}/bin/{line} {flags} --backend-directory {home}/backends"
    places = {
        "PYTHONHOME": python310,
        "PYTHONPATH": home.parents[1],
        "LD_LIBRARY_PATH": python310 / "lib",
    }
    environment = {name: str(place) for name, place in places.items()}
    environment["PATH"] = f"{python310}/bin:{os.environ['PATH']}"
    log = repository.with_suffix(".log")
    addresses = {protocol: f"127.0.0.1:{port}" for protocol, port in ports.items()}
    with log.open("w") as file:
        started = {"cwd": repository, "env": os.environ | environment, "start_new_session": True}
        server = subprocess.Popen(command, shell=True, stdout=file, stderr=file, **started)
    try:
        for _ in range(600):
            assert server.poll() is None, log.read_text()
            with suppress(OSError):
                build_opener(ProxyHandler({})).open(f"http://{addresses['http']}/v2/health/ready")
                break
            time.sleep(0.2)
        yield addresses
    finally:
        server.terminate()
        with suppress(subprocess.TimeoutExpired):
            server.wait(30)
        with suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGKILL)


def answers(python310, protocol, addresses, model, images, file):
    np.savez(file, *(x if x.dtype == np.uint8 else x.astype(np.float32) for x in images))
    client = Path(__file__).with_name("triton_client.py")
    script = f"{python310}/bin/python {client} {protocol} {addresses[protocol]} {model} {file}"
    return json.loads(sh(script))


def assert_same(found, classifier, images, error):
    for answer, expected in zip(found, map(classifier.predict, images), strict=True):
        assert classifier.classes[answer["label"][0]] == expected.label
        assert answer["confidence"][0] == pytest.approx(expected.confidence, abs=error)
        assert answer.get("unknown", [None]) == [expected.unknown]
        assert answer.get("exit", [expected.exit]) == [expected.exit]
        if expected.labels is not None:
            assert set(np.compress(answer["labels"], classifier.classes)) == set(expected.labels)


def test_any_client_gets_the_runtimes_answer_for_an_image_of_any_size(
    python310, device, trusted, cascade, images, tmp_path
):
    install = f"{sys.executable} -m uv pip install --quiet --python {python310}/bin/python"
    sh(f"{install} nvidia-pytriton==0.7.0 onnxruntime pillow")
    sizes = [(32, 32), (64, 64), (301, 97), (23, 40)]
    pictures = [np.asarray(Image.open(x).resize(sizes[n % 4])) for n, x in enumerate(images[::4])]
    pictures.append(np.full((50, 50, 3), 255, np.uint8))
    deep_bundle = STORED / "01a4b77/deep-bundle"
    bands = Bundle.open(deep_bundle).manifest.preprocessing.bands.total
    deep = [np.dstack([x] * bands)[:, :, :bands].astype(np.uint16) * 10 for x in pictures[:-1]]
    # Each model's bundle, options, images and the error that its precision allows.
    models = {
        "scenes": (trusted, {}, pictures, 1e-3),
        "half": (trusted, {"precision": "fp16"}, pictures, 0.02),
        "int8": (shutil.copytree(trusted, tmp_path / "b"), {"precision": "int8"}, pictures, 0.02),
        "cascade": (cascade, {"budget": 0.5}, pictures, 1e-3),
        "tags": (STORED / "0aa6107/tags-bundle", {}, pictures, 1e-3),
        "deep": (deep_bundle, {}, deep, 1e-3),
    }
    repository = tmp_path / "repository"
    for name, (bundle, options, _, _) in models.items():
        package(bundle, repository, "triton", name=name, **options)
    package(trusted, repository, "triton", name="cpu")
    package(trusted, repository / "cpu/1/model.onnx", "onnx", overwrite=True)
    models["cpu"] = trusted, {"precision": "int8"}, pictures, 0.02
    with serving(python310, repository) as addresses:
        for (name, model), protocol in zip(models.items(), cycle(addresses), strict=False):
            bundle, options, inputs, error = model
            found = answers(python310, protocol, addresses, name, inputs, tmp_path / "images.npz")
            backend = "tensorrt" if name == "int8" else "cpu"  # the stand-in, for the same graph
            running = {"backend": backend, "precision": "fp32"} | options
            with Classifier(bundle, **running) as classifier:
                assert_same(found, classifier, inputs, error)
        expected = Classifier(trusted, backend="cpu", precision="fp32").predict(images[0])
        for name, protocol in (("scenes", "grpc"), ("int8", "http")):
            client = block(repository / name / "README.md", "python")
            client = client.replace("tritonclient.http", f"tritonclient.{protocol}")
            client = client.replace("127.0.0.1:8000", addresses[protocol])
            (tmp_path / "client.py").write_text(client.replace("scene.jpg", str(images[0])))
            best, others = sh(f"{python310}/bin/python {tmp_path}/client.py").splitlines()
            assert best.split(":")[2] == expected.label
            assert f"'unknown': [{expected.unknown}]" in others
