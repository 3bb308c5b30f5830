import json
import shutil
import statistics

import pytest
import torch

from rsedge import create_model, load_checkpoint, train
from rsedge.models import REGISTRY
from rsedge.runs import read_split
from rsedge.training.config import Settings
from rsedge.training.experiment import Experiment
from rsedge.training.metrics import Metrics
from rsedge.training.recipes.paper import paper_recipe
from rsedge_runtime import Preprocessing, RsedgeError
from rsedge_runtime.datasets import Scene

QUICK = {"model": "test_resnet", "weights": "none", "epochs": 1, "image_size": 32}


def recipe_of(name, **settings):
    return paper_recipe(Settings(**settings), REGISTRY[name], Preprocessing(56, 56), images=1000)


@pytest.mark.parametrize(
    ("name", "epochs", "batch_size", "factors"),
    [
        ("bimobilenet_k3_100", 100, 32, {9: 1, 10: 0.5, 35: 0.125}),
        ("se_mdpmnet", 100, 32, {29: 1, 30: 0.1, 60: 0.01}),
        ("semsdnet", 150, 256, {39: 1, 80: 0.01, 120: 0.001}),
        ("se_resnext50", 250, 64, {49: 1, 50: 0.1, 249: 1e-4}),
        ("efpn_resnet34", 240, 72, {79: 1, 80: 0.1}),
    ],
)
def test_each_network_has_its_papers_schedule_at_any_length(name, epochs, batch_size, factors):
    recipe, short = recipe_of(name), recipe_of(name, epochs=7)
    assert (recipe.epochs, recipe.batch_size, short.epochs) == (epochs, batch_size, 7)
    for epoch, factor in factors.items():
        progress = (epoch + 0.5) / epochs
        assert (
            recipe.learning_rate_factor(progress)
            == short.learning_rate_factor(progress)
            == pytest.approx(factor)
        )
    source = torch.zeros(3, recipe.source_size, recipe.source_size, dtype=torch.uint8)
    assert recipe.augmentation(0)(source).shape == (3, 56, 56)


def test_bimobilenets_head_learns_ten_times_as_fast():
    network = create_model("bimobilenet_k1_050", 2)
    groups = (
        recipe_of("bimobilenet_k1_050")
        .optimizer(network, REGISTRY["bimobilenet_k1_050"])
        .param_groups
    )
    assert [(g["lr"], g["weight_decay"], len(g["params"])) for g in groups[1:]] == [(0.1, 5e-4, 6)]
    assert (groups[0]["lr"], groups[0]["momentum"]) == (0.01, 0.9)


def test_a_model_with_no_paper_is_told_so(scenes, tmp_path):
    with pytest.raises(RsedgeError, match="no paper recipe"):
        train(scenes, tmp_path / "run", recipe="paper", **QUICK)


def test_early_exits_get_a_val_part_and_options_reach_the_checkpoint(rsedge, scenes, tmp_path):
    flags = "--model semsdnet --option se=false --recipe paper --epochs 1 --image-size 32"
    said = rsedge("train", scenes, "-o", tmp_path / "run", *flags.split()).stderr
    assert "Starting from random weights" in said
    split = read_split(tmp_path / "run")
    assert [len(part) for part in (split.train, split.val, split.test)] == [156, 36, 48]
    assert len(set(split.scenes)) == 240
    assert load_checkpoint(tmp_path / "run/model.safetensors").options == {"se": False}


def test_repeats_use_fresh_splits_and_go_on_after_a_kill(rsedge, few_scenes, tmp_path, monkeypatch):
    trained, real = [], Experiment.run

    def run(self, state, result):
        trained.append(result.name)
        if len(trained) == 3:
            raise KeyboardInterrupt
        real(self, state, result)

    monkeypatch.setattr(Experiment, "run", run)
    with pytest.raises(KeyboardInterrupt):
        train(few_scenes, tmp_path / "run", seed=4, repeats=3, **QUICK)
    assert "Over 3 seeds" in rsedge("train", few_scenes, "-o", tmp_path / "run", "--resume").stdout
    assert trained == ["seed-4", "seed-5", "seed-6", "seed-6"]
    runs = [tmp_path / "run", *sorted(tmp_path.glob("run/repeats/*"))]
    accuracies = [Metrics.read(folder).accuracy for folder in runs]
    assert json.loads((tmp_path / "run/metrics.json").read_text())["repeats"] == {
        "seeds": [4, 5, 6],
        "accuracies": accuracies,
        "mean": pytest.approx(statistics.mean(accuracies)),
        "std": pytest.approx(statistics.stdev(accuracies)),
    }
    assert len({read_split(folder).test for folder in runs}) == 3
    assert [entry.name for entry in tmp_path.iterdir()] == ["run"]


@pytest.mark.slow
def test_a_student_learns_from_its_teacher_what_its_labels_do_not_say(run, scenes, tmp_path):
    """The labels are dealt out in turn, so all that can be learnt comes from the teacher."""
    split, teacher = read_split(run), load_checkpoint(run / "model.safetensors")
    dealt = (Scene(scene.path, teacher.classes[i % 6]) for i, scene in enumerate(split.train))
    for part, listed in (("train", dealt), ("test", split.test)):
        for scene in listed:
            (tmp_path / "d" / part / scene.label).mkdir(parents=True, exist_ok=True)
            (tmp_path / "d" / part / scene.label / scene.path.name).symlink_to(scene.path)
    options = QUICK | {"epochs": 10, "image_size": 40}
    assert train(tmp_path / "d", tmp_path / "student", teacher=run, **options).accuracy > 0.5


def test_a_teacher_that_would_flatter_or_mislead_is_refused(run, scenes, tmp_path):
    with pytest.raises(RsedgeError, match=r"trained on \d+ of this run's test images"):
        train(scenes, tmp_path / "a", teacher=run, seed=1, **QUICK)
    with pytest.raises(RsedgeError, match="without `repeats`"):
        train(scenes, tmp_path / "a", teacher=run, repeats=2, **QUICK)
    with pytest.raises(RsedgeError, match="takes 8-bit pictures"):
        train(scenes, tmp_path / "a", teacher=run, bands=[1], **QUICK)
    data = shutil.copytree(scenes, tmp_path / "data")
    (data / "forest").rename(data / "woods")
    with pytest.raises(RsedgeError, match="doesn't know the class woods"):
        train(data, tmp_path / "a", teacher=run, **QUICK)
