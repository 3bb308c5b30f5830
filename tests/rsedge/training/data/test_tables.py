"""Tables of labels, as training and the commands take them."""

import json

import pytest

from rsedge.training.config import Settings
from rsedge.training.data.splits import list_scenes, split
from rsedge_runtime import Classifier
from rsedge_runtime.datasets import Data


def text(folder, content, name="t.csv"):
    folder.mkdir(exist_ok=True)
    (folder / name).write_text(content, encoding="utf-8")
    return folder / name


@pytest.mark.slow
def test_every_command_that_takes_data_takes_its_options(
    rsedge, bundle, run, scenes, images, tmp_path
):
    rows = [f"{image.stem},{image.parent.name},x" for image in images]
    path = text(tmp_path, "\n".join(["scene,kind,other", *rows]))
    flags = ["--images", scenes, "--columns", "scene,kind", "--nodata", 0]
    quick = ["--model", "test_resnet", "--weights", "none", "--epochs", 1, "--image-size", 32]
    assert Classifier(bundle).evaluate(path, images=scenes, columns=("scene", "kind")).images == 48
    rsedge("train", path, "-o", tmp_path / "run", *quick, *flags)
    rsedge("features", run, path, "-o", tmp_path / "f.png", "--limit", 8, *flags)
    rsedge("export", run, "-o", tmp_path / "b", "--precision", "fp32", "--test", path, *flags)
    assert Classifier(tmp_path / "b").preprocessing.nodata == 0
    timing = ["--precision", "fp32", "--batch-size", 1, "--duration", 0.01, "--json"]
    assert (
        json.loads(rsedge("benchmark", bundle, "--data", path, *timing, *flags).stdout)["images"]
        == 48
    )


def test_a_ratio_replaces_a_tables_split_with_a_warning(images, tmp_path, caplog):
    rows = [
        f"{x},{x.parent.name},{'test' if n % 8 == 0 else 'train'}" for n, x in enumerate(images)
    ]
    path = text(tmp_path, "\n".join(["path,label,split", *rows]))

    def tested(**options):
        data, settings = Data.at(path), Settings(**options)
        return len(split(data, list_scenes(data, settings), settings, early_exits=False).test)

    assert tested() == 6
    assert tested(train_ratio=0.5) == 24
    assert "split of its own" in caplog.text
