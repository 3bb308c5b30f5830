import pytest
import safetensors.torch
import torch

from rsedge import create_model, load_checkpoint
from rsedge.checkpoint import Description, save_checkpoint
from rsedge_runtime import Preprocessing, RsedgeError
from tests.standins import flip_a_byte

DESCRIPTION = Description("test_vit", {"img_size": 32}, ("río", "b"), Preprocessing(32, 32))


@pytest.fixture
def saved(tmp_path):
    network = create_model("test_vit", 2, img_size=32).eval()
    save_checkpoint(tmp_path / "model.safetensors", network, DESCRIPTION)
    return tmp_path / "model.safetensors", network


def test_a_checkpoint_describes_itself(saved):
    path, network = saved
    checkpoint, x = load_checkpoint(path), torch.randn(2, 3, 32, 32)
    assert vars(checkpoint) == vars(DESCRIPTION) | {"network": checkpoint.network}
    assert torch.equal(checkpoint.network(x), network(x))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (flip_a_byte, "damaged.*checksum"),
        (lambda path: path.write_bytes(path.read_bytes()[:-10]), "damaged"),
        (lambda path: path.write_bytes(b""), "damaged"),
        (lambda path: path.unlink(), "no checkpoint"),
        (lambda path: torch.save({"w": torch.ones(1)}, path), "not an rsedge checkpoint"),
        (lambda path: safetensors.torch.save_file({"w": torch.ones(1)}, path), "`weights`"),
    ],
)
def test_anything_else_is_refused(saved, damage, message):
    damage(saved[0])
    with pytest.raises(RsedgeError, match=message):
        load_checkpoint(saved[0])


def test_a_newer_format_says_to_upgrade(saved, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("rsedge.checkpoint.FORMAT_VERSION", 99)
        save_checkpoint(*saved, DESCRIPTION)
    with pytest.raises(RsedgeError, match="Upgrade rsedge"):
        load_checkpoint(saved[0])
