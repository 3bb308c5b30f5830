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
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from rsedge_export import package
from rsedge_runtime import Classifier
from tests.platforms.shell import sh


@contextmanager
def serving(python310, repository):
    """Yields the address, and the configuration as the server has understood it."""
    home = python310 / "lib/python3.10/site-packages/pytriton/tritonserver"
    shutil.copy(
        home / "python_backend_stubs/3.10/triton_python_backend_stub", home / "backends/python"
    )
    (home / "backends/onnxruntime").mkdir(exist_ok=True)
    shutil.copy(
        Path(__file__).with_name("triton_backend.py"), home / "backends/onnxruntime/model.py"
    )
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    readme = (repository / "bundle/README.md").read_text()
    line = re.search(r"```sh\n(.*)", readme)[1]
    assert "--http-address 127.0.0.1 --allow-grpc false --allow-metrics false" in line
    command = f"exec {home}/bin/{line} --http-port {port} --backend-directory {home}/backends"
    places = {
        "PYTHONHOME": python310,
        "PYTHONPATH": home.parents[1],
        "LD_LIBRARY_PATH": python310 / "lib",
    }
    environment = {name: str(place) for name, place in places.items()}
    environment["PATH"] = f"{python310}/bin:{os.environ['PATH']}"
    log, address = repository.with_suffix(".log"), f"127.0.0.1:{port}"
    with log.open("w") as file:
        started = {"cwd": repository, "env": os.environ | environment, "start_new_session": True}
        server = subprocess.Popen(command, shell=True, stdout=file, stderr=file, **started)
    try:
        for _ in range(600):
            assert server.poll() is None, log.read_text()
            with suppress(OSError):
                answer = build_opener(ProxyHandler({})).open(
                    f"http://{address}/v2/models/bundle/config"
                )
                break
            time.sleep(0.2)
        yield address, json.load(answer)
    finally:
        server.terminate()
        with suppress(subprocess.TimeoutExpired):
            server.wait(30)
        with suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGKILL)


def test_the_readmes_server_and_client_give_the_bundles_labels(
    python310, wheel, bundle, images, tmp_path
):
    install = f"{sys.executable} -m uv pip install --quiet --python {python310}/bin/python"
    sh(f"{install} nvidia-pytriton==0.7.0 onnxruntime {wheel}")
    for precision in ("fp32", "fp16", "int8"):
        package(bundle, repository := tmp_path / precision, "triton", precision=precision)
        client = re.search(
            r"```python\n(.*?)```", (repository / "bundle/README.md").read_text(), re.S
        )[1]
        with serving(python310, repository) as (address, config):
            client = client.replace("127.0.0.1:8000", address)
            asked = (client.replace("scene.jpg", str(image)) for image in images[::2])
            (tmp_path / "client.py").write_text("".join(asked))
            lines = sh(f"{python310}/bin/python {tmp_path}/client.py").splitlines()
        assert (config["backend"], config["max_batch_size"]) == ("onnxruntime", 32)
        assert "dynamic_batching" in config
        expected = Classifier(bundle, precision="fp32").predict_many(images[::2])
        assert [line.split(":")[2] for line in lines] == [result.label for result in expected]
