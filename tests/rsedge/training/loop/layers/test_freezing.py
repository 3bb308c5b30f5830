import pytest
import torch
from PIL import Image

from rsedge import create_model, load_checkpoint, train
from rsedge.models import model_spec
from rsedge.training.loop.layers.freezing import frozen

MODEL = "bimobilenet_k1_050"
EARLY = model_spec(MODEL).early_layers


@pytest.fixture
def network():
    """With statistics that folding must get right."""
    torch.manual_seed(0)
    network = create_model(MODEL, 3)
    torch.optim.swa_utils.update_bn([torch.randn(8, 3, 64, 64) + 1], network)
    return network.eval()


def test_frozen_layers_give_what_they_give_in_inference(network):
    images = torch.randn(5, 3, 64, 64) + 1
    expected = network.trunk(images)
    with frozen([network.get_submodule(name) for name in EARLY]):
        assert torch.allclose(network.trunk(images), expected, atol=0.01)
    assert torch.equal(network.trunk(images), expected)


def test_training_changes_all_but_the_frozen_layers(network, few_scenes, tmp_path):
    torch.save(before := network.state_dict(), weights := tmp_path / "weights.pth")
    (pool := tmp_path / "pool").mkdir()
    for index in range(4):
        Image.effect_noise((48, 48), 40).convert("RGB").save(pool / f"{index}.png")
    options = {"epochs": 2, "image_size": 128, "train_ratio": 0.4, "unlabelled": pool}
    train(few_scenes, tmp_path / "run", model=MODEL, weights=weights, **options)
    after = load_checkpoint(tmp_path / "run/model.safetensors").network.state_dict()
    keys = {key for key in before if not key.endswith("num_batches_tracked")}
    kept = {key for key in keys if torch.equal(before[key], after[key])}
    assert kept == {key for key in keys if key.startswith(EARLY)}
