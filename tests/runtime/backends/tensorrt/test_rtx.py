import pytest

from rsedge_runtime import BackendError
from rsedge_runtime.backends.tensorrt.building import BuildOptions, _Job, build_engines, layers_of
from rsedge_runtime.bundle import Bundle
from tests.rtx import build_with_rtx, import_rtx


@pytest.mark.parametrize("subject", ["bundle", "exit_bundle"])
def test_every_graph_is_parsed_and_built(request, subject):
    build_with_rtx(request.getfixturevalue(subject))


def test_a_graph_that_it_refuses_is_reported_with_the_parsers_reason(bundle):
    opened = Bundle.open(bundle)
    with pytest.raises(BackendError, match=r"can't read int8-cpu\.onnx \(\w+ at node \d+"):
        build_engines(import_rtx(), opened, opened.graph("int8", "cpu"), BuildOptions(1))


def test_the_nodes_to_keep_in_fp32_are_found_among_the_parsers_layers(bundle):
    trt = import_rtx()
    job = _Job(trt, "fp32.onnx", (bundle / "fp32.onnx").read_bytes())
    kinds = [layer.type for layer in layers_of(trt, job.network, ["head.0", "classifier"])]
    assert kinds.count(trt.LayerType.CONVOLUTION) == kinds.count(trt.LayerType.MATRIX_MULTIPLY) == 1
    assert trt.LayerType.ELEMENTWISE in kinds  # the classifier's bias
