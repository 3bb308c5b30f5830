import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from rsedge import train
from rsedge.training.data.imbalance import Imbalance
from rsedge.training.settings import Settings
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


@pytest.mark.slow
def test_a_rare_class_is_named_and_found_unless_that_is_turned_off(tmp_path, caplog):
    """The classes overlap, so it is the prior that decides much."""
    random, data = np.random.default_rng(0), tmp_path / "data"
    for part, counts in {"train": (160, 8), "test": (50, 50)}.items():
        for name, level, count in zip(("common", "rare"), (100, 150), counts, strict=True):
            (folder := data / part / name).mkdir(parents=True)
            for index, grey in enumerate(random.normal(level, 25, count).astype(int).tolist()):
                Image.new("RGB", (8, 8), (grey,) * 3).save(folder / f"{index}.png")
    mended = train(data, tmp_path / "run", **QUICK | {"epochs": 4})
    assert "Rare classes: rare (" in caplog.text
    shutil.rmtree(tmp_path / "run")
    plain = train(data, tmp_path / "run", balance=False, **QUICK | {"epochs": 4})
    assert "may hide a poor recall" in caplog.text
    assert mended.per_class["rare"].recall > plain.per_class["rare"].recall + 0.15
    assert mended.macro_f1 > plain.macro_f1
