from collections import Counter

import pytest
import torch
from torch import nn

from rsedge.models.blocks import SqueezeExcitation
from rsedge_export.graph.editing import GraphView
from rsedge_export.graph.running import run
from rsedge_export.precisions.int8 import cpu
from rsedge_export.sources.pytorch.module import PixelNetwork
from tests.export.precisions.int8.test_layouts import operators_that_run, quantised
from tests.networks import block, graph_of
from tests.standins import PREPROCESSING, load


@pytest.fixture(scope="module")
def gated():
    torch.manual_seed(0)
    layers = [block(3, 32, 3), SqueezeExcitation(32), block(32, 32, 3), SqueezeExcitation(32)]
    for gate in layers[1::2]:
        nn.init.normal_(gate.expand.weight, std=5)
        nn.init.ones_(gate.reduce.bias)
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(32, 6)).eval()


@pytest.fixture(scope="module")
def model(gated):
    return graph_of(gated)


def test_a_gate_before_an_average_moves_after_it_and_changes_nothing(gated, model, scenes):
    pixels = load(scenes)[0][::40]
    view = GraphView(model)
    count = Counter(node.op_type for node in view.nodes)
    assert (count["ReduceMean"], count["GlobalAveragePool"]) == (0, 2)
    last = [node for node in view.nodes if node.op_type == "Mul"][-1]
    assert view.shapes()[last.output[0]][1:] == (32, 1, 1)
    assert run(model, pixels) == pytest.approx(
        PixelNetwork(gated, PREPROCESSING).logits(pixels), abs=1e-5
    )


def test_an_se_block_inside_the_trunk_stays_in_int8(model, scenes, tmp_path):
    count = operators_that_run(quantised(model, load(scenes)[0][::40], cpu), tmp_path)
    assert (count["QLinearConv"], count["QLinearMul"], count["QuantizeLinear"]) == (6, 1, 1)
