import numpy as np
import pytest
import torch
from torch import nn

from rsedge.models.blocks import SqueezeExcitation
from rsedge_export.checks.samples import Sample
from rsedge_export.graph.editing import GraphView
from rsedge_export.graph.running import observe, run
from rsedge_export.precisions.int8.rules import check_layouts
from rsedge_export.precisions.int8.search import quantise
from rsedge_runtime.backends.tensorrt.building import BuildOptions, _Job
from tests.networks import graph_of
from tests.rtx import import_rtx
from tests.standins import load


class LinearGate(nn.Module):
    """As the paper's authors wrote it."""

    def __init__(self, channels):
        super().__init__()
        self.pool = nn.AdaptiveAvgPool2d(1)
        self.gate = nn.Sequential(nn.Linear(channels, 4), nn.SiLU(), nn.Linear(4, channels))

    def forward(self, x):
        return self.gate(self.pool(x).flatten(1)).sigmoid()[:, :, None, None] * x


class Gated(nn.Module):
    """A gate in each usual place: after an activation, before a residual sum and after one."""

    def __init__(self):
        super().__init__()
        self.stem = nn.Conv2d(3, 32, 3, 2, 1)
        self.convolutions = nn.ModuleList(nn.Conv2d(32, 32, 3, padding=1) for _ in range(4))
        self.projection = nn.Conv2d(32, 32, 1)
        self.gates = nn.ModuleList([LinearGate(32), *(SqueezeExcitation(32) for _ in range(3))])
        self.last = nn.Conv2d(32, 32, 1)
        self.head = nn.Conv2d(32, 16, 1)
        self.classifier = nn.Linear(16, 6)
        for gate in self.gates[1:]:
            nn.init.normal_(gate.expand.weight)

    def forward(self, x):
        first, second, third, fourth = self.convolutions
        x = self.gates[0](nn.functional.silu(self.stem(x)))
        x = first(x).relu()
        x = (x + self.gates[1](second(x))).relu()
        x = (self.projection(x) + self.gates[2](third(x))).relu()
        x = self.gates[3](x + fourth(x))
        pooled = self.last(x).mean((2, 3), keepdim=True)
        return self.classifier(self.head(pooled).relu().flatten(1))


def gives_floats(view, tensor):
    """Whether anything reads it unquantised, after what TensorRT fuses into its convolution."""

    def is_quantised(name):
        return name not in view.producer or view.producer[name].op_type == "DequantizeLinear"

    for reader in view.consumers[tensor]:
        others = [name for name in reader.input if name != tensor]
        is_swish = reader.op_type == "Mul" and any(
            list(view.producer[name].input) == [tensor] for name in others if name in view.producer
        )
        is_sum = reader.op_type == "Add" and all(map(is_quantised, others))
        if is_swish or is_sum or reader.op_type in ("Relu", "Clip"):
            if gives_floats(view, reader.output[0]):
                return True
        elif reader.op_type not in ("QuantizeLinear", "Shape", "Sigmoid"):
            return True
    return False


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.usefixtures("quick_tracing")
def test_the_maps_stay_in_int8_through_each_block_and_its_gate_in_float(scenes):
    torch.manual_seed(0)
    model = graph_of(Gated())
    pixels = load(scenes)[0][::8]
    sample = Sample("train", pixels)
    graphs = quantise(model, sample, sample, observe(model, pixels), "percentile", 100)
    check_layouts(graphs, pixels)
    view = GraphView(graphs["tensorrt"].model)
    weighted = [node for node in view.nodes if node.op_type in ("Conv", "Gemm")]
    in_int8 = [node for node in weighted if node.input[1] in view.producer]
    floats = [node.name for node in in_int8 if gives_floats(view, node.output[0])]
    assert floats == ["/network/last/Conv", "/network/head/Conv"]
    assert len(in_int8) == 8
    expected = run(model, pixels)
    for target in ("tensorrt", "tensorrt11"):
        error = run(graphs[target].model, pixels) - expected
        assert np.abs(error).max() < 0.05 * expected.std()
        job = _Job(import_rtx(), target, graphs[target].model.SerializeToString())
        job.configure("int8", (), BuildOptions(1))
        assert len(job.build(b"")[0]) > 1000
