import torch
from torch import nn

from rsedge.training.loop.layers.activations import lean_activations


def test_the_lean_relu6_gives_pytorchs_own_gradients():
    layer = nn.ReLU6(inplace=True)
    x = torch.arange(-2, 9, 0.5, requires_grad=True)

    def gradients():
        y = layer(x * 1)
        return y.grad_fn.name(), (y, *torch.autograd.grad(y.sin().sum(), x))

    with lean_activations(layer):
        ours, found = gradients()
    theirs, expected = gradients()
    assert ours != theirs
    torch.testing.assert_close(found, expected, atol=0, rtol=0)
