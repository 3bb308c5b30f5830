import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

from rsedge_export import export
from rsedge_export.checks.generated import generated_images
from rsedge_runtime import BackendError, Bands, Classifier, Preprocessing
from rsedge_runtime.bundle import Bundle
from rsedge_runtime.datasets import Dataset, read_dataset
from tests.device.miscomputing import OF_ONE_TENSOR
from tests.networks import TinyNet
from tests.standins import PREPROCESSING, ROOT, load

OLDER = ROOT / "tests/stored/0aa6107"


def generated_share(folder):
    """Of the check images, those that follow one which was generated without any scene."""
    bundle = Bundle.open(folder)
    found = []
    stored = bundle.check_samples(bundle.manifest.graphs[0])[0]
    for images, model in zip(stored, bundle.manifest.inputs, strict=True):
        unclipped = generated_images(replace(model, mean=(0.5,) * 3, std=(0.1,) * 3), 32)
        green = np.concatenate([images, unclipped])[..., 1]
        likeness = np.corrcoef(green.reshape(len(green), -1))[: len(images), len(images) :]
        found += list(likeness.max(axis=1) > 0.4)  # scenes stay below 0.3; clipped ones reach 0.5
    return np.mean(found)


@pytest.mark.parametrize("subject", ["bundle", "exit_bundle", "cascade"])
def test_the_check_samples_are_generated(request, subject):
    assert generated_share(request.getfixturevalue(subject)) == 1


@pytest.mark.usefixtures("quick_tracing")
def test_a_cascade_takes_no_scene_from_an_older_bundle(tmp_path):
    scenes = read_dataset(OLDER / "scenes").scenes
    network = TinyNet()
    network.classifier = type(network.classifier)(32, 3)
    export(
        network,
        tmp_path / "b",
        classes=("desert", "forest", "river"),
        preprocessing=Preprocessing(128, 128),
        precisions="fp32",
        calibration=Dataset(scenes[:1], scenes[1::12]),
        first=OLDER / "bundle",
        diagnose=False,
    )
    assert generated_share(OLDER / "bundle") == 0
    assert generated_share(tmp_path / "b") == 1


def test_inspect_says_which_bundle_holds_scenes(rsedge, bundle):
    assert "holds four of the scenes" in rsedge("inspect", OLDER / "bundle").stdout
    assert "holds four" not in rsedge("inspect", bundle).stdout
    assert json.loads(rsedge("inspect", bundle, "--json").stdout)["generated_checks"]


def test_the_images_know_nothing_of_where_a_scenes_pixels_lie(scenes):
    pixels = load(scenes)[0][:8]
    shuffled = np.random.default_rng(0).permutation(pixels.reshape(-1, 3)).reshape(pixels.shape)
    ours, theirs = (generated_images(PREPROCESSING, 8, x) for x in (pixels, shuffled))
    assert np.array_equal(ours, theirs)


def test_deep_images_lie_where_the_scenes_values_do():
    model = Preprocessing(16, 16, (0, 0), (3000, 3000), bands=Bands((1, 2), 2, "uint16"))
    scenes = np.random.default_rng(0).normal((900, 4000), (50, 300), (8, 16, 16, 2))
    images = generated_images(model, 32, scenes)
    assert images.dtype == np.float32
    assert images.mean(axis=(0, 1, 2)) == pytest.approx((900, 4000), rel=0.03)
    assert images.std(axis=(0, 1, 2)) == pytest.approx((50, 300), rel=0.4)


@pytest.mark.parametrize("precision", ["fp32", "fp16", "int8"])
@pytest.mark.parametrize("fault", OF_ONE_TENSOR)
def test_they_find_an_engine_that_computes_wrongly(device, trusted, tmp_path, fault, precision):
    device.faults = {fault}
    own = shutil.copytree(trusted, tmp_path / "bundle")
    with pytest.raises(BackendError, match="than at export"):
        Classifier(own, backend="tensorrt", precision=precision)
