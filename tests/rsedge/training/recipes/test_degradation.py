import pytest
import torch

from rsedge.training.recipes.degradation import Degradation


def checkerboard(size):
    squares = (torch.arange(size)[:, None] // 2 + torch.arange(size) // 2) % 2
    return (100 + 50 * squares).byte().expand(3, -1, -1)


@pytest.mark.parametrize(("whole", "crop"), [(32, 32), (224, 160), (75, 75)])
def test_a_degraded_picture_keeps_its_form_and_follows_the_seed(whole, crop):
    def draw():
        torch.manual_seed(0)
        return torch.stack([Degradation(whole)(checkerboard(crop)) for _ in range(40)])

    images = draw()
    assert images.shape == (40, 3, crop, crop)
    assert images.dtype == torch.uint8
    assert torch.equal(images, draw())


def test_some_pictures_lose_their_detail_or_their_colour_and_none_is_wiped_out():
    torch.manual_seed(0)
    images = torch.stack([Degradation(224)(checkerboard(64)) for _ in range(100)]).float()
    colours = images.mean((2, 3))
    assert (images.std((2, 3)).mean(1) < 5).sum() >= 10  # of 25
    assert (colours.amax(1) - colours.amin(1) > 10).sum() >= 20
    assert colours.min() > 20
    assert colours.max() < 250
