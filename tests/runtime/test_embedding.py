import os
import shutil
import subprocess
import sys

import pytest

from tests.standins import ROOT, python


def test_the_folder_works_when_copied_into_another_package(bundle, images, tmp_path):
    shutil.copytree(ROOT / "runtime/rsedge_runtime", tmp_path / "station/vision")
    code = """
import json, sys
from station.vision import Classifier, benchmark
label = Classifier(sys.argv[1]).predict(sys.argv[2]).label
rows = benchmark(sys.argv[1], precisions=["int8"], batch_sizes=[1], duration=0.01).results
others = {"torch", "onnx", "click", "rsedge", "rsedge_export", "rsedge_runtime"}
print(json.dumps([label, len(rows), sorted(others & set(sys.modules))]))
"""
    assert python(code, bundle, images[0], cwd=tmp_path) == ["desert", 1, []]


@pytest.mark.parametrize("package", ["rsedge", "rsedge_runtime"])
@pytest.mark.parametrize(("given", "expected"), [({}, 1), ({"ORT_DISABLE_TELEMETRY": "0"}, 0)])
def test_telemetry_is_off_before_onnx_runtime_loads_unless_the_user_chose(package, given, expected):
    code = f"""
import os, sys, {package}
assert "onnxruntime" not in sys.modules
print(os.environ["ORT_DISABLE_TELEMETRY"])
"""
    environment = {k: v for k, v in os.environ.items() if k != "ORT_DISABLE_TELEMETRY"}
    assert python(code, env=environment | given) == expected


@pytest.mark.parametrize(
    "example", sorted(ROOT.glob("runtime/examples/*.py")), ids=lambda p: p.name
)
def test_each_example_labels_an_image(example, bundle, images):
    command = [sys.executable, example, bundle, images[0], images[-1]]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert [line.split()[0] for line in lines] == ["desert", "river"]
