import hashlib
import pickle
import shutil
from dataclasses import replace

import numpy as np
import pytest

from rsedge_runtime import BackendError, BundleError, Classifier, RsedgeError, build, patch
from rsedge_runtime.adaptation.patch_file import parse_patch, read_patch
from rsedge_runtime.bundle import MANIFEST, Bundle
from rsedge_runtime.bundle.manifest import StoredFile
from tests.fuzzing import accepted
from tests.standins import ROOT, flip_a_byte, snapshot


def probabilities(bundle, files, **options):
    with Classifier(bundle, **options) as classifier:
        return np.stack([x.probabilities for x in classifier.predict_many(files)])


@pytest.mark.parametrize("precision", ["fp32", "fp16", "int8"])
def test_the_embedding_is_the_last_layers_input(trusted, images, precision):
    """The logits are then a linear function of it."""
    with Classifier(trusted, precision=precision, embeddings=True) as classifier:
        results = list(classifier.predict_many(images[:100]))
        alone = pickle.loads(pickle.dumps(classifier)).predict(images[0])
    inputs = np.array([[*x.embedding, 1] for x in results])
    logits = np.log([x.probabilities.astype(float) for x in results])
    logits -= logits.mean(axis=1, keepdims=True)
    assert inputs.shape[1] == 33
    assert inputs @ np.linalg.lstsq(inputs, logits, rcond=None)[0] == pytest.approx(
        logits, abs=0.05
    )
    assert alone.embedding == pytest.approx(results[0].embedding, abs=1e-4)
    assert "embedding" not in alone.to_dict()
    assert Classifier(trusted, precision=precision).predict(images[0]).embedding is None


def test_only_an_image_that_reaches_the_last_exit_has_an_embedding(exit_bundle, images):
    whole = list(Classifier(exit_bundle, embeddings=True).predict_many(images))
    early = list(Classifier(exit_bundle, embeddings=True, budget=0.5).predict_many(images))
    assert {x.exit == 3 for x in early} == {True, False}
    for ours, full in zip(early, whole, strict=True):
        assert ours.embedding == (pytest.approx(full.embedding) if ours.exit == 3 else None)


def test_an_older_bundle_has_no_embeddings():
    with pytest.raises(BundleError, match="gives no embeddings"):
        Classifier(ROOT / "tests/stored/01a4b77/bundle", embeddings=True)


def test_features_that_differ_from_those_at_export_fail_the_self_check(update, tmp_path):
    folder = shutil.copytree(update.patched, tmp_path / "b")
    arrays = dict(np.load(file := folder / "checks.npz"))
    np.savez(file, **arrays | {"fp32.features": 2 * arrays["fp32.features"]})
    checks = StoredFile.of(file.name, file.read_bytes())
    (folder / MANIFEST).write_text(replace(Bundle.open(folder).manifest, checks=checks).to_json())
    with pytest.raises(BackendError, match="other features"):
        Classifier(folder, backend="cpu", precision="fp32")


@pytest.mark.parametrize("name", ["trusted", "cascade"])
def test_tensorrt_gives_the_cpus_embeddings(device, store, images, tmp_path, name):
    folder = shutil.copytree(store[name], tmp_path / "b")
    found = []
    for backend in ("tensorrt", "cpu"):
        with Classifier(folder, backend=backend, precision="fp32", embeddings=True) as classifier:
            found.append(np.stack([x.embedding for x in classifier.predict_many(images[:9])]))
    assert found[0] == pytest.approx(found[1], abs=1e-4)


def test_cuda_gives_the_cpus_patched_answers(provider, update):
    files = sorted(update.test.glob("*/*"))[::10]
    ours = probabilities(update.patched, files, backend="cuda", precision="fp32")
    theirs = probabilities(update.patched, files, backend="cpu", precision="fp32")
    assert ours == pytest.approx(theirs, abs=1e-3)


@pytest.mark.openvino
def test_openvino_gives_the_cpus_patched_answers(update):
    files = sorted(update.test.glob("*/*"))[::10]
    ours = probabilities(update.patched, files, backend="openvino", precision="fp32")
    theirs = probabilities(update.patched, files, backend="cpu", precision="fp32")
    assert ours == pytest.approx(theirs, abs=1e-3)


def test_no_engine_is_built_again(device, store, update, tmp_path):
    old = shutil.copytree(store["trusted"], tmp_path / "old")
    build(old, precisions=["fp32"])
    before = snapshot(old)
    patch(old, update.file, tmp_path / "new")
    assert [x.rebuilt for x in build(tmp_path / "new", precisions=["fp32"])] == [False]
    files = sorted(update.test.glob("*/*"))[::10]
    ours = probabilities(tmp_path / "new", files, backend="tensorrt", precision="fp32")
    theirs = probabilities(update.patched, files, backend="cpu", precision="fp32")
    assert ours == pytest.approx(theirs, abs=1e-3)
    assert snapshot(old) == before
    assert Bundle.open(tmp_path / "new").engine_key == Bundle.open(old).engine_key


def test_a_patch_that_does_not_belong_changes_nothing(rsedge, store, trusted, update, tmp_path):
    content = update.file.read_bytes()
    (tmp_path / "short").write_bytes(content[:-100])
    (tmp_path / "empty").touch()
    (tmp_path / "text").write_bytes(content.replace(b"\r\n", b"\n"))
    flip_a_byte(shutil.copy(update.file, tmp_path / "flipped"))
    right = read_patch(update.file)
    wrong = replace(right, checks={name: each + 1 for name, each in right.checks.items()})
    (tmp_path / "wrong").write_bytes(wrong.pack())
    later = replace(right, header=replace(right.header, follows="0" * 64))
    (tmp_path / "later").write_bytes(later.pack())
    new = shutil.copytree(update.patched, tmp_path / "new")
    before = snapshot(tmp_path)
    for bundle, file, message in [
        (trusted, "short", "damaged or cut short"),
        (trusted, "empty", "damaged or cut short"),
        (trusted, "flipped", "damaged or cut short"),
        (trusted, "text", "sent as text"),
        (trusted, "absent", "can't be read"),
        (trusted, "wrong", "don't give the answers"),
        (trusted, "later", "another patch applied first"),
        (store["exits"], update.file, "for another bundle"),
        (ROOT / "tests/stored/01a4b77/bundle", update.file, "for another bundle"),
        (update.patched, update.file, "has this patch already"),
        (new, update.file, "the way back"),
    ]:
        result = rsedge("patch", bundle, tmp_path / file, "-o", new, "--overwrite", status=1)
        assert message in result.output
    assert snapshot(tmp_path) == before


def test_damage_behind_a_right_checksum_is_refused_or_harmless(update):
    body = update.file.read_bytes()[:-32]
    original = read_patch(update.file)
    found = accepted(body, lambda x: parse_patch(x + hashlib.sha256(x).digest(), "p"), count=150)
    assert len(found) < 15  # its arrays have checksums of their own, so hardly any damage is taken
    assert all(np.array_equal(x.logits, original.logits) for x in found)
    newer = body.replace(b'"format_version": 1', b'"format_version": 2')
    with pytest.raises(RsedgeError, match="Upgrade rsedge"):
        parse_patch(newer + hashlib.sha256(newer).digest(), "p")
