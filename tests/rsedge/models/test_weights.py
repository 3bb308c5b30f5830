import os
import socket

import huggingface_hub
import pytest
import safetensors.torch
import timm
import torch

from rsedge.models import model_spec, weights
from rsedge_runtime import RsedgeError
from tests.standins import python

SPEC = model_spec("bimobilenet_k1_050")


@pytest.fixture(scope="module")
def imagenet():
    return timm.create_model("mobilenetv2_050").state_dict()


@pytest.mark.parametrize("suffix", [".safetensors", ".pth"])
def test_a_timm_state_dict_fills_the_whole_trunk(imagenet, tmp_path, suffix):
    path = tmp_path / f"weights{suffix}"
    if suffix == ".pth":
        torch.save({"state_dict": {f"module.{k}": v for k, v in imagenet.items()}}, path)
    else:
        safetensors.torch.save_file(imagenet, path)
    network = SPEC.create(3)
    weights.apply(network, SPEC, weights.read_file(path), "file")
    assert all(torch.equal(v, imagenet[k]) for k, v in network.trunk.state_dict().items())


def test_a_checkpoint_gives_all_but_its_classifier():
    before, after = SPEC.create(3), SPEC.create(3)
    weights.apply(after, SPEC, before.state_dict(), "file")
    assert torch.equal(after.bilinear.first.weight, before.bilinear.first.weight)
    assert not torch.equal(after.classifier.weight, before.classifier.weight)


@pytest.mark.parametrize("name", ["bimobilenet_k1_100", "resnet18"])
def test_weights_of_another_network_are_refused(imagenet, name):
    spec = model_spec(name)
    with pytest.raises(RsedgeError, match=f"doesn't fit {name}"):
        weights.apply(spec.create(3), spec, imagenet, "file")


def test_pickled_code_does_not_run(tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"weight": MakesAFolder()}, tmp_path / "weights.pth")
    with pytest.raises(RsedgeError, match="not a plain state dict"):
        weights.read_file(tmp_path / "weights.pth")
    assert not (tmp_path / "ran").exists()


def test_cached_weights_need_no_hub(imagenet, tmp_path, monkeypatch):
    safetensors.torch.save_file(imagenet, path := str(tmp_path / "model.safetensors"))
    monkeypatch.setattr(huggingface_hub, "try_to_load_from_cache", lambda *_: path)
    assert torch.equal(weights.download(SPEC, {})["conv_stem.weight"], imagenet["conv_stem.weight"])


def test_a_width_without_imagenet_weights_names_the_alternatives():
    with pytest.raises(RsedgeError, match=r'no ImageNet weights.*`weights="none"`'):
        weights.download(model_spec("bimobilenet_k3_075"), {})


@pytest.mark.slow
def test_a_hub_that_never_answers_is_given_up(tmp_path):
    code = """
import json
from rsedge.models import model_spec, weights
weights._HUB_PATIENCE_SECONDS = 0.5
try:
    weights.download(model_spec("resnet18"), {})
except Exception as error:
    print(json.dumps(str(error)))
"""
    with socket.create_server(("127.0.0.1", 0)) as silent:
        hub = {
            "HF_ENDPOINT": f"http://127.0.0.1:{silent.getsockname()[1]}",
            "HF_HUB_CACHE": str(tmp_path),
            "HF_HUB_OFFLINE": "0",
            "HF_HUB_DISABLE_TELEMETRY": "1",
            "NO_PROXY": "127.0.0.1",
        }
        message = python(code, env=os.environ | hub, timeout=300)
    assert "can't be fetched from the Hugging Face hub" in message
    assert "`weights=FILE`" in message


def test_starting_weights_are_found_beside_harmless_extras(imagenet, tmp_path):
    stored = {f"_orig_mod.module.{key}": tensor for key, tensor in imagenet.items()}
    torch.save(
        {"model_state_dict": stored, "model": "a name", "data": tmp_path}, tmp_path / "w.pth"
    )
    torch.testing.assert_close(weights.read_file(tmp_path / "w.pth"), dict(imagenet))


def test_a_truncated_download_is_named_and_not_blamed_on_the_hub(imagenet, tmp_path, monkeypatch):
    (path := tmp_path / "model.safetensors").write_bytes(safetensors.torch.save(imagenet)[:9999])
    monkeypatch.setattr(huggingface_hub, "try_to_load_from_cache", lambda *_: str(path))
    with pytest.raises(RsedgeError, match=f"{path} can't be read.*Delete that file"):
        weights.download(SPEC, {})
