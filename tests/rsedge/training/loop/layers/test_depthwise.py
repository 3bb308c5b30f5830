import pytest
import torch
from torch import nn

from rsedge.training.loop.layers.depthwise import fast_depthwise


@pytest.mark.parametrize(("height", "width"), [(12, 12), (7, 10), (2, 3)])
@pytest.mark.parametrize(
    ("size", "stride", "dilation"), [(3, 2, 1), (5, 2, 1), (3, 1, 4), (5, 1, 3)]
)
def test_the_gradients_are_pytorchs_own(height, width, size, stride, dilation):
    padding = dilation * (size // 2)
    layer = nn.Conv2d(4, 4, size, stride, padding, dilation, groups=4, bias=False)
    x = torch.randn(2, 4, height, width, requires_grad=True)

    def gradients():
        y = layer(x)
        return y.grad_fn.name(), (y, *torch.autograd.grad(y.sin().sum(), (x, layer.weight)))

    with fast_depthwise(layer, torch.float32):
        ours, found = gradients()
    theirs, expected = gradients()
    assert (ours, theirs) == ("_DepthwiseBackward", "ConvolutionBackward0")
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)
