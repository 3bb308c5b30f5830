import copy
from collections import Counter

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from torch import nn

from rsedge import create_model
from rsedge_export.checks.samples import Sample
from rsedge_export.graph.editing import GraphView, attribute
from rsedge_export.graph.running import observe, run
from rsedge_export.precisions.int8 import cpu, tensorrt
from rsedge_export.precisions.int8.bias import input_means
from rsedge_export.precisions.int8.layers import quantisable_layers
from rsedge_export.precisions.int8.ranges import calibrate
from rsedge_export.precisions.int8.rewrites.stem import fold_normalisation
from rsedge_export.precisions.int8.rewrites.subpixel import split_transposed
from rsedge_export.precisions.int8.search import quantise
from tests.networks import graph_of
from tests.standins import load


@pytest.fixture(scope="module")
def pixels(scenes):
    return load(scenes)[0][::4]


@pytest.fixture(scope="module")
def model(network):
    """With a dead channel, as pretrained MobileNets have: no weights, but a bias."""
    network = copy.deepcopy(network)
    network.expand[0].weight.data[0] = 1e-20
    network.expand[1].bias.data[0] = 5
    return graph_of(network)


def quantised(model, pixels, layout, method="minmax", keep=(), correct=True):
    view = GraphView(model)
    layers = [layer.name for layer in quantisable_layers(view) if layer.name not in keep]
    ranges = calibrate(model, layout.tensors(view, layers), pixels, observe(model, pixels), method)
    return layout.lay_out(
        view, layers, ranges, input_means(observe(model, pixels)) if correct else {}
    )


def operators_that_run(model, tmp_path):
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_EXTENDED
    options.optimized_model_filepath = str(tmp_path / "optimised.onnx")
    onnxruntime.InferenceSession(model.SerializeToString(), options)
    return Counter(node.op_type for node in onnx.load(tmp_path / "optimised.onnx").graph.node)


@pytest.mark.parametrize("layout", [cpu, tensorrt])
@pytest.mark.parametrize("method", ["minmax", "percentile", "entropy"])
def test_int8_stays_close_to_fp32(model, pixels, layout, method):
    expected = run(model, pixels)
    error = run(quantised(model, pixels, layout, method), pixels) - expected
    assert 0 < error.std() < 0.03 * expected.std()


@pytest.mark.parametrize("method", ["percentile", "entropy"])
def test_histogram_methods_cut_off_an_outlier(model, method):
    pixels = np.random.default_rng(0).normal(120, 6, (60, 32, 32, 3)).astype(np.uint8)
    pixels[0, 0, 0, 0] = 255
    tensor = quantisable_layers(GraphView(model))[0].input[0]
    extents = observe(model, pixels)
    assert calibrate(model, [tensor], pixels, extents, "minmax")[tensor][1] > 2.2
    assert 0.4 < calibrate(model, [tensor], pixels, extents, method)[tensor][1] < 1.5


@pytest.mark.usefixtures("quick_tracing")
def test_one_calibration_serves_every_choice_of_layers():
    view = GraphView(graph_of(create_model("test_resnet", 6).eval()))  # it has projected skips
    layers = [layer.name for layer in quantisable_layers(view)]
    for layout in (cpu, tensorrt):
        ranges = dict.fromkeys(layout.tensors(view, layers), (-1.0, 1.0))
        for chosen in (layers[::2], layers[1::2], *zip(layers)):
            onnx.checker.check_model(layout.lay_out(view, chosen, ranges, {}))


@pytest.mark.parametrize("layout", [cpu, tensorrt])
@pytest.mark.usefixtures("quick_tracing")
def test_bias_correction_takes_out_the_shift_of_rounded_weights(pixels, layout):
    """Beside one large weight, all the others round down."""
    first, second = nn.Conv2d(3, 32, 1), nn.Conv2d(32, 8, 1)
    nn.init.constant_(first.bias, 5)
    second.weight.data[:] = 0.4 / 127
    second.weight.data[:, 0] = 1
    model = graph_of(
        nn.Sequential(first, second, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(8, 6))
    )
    plain, corrected = (
        np.abs(run(quantised(model, pixels, layout, correct=c), pixels) - run(model, pixels)).mean()
        for c in (False, True)
    )
    assert corrected < plain / 4


@pytest.mark.parametrize(("kernel", "padding"), [(3, 1), (7, 3), (4, 0), (3, (0, 2))])
@pytest.mark.usefixtures("quick_tracing")
def test_folding_the_normalisation_changes_nothing_even_at_the_border(pixels, kernel, padding):
    torch.manual_seed(0)
    layers = nn.Conv2d(3, 2, kernel, 4, padding, bias=kernel != 7), nn.Flatten(), nn.LazyLinear(6)
    (network := nn.Sequential(*layers))(torch.zeros(1, 3, 32, 32))
    folded = fold_normalisation(model := graph_of(network))
    assert {"Add", "Mul"}.isdisjoint(node.op_type for node in folded.graph.node)
    # The border is the mean, rounded to a whole level.
    assert run(folded, pixels, batch_size=7) == pytest.approx(run(model, pixels), abs=2e-3)


def upsampling(*geometry, **options):
    torch.manual_seed(0)
    layers = nn.Conv2d(3, 8, 4, 4), nn.ConvTranspose2d(8, 4, *geometry, **options), nn.ReLU6()
    network = nn.Sequential(*layers, nn.Conv2d(4, 4, 3), nn.Flatten(), nn.LazyLinear(6))
    network(torch.zeros(1, 3, 32, 32))
    return graph_of(network)


@pytest.mark.parametrize(
    ("geometry", "options", "is_split"),
    [
        ((3, 2, 1, 1), {}, True),
        ((2, 2), {"bias": False}, True),
        ((4, 2, 1), {}, True),
        ((5, 3, 2, 2), {}, True),
        ((3, 2), {}, False),
        ((1, 2, 0, 1), {}, False),
        ((2, 2), {"groups": 2}, False),
        ((3, 2, 1, 1), {"dilation": 2}, False),
        (((2, 4), 2, (0, 1)), {}, False),
    ],
)
@pytest.mark.usefixtures("quick_tracing")
def test_sub_pixel_convolutions_equal_a_transposed_one(pixels, geometry, options, is_split):
    split, _ = split_transposed(model := upsampling(*geometry, **options))
    assert all(node.op_type != "ConvTranspose" for node in split.graph.node) == is_split
    assert run(split, pixels) == pytest.approx(run(model, pixels), abs=1e-5)


def test_a_transposed_convolution_runs_in_int8_on_a_cpu_only(pixels, tmp_path):
    model, sample = upsampling(3, 2, 1, 1), Sample("train", pixels)
    graphs = quantise(model, sample, sample, observe(model, pixels), "percentile", 100)
    count = operators_that_run(graphs["cpu"].model, tmp_path)
    assert (count["QLinearConv"], count["QuantizeLinear"]) == (6, 0)
    assert [len(graphs[target].float_layers) for target in ("cpu", "tensorrt")] == [0, 1]
    expected = run(model, pixels)
    assert (run(graphs["cpu"].model, pixels) - expected).std() < 0.05 * expected.std()


def test_the_cpu_trunk_runs_in_int8_from_end_to_end(model, pixels, tmp_path):
    count = operators_that_run(quantised(model, pixels, cpu), tmp_path)
    assert (count["QLinearConv"], count["QLinearAdd"]) == (6, 1)
    assert (count["QuantizeLinear"], count["DequantizeLinear"]) == (1, 1)


@pytest.mark.parametrize("layer", ["depthwise.0", "project.0", "down.0"])
def test_onnx_runtime_leaves_a_float_layer_in_float(model, pixels, tmp_path, layer):
    count = operators_that_run(quantised(model, pixels, cpu, keep=[layer]), tmp_path)
    assert (count["QLinearConv"], count["Conv"] + count["FusedConv"]) == (5, 1)


def test_the_tensorrt_layout_is_symmetric_with_float_biases_and_an_int8_skip(model, pixels):
    view = GraphView(quantised(model, pixels, tensorrt))
    for node in view.nodes:
        sources = [view.producer[n].op_type if n in view.producer else "" for n in node.input]
        if node.op_type in ("QuantizeLinear", "DequantizeLinear"):
            scale, zero = (view.constants[name] for name in node.input[1:])
            assert (scale.dtype, zero.dtype) == (np.float32, np.int8)
            assert (scale > 0).all()
            assert not zero.any()
            assert attribute(node, "axis") == (0 if scale.ndim else None)
        if node.op_type == "Conv":
            assert sources == ["DequantizeLinear", "DequantizeLinear", ""]
        if node.op_type == "Add" and "Conv" in sources:
            assert sorted(sources) == ["Conv", "DequantizeLinear"]
            assert "project.0" in [view.producer[name].name for name in node.input]


def test_no_two_weights_can_overflow_sixteen_bits_whichever_a_kernel_pairs(model, pixels):
    view = GraphView(quantised(model, pixels, cpu))
    weights = {k: v.astype(int) for k, v in view.constants.items() if k.endswith(".weight_q")}
    depthwise = [x for x in weights.values() if x.shape[1] == 1]
    assert [np.abs(x).max() for x in depthwise] == [127]
    for each in (x for x in weights.values() if x.shape[1] > 1):
        rows = each.reshape(len(each), -1)
        sums = (rows[:, :, None] + rows[:, None, :]) * ~np.eye(rows.shape[1], dtype=bool)
        assert 126 <= np.abs(sums).max() <= 128
        assert np.abs(rows).max() > 64
