import os
import shutil
import subprocess
import sys
from importlib import metadata

import pytest

from tests.standins import ROOT, python, shift_check_samples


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


def test_the_example_labels_an_image(bundle, images):
    example = ROOT / "runtime/examples/classify.py"
    command = [sys.executable, example, bundle, images[0], images[-1]]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert [line.split()[0] for line in lines] == ["desert", "river"]


def test_the_folder_alone_classifies_with_its_four_libraries(bundle, images, tmp_path):
    """No other package can be found: they are linked into a folder, and site-packages is off."""
    shutil.copytree(ROOT / "runtime/rsedge_runtime", tmp_path / "rsedge_runtime")
    for name in ("numpy", "pillow", "tqdm", "onnxruntime"):
        distribution = metadata.distribution(name)
        for top in {file.parts[0] for file in distribution.files} - {".."}:
            (tmp_path / top).symlink_to(distribution.locate_file(top))
    code = """
import sys, rsedge_runtime
names = [getattr(rsedge_runtime, name) for name in rsedge_runtime.__all__]
print(rsedge_runtime.Classifier(sys.argv[1]).predict(sys.argv[2]).label, rsedge_runtime.__file__)
"""
    command = [sys.executable, "-S", "-E", "-c", code, bundle, images[0]]
    printed = subprocess.check_output(command, cwd=tmp_path, text=True).split()
    assert printed == ["desert", str(tmp_path / "rsedge_runtime/__init__.py")]


def test_the_library_prints_nothing(own_bundle, scenes):
    """Not its warning of a graph that fails its check, and no bar for a program that logs INFO."""
    shift_check_samples(own_bundle, "int8-cpu")
    code = """
import logging, os, sys, tqdm
from rsedge_runtime import Classifier
classifier = Classifier(sys.argv[1])
logging.basicConfig(level=logging.INFO, filename=os.devnull)
real = tqdm.tqdm.__init__
tqdm.tqdm.__init__ = lambda self, **options: real(self, **options | {"delay": 0})
assert classifier.precision == "fp32" and classifier.evaluate(sys.argv[2]).images
"""
    process = subprocess.run([sys.executable, "-c", code, own_bundle, scenes], capture_output=True)
    assert (process.returncode, process.stdout, process.stderr) == (0, b"", b"")


def test_what_reads_images_is_imported_only_while_the_network_loads(bundle):
    code = """
import json, sys
from rsedge_runtime import Classifier
before = list(sys.modules)
Classifier(sys.argv[1])
print(json.dumps([before, list(sys.modules)]))
"""
    before, after = map(set, python(code, bundle))
    readers = {"PIL.Image", "rsedge_runtime.imagery.view", "rsedge_runtime.inference.postprocess"}
    assert readers <= after - before
    unneeded = ("inference.evaluation", "bundle.head", "flight.live.source", "datasets")
    assert not {f"rsedge_runtime.{name}" for name in unneeded} & after
