import pytest

from rsedge.cli import main
from tests.standins import python

# Each of these adds several milliseconds to the time until the first label.
UNNEEDED = (
    *("numpy.ma", "numpy.random", "tqdm", "PIL.JpegImagePlugin", "rasterio", "av"),
    *("rsedge_export", "rsedge.training", "rsedge.report", "rsedge.cli.commands.train"),
    *("rsedge_runtime.datasets", "rsedge_runtime.mapping", "rsedge_runtime.benchmarking"),
    *("rsedge_runtime.backends.tensorrt.store", "rsedge_runtime.imagery.readers.gdal"),
    *("openvino", "rsedge_runtime.inference.evaluation", "rsedge_runtime.bundle.head"),
)


@pytest.mark.parametrize("count", [1, 3])
def test_a_few_files_load_their_network_once_and_import_only_what_they_need(bundle, images, count):
    """Even on a CPU where `auto` would take OpenVINO for many."""
    code = """
import contextlib, json, sys, onnxruntime
from rsedge_runtime import progress
from rsedge_runtime.device import machine
machine.cpu_flags = lambda: frozenset({"avx_vnni"})
progress._PATIENCE_SECONDS = 1e9
loads = []
class Counted(onnxruntime.InferenceSession):
    def __init__(self, *arguments, **options):
        loads.append(1)
        super().__init__(*arguments, **options)
onnxruntime.InferenceSession = Counted
before = set(sys.modules)
from rsedge.cli import main
with contextlib.redirect_stdout(sys.stderr):
    main(["predict", *sys.argv[1:], "--threads", "2"], standalone_mode=False)
print(json.dumps([len(loads), sorted(set(sys.modules) - before)]))
"""
    loads, imported = python(code, bundle, *images[:count])
    assert "rsedge.cli.commands.predict" in imported
    assert set(imported) & set(UNNEEDED) == set()
    assert loads == 1


@pytest.mark.parametrize("name", main.commands)
def test_each_name_finds_the_command_of_that_name(name):
    assert main.commands[name].name == name


def test_a_module_that_is_no_command_is_not_found(rsedge):
    assert "No such command" in rsedge("predict-rows", status=2).stderr


def test_predict_leaves_pillow_until_its_network_is_loading():
    code = """
import json, sys, rsedge.cli.commands.predict
print(json.dumps("PIL" in sys.modules))
"""
    assert python(code) is False
