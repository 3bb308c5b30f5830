import torch

from rsedge import create_model
from rsedge.training.loop.layers.stochastic_depth import stochastic_depth


def test_images_skip_a_block_in_training_alone():
    network = create_model("bimobilenet_k1_050", 2)
    block = network.trunk.blocks[5][-1]  # the 16th of 17
    x = torch.randn(400, 80, 2, 2)

    def skipped():
        return float((block(x) == x).flatten(1).all(1).float().mean())

    torch.manual_seed(0)
    with stochastic_depth(network, 0.5):
        assert 0.4 < skipped() < 0.55
        network.eval()
        assert skipped() == 0
    network.train()
    assert skipped() == 0
