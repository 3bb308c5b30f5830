"""A few bytes of configuration must not build a network or a picture of any size."""

import json
import zipfile

import pytest
import torch
from torch import nn

from rsedge import load_checkpoint
from rsedge.checkpoint import Description, save_checkpoint
from rsedge_export import export
from rsedge_export.sources import open_source
from rsedge_export.sources.base import ModelRequest
from rsedge_runtime import Preprocessing, RsedgeError
from tests.export.imported import COLOURS
from tests.fuzzing import accepted

pytestmark = pytest.mark.filterwarnings("ignore")
TIMM = {"architecture": "test_vit"}
VIT = {"model_type": "vit", "num_hidden_layers": 1}


def refusal(path):
    with pytest.raises(RsedgeError) as raised:
        export(path, path.with_name("b"), classes=COLOURS, precisions="fp32")
    return str(raised.value)


@pytest.fixture
def hub(tmp_path):
    (tmp_path / "hub").mkdir()
    torch.save({"weight": torch.ones(1)}, tmp_path / "hub/pytorch_model.bin")
    return tmp_path / "hub"


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (TIMM | {"model_args": {"embed_dim": 10**5}}, "network test_vit, over the limit of 128 MB"),
        (TIMM | {"model_args": {"depth": 10**9}}, "depth to 1000000000, beyond the limit of 1,000"),
        (TIMM | {"model_args": {"in_chans": 10**9}}, "limit of 16,777,216 values"),
        (TIMM | {"input_size": [3, 10**5, 10**5]}, "limit of 16,777,216 values"),
        (VIT | {"num_labels": 10**9}, "beyond the limit of 10,000"),
        (VIT | {"intermediate_size": 10**6}, "over the limit of 128 MB"),
    ],
)
def test_a_configuration_is_held_to_its_weights(hub, config, message):
    if "model_type" in config:
        pytest.importorskip("transformers")
    (hub / "config.json").write_text(json.dumps(config))
    assert message in refusal(hub)


def test_rsedges_own_checkpoint_is_held_to_its_weights(tmp_path):
    wide = Description("test_vit", {"embed_dim": 10**5}, COLOURS, Preprocessing())
    save_checkpoint(tmp_path / "model.safetensors", nn.Linear(1, 1), wide)
    with pytest.raises(RsedgeError, match="over the limit of 128 MB"):
        load_checkpoint(tmp_path / "model.safetensors")


def test_torchscript_cannot_repeat_a_value_at_will(tmp_path):
    (module := nn.Identity()).register_buffer("x", torch.ones(1).half().expand(10**9))
    torch.jit.script(module).save(tmp_path / "m.pt")
    assert "4,000 MB for its tensors, over the limit" in refusal(tmp_path / "m.pt")


def test_a_pt2_archive_cannot_claim_weights_that_it_lacks(tmp_path):
    weight = {"path_name": "weight_0", "tensor_meta": {"sizes": [{"as_int": 10**9}]}}
    with zipfile.ZipFile(tmp_path / "m.pt2", "w") as archive:
        archive.writestr("m/archive_format", "pt2")
        archive.writestr("m/data/weights/model_weights_config.json", json.dumps({"w": weight}))
    assert "4,000 MB for its tensors, over the limit" in refusal(tmp_path / "m.pt2")


def test_a_damaged_timm_configuration_is_refused_or_else_well_formed(hub):
    def parse(content):
        (hub / "config.json").write_bytes(b'{"architecture": "test_vit", ' + content + b"}")
        return open_source(ModelRequest(hub)).metadata

    content = b'"input_size": [3, 32, 32], "crop_pct": 0.875, "mean": [0.485, 0.456, 0.406]'
    found = accepted(content, parse, count=150)
    assert 20 < len(found) < 130
    assert all(min(said.size) > 0 < said.crop for said in found)
