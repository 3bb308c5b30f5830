import pytest

from rsedge.cli import main
from tests.standins import python

# Each of these adds a twentieth or more to the time until the first label.
UNNEEDED = (
    *("numpy.ma", "numpy.random", "tqdm", "PIL.JpegImagePlugin", "rasterio", "av"),
    *("rsedge_export", "rsedge.training", "rsedge.report", "rsedge.cli.commands.train"),
    *("rsedge_runtime.datasets", "rsedge_runtime.mapping", "rsedge_runtime.benchmarking"),
    *("rsedge_runtime.backends.tensorrt.store", "rsedge_runtime.imagery.readers.gdal"),
)


def test_one_prediction_loads_its_network_once_and_imports_only_what_it_needs(bundle, images):
    code = """
import contextlib, json, sys, onnxruntime
sys.modules["openvino"] = None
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
    loads, imported = python(code, bundle, images[0])
    assert "rsedge.cli.commands.predict" in imported
    assert set(imported) & set(UNNEEDED) == set()
    assert loads == 1


@pytest.mark.parametrize("name", main.commands)
def test_each_name_finds_the_command_of_that_name(name):
    assert main.commands[name].name == name


def test_a_module_that_is_no_command_is_not_found(rsedge):
    assert "No such command" in rsedge("predict-rows", status=2).stderr
