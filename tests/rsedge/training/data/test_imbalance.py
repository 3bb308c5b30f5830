import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from rsedge import train
from rsedge.training.config import Settings
from rsedge.training.data.imbalance import Imbalance
from rsedge_runtime.datasets import Scene
from tests.rsedge.training.test_run import QUICK


def test_balanced_data_is_left_as_it_is(caplog):
    scenes = tuple(Scene(Path("x"), name) for name in "a" * 29 + "b" * 10)
    (found := Imbalance.of(scenes, Settings())).announce()
    assert (found.is_mended, found.epoch(scenes).tolist()) == (False, list(range(39)))
    assert not caplog.text


def test_no_imbalance_gives_every_image_to_the_rare_class():
    logits = np.array([[3, 0]] * 9 + [[0, 3]], np.float32)
    shifts = [Imbalance({"a": x, "b": 900}, False, True).shifts(logits) for x in (3600, 900_000)]
    assert np.diff(shifts).ravel() == pytest.approx([np.log(4) + 0.05, 0.55 * 3])


def test_the_shift_gives_a_rare_class_the_recall_of_a_balanced_one():
    """On the exact logits of two normal classes, at odds of 20 to 1."""
    random = np.random.default_rng(0)

    def logits(mean):
        rare_odds = 2 * random.normal(mean, 1, 20_000) - np.log(20)
        return np.stack([np.zeros_like(rare_odds), rare_odds], axis=1).astype(np.float32)

    common, rare = logits(-1), logits(1)
    shifts = Imbalance({"common": 2000, "rare": 100}, False, True).shifts(common)
    assert rare.argmax(axis=1).mean() == pytest.approx(0.31, abs=0.01)
    # Both would be 0.84 at even odds. The shift stops at 55% of the margin, a little short of it.
    assert (rare + shifts).argmax(axis=1).mean() == pytest.approx(0.81, abs=0.01)
    assert (common + shifts).argmax(axis=1).mean() == pytest.approx(0.13, abs=0.01)


@pytest.mark.slow
def test_a_rare_class_is_named_and_found_unless_that_is_turned_off(tmp_path, caplog):
    """The classes overlap, so it is the prior that decides much."""
    random, data = np.random.default_rng(0), tmp_path / "data"
    for part, counts in {"train": (240, 12), "test": (200, 200)}.items():
        for name, level, count in zip(("common", "rare"), (100, 150), counts, strict=True):
            (folder := data / part / name).mkdir(parents=True)
            for index, grey in enumerate(random.normal(level, 30, count)):
                pixels = random.normal(grey, 3, (32, 32, 3)).clip(0, 255)
                Image.fromarray(pixels.astype(np.uint8)).save(folder / f"{index}.png")
    mended = train(data, tmp_path / "run", **QUICK | {"epochs": 4})
    assert "Rare classes: rare (" in caplog.text
    shutil.rmtree(tmp_path / "run")
    plain = train(data, tmp_path / "run", balance=False, **QUICK | {"epochs": 4})
    assert "may hide a poor recall" in caplog.text
    assert plain.per_class["rare"].recall < 0.4
    assert mended.per_class["rare"].recall > 0.65
    assert mended.macro_f1 > plain.macro_f1 + 0.1
