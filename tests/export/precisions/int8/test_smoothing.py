import numpy as np
import torch
from torch import nn

from rsedge_export.checks.samples import Sample
from rsedge_export.graph.running import observe, run
from rsedge_export.precisions.int8 import search
from tests.export.imported import Function
from tests.networks import graph_of
from tests.standins import load


def test_a_transformers_outliers_survive_int8(scenes, quick_tracing, monkeypatch):
    torch.manual_seed(0)
    tokens = Function(lambda x: x.flatten(2).transpose(1, 2))
    norm, inner, last = nn.LayerNorm(32), nn.Linear(32, 32), nn.Linear(32, 6)
    with torch.no_grad():  # one channel of the layer's input is huge, and one of its output
        norm.weight[0] *= 300
        inner.weight[:, 0] /= 300
        inner.bias[1], inner.weight[1], last.weight[:, 1] = 0, 1000 * inner.weight[1], 0
    layers = nn.Conv2d(3, 32, 8, 8), tokens, norm, inner, Function(lambda x: x[:, 0]), last
    model, pixels = graph_of(nn.Sequential(*layers)), load(scenes)[0]
    sample, expected = Sample("calibration", pixels), run(model, pixels)

    def errors():
        graphs = search.quantise(model, sample, sample, observe(model, pixels), "minmax", 100)
        return [np.std(run(x.model, pixels) - expected) / expected.std() for x in graphs.values()]

    assert max(errors()) < 0.1
    monkeypatch.setattr(search, "smooth", lambda model, extents: (model, extents))
    assert min(errors()) > 0.3
