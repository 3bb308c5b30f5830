import numpy as np
import pytest
import torch
from onnx.reference import ReferenceEvaluator
from torch import nn

from rsedge.models.bimobilenet import BilinearPooling
from rsedge_export import ExportError
from rsedge_export.checks.verification import check_fp16
from rsedge_export.graph.running import observe, run
from rsedge_export.precisions.fp16 import fp32_nodes, to_fp16
from tests.networks import graph_of

WHITE_AND_BLACK = np.stack([np.full((32, 32, 3), value, np.uint8) for value in (255, 0)])


def in_true_fp16(model, images):
    """ONNX's reference rounds every tensor to FP16, as a GPU does and ONNX Runtime doesn't."""
    with np.errstate(all="ignore"):
        return ReferenceEvaluator(model).run(None, {"image": images})[0]


@pytest.fixture(scope="module")
def overflowing():
    """Its bilinear product passes 65,504 on extreme tiles."""
    torch.manual_seed(0)
    network = nn.Sequential(nn.Conv2d(3, 8, 8, 8), BilinearPooling(8, 16, 1), nn.Linear(16, 6))
    network[0].weight.data *= 800
    return graph_of(network)


def test_what_would_overflow_stays_in_fp32_and_the_rest_does_not(overflowing):
    exact = fp32_nodes(overflowing, observe(overflowing, WHITE_AND_BLACK))
    (expected,) = run(overflowing, WHITE_AND_BLACK)
    assert in_true_fp16(to_fp16(overflowing, exact), WHITE_AND_BLACK) == pytest.approx(
        expected, abs=0.01
    )
    kept = {node.op_type for node in overflowing.graph.node if node.name in exact}
    assert "Mul" in kept
    assert not kept & {"Conv", "Gemm"}


def test_the_check_catches_an_overflow_that_the_cpu_hides(overflowing):
    careless = to_fp16(overflowing, ())
    assert not np.isfinite(in_true_fp16(careless, WHITE_AND_BLACK)).all()
    with pytest.raises(ExportError, match="overflows at"):
        check_fp16(careless, WHITE_AND_BLACK, run(overflowing, WHITE_AND_BLACK))


class Normalising(nn.Module):
    """Divides zero by its epsilon on a black tile, and resizes by a factor."""

    def forward(self, x):
        x = nn.functional.interpolate(x.relu(), scale_factor=2.0).flatten(1)[:, :6]
        return x / (x.sum(1, keepdim=True) + 1e-8)


def test_an_epsilon_does_not_round_to_zero():
    model = graph_of(Normalising())
    converted = to_fp16(model, fp32_nodes(model, observe(model, WHITE_AND_BLACK)))
    (expected,) = run(model, WHITE_AND_BLACK)
    assert in_true_fp16(converted, WHITE_AND_BLACK) == pytest.approx(expected, abs=1e-3)
