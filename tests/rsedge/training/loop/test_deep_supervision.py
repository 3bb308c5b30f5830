import json
from dataclasses import replace

import pytest
import torch
from PIL import Image

from rsedge import create_model, load_checkpoint, train
from rsedge.models import REGISTRY, model_spec
from rsedge.training.config import Settings
from rsedge.training.loop.deep_supervision import AuxiliaryClassifiers
from rsedge.training.loop.distributed import ProcessGroup
from rsedge.training.loop.hardware import detect_hardware
from rsedge.training.loop.trainer import Trainer
from rsedge.training.planning import make_plan
from rsedge_runtime.datasets import read_dataset

MODEL = "bimobilenet_k1_050"
INNER = model_spec(MODEL).inner_layers


@pytest.fixture(scope="module")
def few(images, tmp_path_factory):
    """The data and the options of a short run that has auxiliary classifiers."""
    folder = tmp_path_factory.mktemp("few")
    for index, path in enumerate(images[:8]):
        (folder / "data" / "ab"[index % 2]).mkdir(parents=True, exist_ok=True)
        Image.open(path).save(folder / "data" / "ab"[index % 2] / f"{index}.png")
    torch.manual_seed(0)
    torch.save(create_model(MODEL, 2).state_dict(), weights := folder / "weights.pth")
    return folder / "data", {"model": MODEL, "weights": weights, "epochs": 2, "image_size": 128}


def stored(run):
    return load_checkpoint(run / "model.safetensors").network.state_dict()


def weights_of(few, run, **more):
    train(few[0], run, **few[1], **more)
    return stored(run)


def stop_after_an_epoch(few, run, **more):
    def save_and_stop(self, state, save=Trainer._save):
        save(self, state)
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Trainer, "_save", save_and_stop)
        with pytest.raises(KeyboardInterrupt):
            weights_of(few, run, **more)


def are_equal(ours, theirs):
    return ours.keys() == theirs.keys() and all(torch.equal(ours[key], theirs[key]) for key in ours)


def test_each_classifier_teaches_the_layers_up_to_its_own(few):
    network = create_model(MODEL, 2)
    description = make_plan(read_dataset(few[0]), Settings(model=MODEL)).description
    auxiliary = AuxiliaryClassifiers(network, INNER, description)
    with auxiliary.watching() as maps:
        network.train()(torch.randn(2, 3, 64, 64))
    for group, logits in enumerate(auxiliary(maps), 2):
        logits.square().sum().backward(retain_graph=True)
        taught = [next(each.parameters()).grad is not None for each in network.trunk.blocks]
        assert (logits.shape, taught) == ((2, 2), [n <= group for n in range(7)])
    assert group == 5


@pytest.mark.slow
def test_a_resumed_run_ends_as_an_unbroken_one(few, tmp_path):
    stop_after_an_epoch(few, tmp_path / "run")
    resumed = weights_of(few, tmp_path / "run", resume=True)
    assert are_equal(resumed, weights_of(few, tmp_path / "unbroken"))


@pytest.mark.slow
def test_they_change_the_weights_alone_and_no_seed_of_a_run_of_the_first_release(few, tmp_path):
    then = {"repeats": 2, "val_ratio": 0}
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(REGISTRY, MODEL, replace(REGISTRY[MODEL], inner_layers=()))
        patch.setattr("rsedge.training.planning.for_the_field", lambda recipe, _: recipe)
        plain = weights_of(few, tmp_path / "plain", **then)
        stop_after_an_epoch(few, tmp_path / "run", **then)
    plan = json.loads((path := tmp_path / "run.unfinished/plan.json").read_text())
    as_then = {"format_version": 1, "settings": plan["settings"], "scenes": plan["scenes"]}
    path.write_text(json.dumps(as_then))
    assert are_equal(weights_of(few, tmp_path / "run", resume=True), plain)
    assert are_equal(*(stored(tmp_path / run / "repeats/seed-1") for run in ("run", "plain")))
    supervised = weights_of(few, tmp_path / "supervised", val_ratio=0)
    assert supervised.keys() == plain.keys()
    assert not are_equal(supervised, plain)


def test_a_mixed_image_has_the_labels_of_its_parts_in_the_same_shares(few):
    plan = make_plan(read_dataset(few[0]), Settings(model=MODEL, image_size=128, weights="w"))
    trainer = Trainer(create_model(MODEL, 2), plan, None, detect_hardware(), ProcessGroup())
    classes = torch.arange(64) % 2
    torch.manual_seed(0)
    images, labels = trainer._mixed(200 * classes.byte().view(-1, 1, 1, 1), classes)
    assert torch.allclose(images.flatten(), 200 * labels[:, 1])
    assert len(labels[:, 1].unique()) > 10
    assert torch.equal(labels.argmax(1), classes)
