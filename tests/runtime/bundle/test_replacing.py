"""A classifier whose folder is replaced or removed while it runs."""

import pickle
import shutil

import numpy as np
import pytest

from rsedge_runtime import BundleError, Classifier
from rsedge_runtime.bundle import Bundle

BACKENDS = ["cpu", pytest.param("openvino", marks=pytest.mark.openvino)]


def probabilities(classifier, images):
    return np.stack([result.probabilities for result in classifier.predict_many(images[:4])])


def replace_folder(folder, other):
    shutil.rmtree(folder)
    shutil.copytree(other, folder)


@pytest.mark.parametrize("backend", [*BACKENDS, "tensorrt"])
@pytest.mark.parametrize("change", ["replaced", "overwritten", "removed"])
def test_it_goes_on_with_what_it_loaded_and_so_does_its_pickle(
    device, own_bundle, small_bundle, images, tmp_path, monkeypatch, backend, change
):
    monkeypatch.setenv("RSEDGE_CACHE", str(tmp_path / "cache"))
    with Classifier(own_bundle, backend=backend, precision="fp32", threads=2) as classifier:
        expected = np.stack([classifier.predict(image).probabilities for image in images[:4]])
        if change == "overwritten":
            shutil.copytree(small_bundle, own_bundle, dirs_exist_ok=True)
        elif change == "replaced":
            replace_folder(own_bundle, small_bundle)
        else:
            shutil.rmtree(own_bundle)
        left = set(own_bundle.rglob("*"))
        assert probabilities(classifier, images) == pytest.approx(expected, abs=1e-5)
        with pickle.loads(pickle.dumps(classifier)) as copy:
            assert probabilities(copy, images) == pytest.approx(expected, abs=1e-5)
    assert set(own_bundle.rglob("*")) == left


@pytest.mark.parametrize("backend", BACKENDS)
def test_so_does_the_backend_that_a_fork_opens_again(own_bundle, small_bundle, images, backend):
    classifier = Classifier(own_bundle, backend=backend, precision="fp32")
    expected = probabilities(classifier, images)
    replace_folder(own_bundle, small_bundle)
    classifier.session.abandon()
    assert probabilities(classifier, images) == pytest.approx(expected, abs=1e-5)


def test_a_graph_that_was_never_loaded_is_not_called_damaged(own_bundle, small_bundle):
    opened = Bundle.open(own_bundle)
    replace_folder(own_bundle, small_bundle)
    with pytest.raises(BundleError, match="replaced or removed since it was opened"):
        Classifier(opened)
