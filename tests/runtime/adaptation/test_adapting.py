import json
import shutil

import numpy as np
import pytest
from PIL import Image

from rsedge_runtime import BundleError, Classifier, RsedgeError, adapt, patch
from rsedge_runtime.adaptation.adapting import Change, _require_no_worse
from rsedge_runtime.adaptation.fitting import Examples, fit_head
from rsedge_runtime.adaptation.labels import folder_names
from rsedge_runtime.adaptation.regression import Layer, Ridge
from rsedge_runtime.bundle import Bundle
from rsedge_runtime.bundle.memory import FeatureScaler, Memory
from tests.runtime.adaptation.sensors import NEW_CLASS, quarry, write_labelled
from tests.standins import CLASSES, ROOT, python


def evaluated(bundle, data, **options):
    with Classifier(bundle, **options) as classifier:
        return classifier.evaluate(data)


def mended(bundle, labels, folder):
    report = adapt(bundle, labels, folder.with_suffix(".patch"))
    patch(bundle, folder.with_suffix(".patch"), folder)
    return report


@pytest.mark.parametrize("precision", ["fp32", "fp16", "int8"])
def test_one_patch_mends_every_graph_and_holds_the_old_scenes(trusted, unseen, update, precision):
    result = evaluated(update.patched, update.test, precision=precision)
    assert update.report.new_scenes.before < 0.5
    assert result.accuracy > 0.8
    assert result.per_class_accuracy[NEW_CLASS] >= 0.9
    assert 0.6 < update.report.new_scenes.after <= result.accuracy + 0.05
    old = [evaluated(x, unseen / "test", precision=precision) for x in (trusted, update.patched)]
    assert old[1].accuracy >= old[0].accuracy - 0.01


def test_confidence_and_unknown_are_set_for_the_new_scenes(trusted, unseen, update):
    with Classifier(trusted) as before, Classifier(update.patched) as after:
        files = sorted(update.test.glob("*/*"))
        assert np.mean([x.unknown for x in before.predict_many(files)]) > 0.5
        result = after.evaluate(update.test)
        assert result.unknown < 0.15
        assert result.calibration_error < 0.12
        assert after.evaluate(unseen / "test").unknown < 0.1
        static = np.random.default_rng(0).integers(0, 2, (32, 32, 3), np.uint8) * 255
        assert after.predict(static).unknown


def test_labels_of_the_old_sensor_leave_hazy_scenes_unknown(trusted, unseen, tmp_path):
    files = sorted(unseen.glob("test/*/*"))
    (tmp_path / "labels.csv").write_text(
        "path,label\n" + "".join(f"{x},{x.parent.name}\n" for x in files[::10])
    )
    mended(trusted, tmp_path / "labels.csv", tmp_path / "new")
    hazy = [(0.8 * np.asarray(Image.open(x)) + 40).astype(np.uint8) for x in files[3::5]]
    before, after = (
        np.mean([x.unknown for x in Classifier(bundle).predict_many(hazy)])
        for bundle in (trusted, tmp_path / "new")
    )
    assert after > before / 2 > 0.1


def test_keep_goes_by_the_new_labels(update):
    with pytest.raises(RsedgeError, match="run `adapt` with more"):
        Classifier(update.patched, keep=[NEW_CLASS])
    wanted = [NEW_CLASS, "river"]
    keeping = evaluated(update.patched, update.test, keep=wanted, max_miss=0.2).keep
    assert keeping.miss_rate <= 0.2
    assert keeping.saved > 0.5


def test_few_labels_withdraw_unknown(trusted, update, tmp_path):
    shutil.copytree(update.labels / NEW_CLASS, tmp_path / "labels" / NEW_CLASS)
    report = mended(trusted, tmp_path / "labels", tmp_path / "new")
    assert (report.calibrated, report.tells_unknown) == (False, False)
    assert "No label is of desert, farmland" in report.notes[-1]
    result = Classifier(tmp_path / "new").predict(next(update.test.glob(f"{NEW_CLASS}/*")))
    assert (result.label, result.unknown, result.ood_score) == (NEW_CLASS, None, None)
    with pytest.raises(RsedgeError, match="fewer than 10 labels"):
        Classifier(tmp_path / "new", unknown_rate=0.1)


def test_a_second_patch_holds_the_class_that_the_first_added(unseen, update, tmp_path):
    labels = write_labelled(unseen / "test", tmp_path / "labels", range(30, 35), False)
    (labels / "salt").mkdir()
    for number in range(10):
        Image.fromarray(255 - quarry(number)).save(labels / f"salt/{number}.png")
    mended(update.patched, labels, tmp_path / "again")
    result = evaluated(tmp_path / "again", update.test)
    assert result.classes[-2:] == (NEW_CLASS, "salt")
    assert result.per_class_accuracy[NEW_CLASS] >= 0.9
    assert result.accuracy > 0.8


def test_a_second_patch_is_not_scored_on_the_firsts_labels(unseen, update, tmp_path):
    labels = shutil.copytree(update.labels, tmp_path / "labels")
    with pytest.raises(RsedgeError, match="fitted to all these scenes"):
        adapt(update.patched, labels, tmp_path / "p")
    more = write_labelled(unseen / "test", tmp_path / "more", range(30, 34))
    shutil.copytree(more, labels, dirs_exist_ok=True)
    change = adapt(update.patched, labels, tmp_path / "p").new_scenes
    assert change.images == 28
    assert change.before == evaluated(update.patched, more).accuracy


@pytest.mark.parametrize("is_old_sensor", [True, False])
def test_labels_given_at_random_are_refused(trusted, unseen, update, tmp_path, is_old_sensor):
    files = sorted((unseen / "test" if is_old_sensor else update.test).glob("*/*"))
    random = np.random.default_rng(0)
    rows = [f"{files[x]},{random.choice(CLASSES)}\n" for x in random.permutation(len(files))[:40]]
    (tmp_path / "labels.csv").write_text("path,label\n" + "".join(rows))
    with pytest.raises(RsedgeError, match="so no patch is written"):
        adapt(trusted, tmp_path / "labels.csv", tmp_path / "p")
    assert [x.name for x in tmp_path.iterdir()] == ["labels.csv"]


def test_labels_that_contradict_the_old_classes_are_refused(trusted, unseen, tmp_path):
    for name, other in (("forest", "desert"), ("desert", "forest")):
        shutil.copytree(unseen / "test" / name, tmp_path / "labels" / other)
    with pytest.raises(RsedgeError, match=r"on the bundle's .* validation scenes"):
        adapt(trusted, tmp_path / "labels", tmp_path / "p")


def test_a_loss_on_few_validation_scenes_must_be_more_than_chance():
    gain = Change(70, 0.4, 0.7)
    _require_no_worse(gain, Change(42, 41 / 42, 37 / 42))
    for old in (Change(42, 41 / 42, 35 / 42), Change(420, 41 / 42, 37 / 42)):
        with pytest.raises(RsedgeError, match="validation scenes"):
            _require_no_worse(gain, old)


def test_copies_of_a_scene_count_once(trusted, update, tmp_path):
    labels = shutil.copytree(update.labels, tmp_path / "labels")
    for file in list(labels.glob("*/*.png")):
        Image.open(file).save(file.with_name(f"copy of {file.stem}.jpg"), quality=98, subsampling=0)
    report = adapt(trusted, labels, tmp_path / "p")
    assert report.new_scenes.images == pytest.approx(update.report.new_scenes.images, abs=2)


def test_a_misspelt_label_is_no_new_class(trusted, update, tmp_path, caplog):
    labels = shutil.copytree(update.labels, tmp_path / "labels")
    (labels / "forrest").mkdir()
    shutil.move(next(labels.glob("forest/*")), labels / "forrest")
    assert adapt(trusted, labels, tmp_path / "p").added_classes == (NEW_CLASS,)
    assert "'forrest', which has one scene" in caplog.text
    (labels / "river").rename(labels / "River")
    assert adapt(trusted, labels, tmp_path / "q").per_class["river"].images == 5
    (labels / "forrest").rename(labels / NEW_CLASS.title())
    with pytest.raises(RsedgeError, match="new class beside 'Quarry'"):
        adapt(trusted, labels, tmp_path / "r")


def test_a_scene_that_was_copied_to_its_class_and_not_moved_is_refused(trusted, update, tmp_path):
    labels = shutil.copytree(update.labels, tmp_path / "labels")
    shutil.copy(labels / "forest/forest_002.png", labels / "river/mended.png")
    with pytest.raises(RsedgeError, match=r"two labels.*\n.*forest_002.png and .*mended.png$"):
        adapt(trusted, labels, tmp_path / "p")


def test_bundles_that_cannot_be_adapted_say_why(store, update, own_bundle, tmp_path):
    (own_bundle / "memory.npz").unlink()
    assert Classifier(own_bundle, embeddings=True).predict(np.zeros((32, 32, 3), np.uint8)).label
    for bundle, message in [
        (store["tagged"], "is multi-label"),
        (ROOT / "tests/stored/01a4b77/bundle", "earlier release"),
        (own_bundle, "remembers no training scenes"),
    ]:
        with pytest.raises(BundleError, match=message):
            adapt(bundle, update.labels, tmp_path / "p")


@pytest.mark.parametrize("name", ["exits", "cascade"])
def test_a_patched_bundle_with_exits_runs_at_full_depth(store, update, tmp_path, name):
    assert "full depth" in mended(store[name], update.labels, tmp_path / "new").notes[-1]
    result = evaluated(tmp_path / "new", update.test)
    assert result.accuracy > 0.75
    assert result.exits.mean_cost == 1
    with pytest.raises(RsedgeError, match="runs at full depth"):
        Classifier(tmp_path / "new", budget="auto")


def test_it_needs_no_training_library_and_keeps_no_picture(trusted, update, tmp_path):
    code = """
import json, sys
from rsedge.cli import main
main(["adapt", *sys.argv[1:], "--json"], standalone_mode=False)
assert not {"torch", "onnx", "scipy", "sklearn"} & set(sys.modules)
"""
    report = python(code, trusted, update.labels, "-o", tmp_path / "p")
    assert report["bytes"] == (tmp_path / "p").stat().st_size < 64_000
    assert report["added_classes"] == [NEW_CLASS]
    features = Bundle.open(trusted).manifest.features
    for file in (trusted / features.memory.file, update.patched / "head.npz"):
        with np.load(file) as arrays:
            assert max(x.ndim for x in arrays.values()) == 2
            assert max(x.shape[-1] for x in arrays.values() if x.ndim == 2) == sum(features.blocks)
    assert "patch" in json.loads((update.patched / "manifest.json").read_text())["requires"]


def test_the_answer_for_a_scene_that_is_left_out_is_that_of_a_fit_without_it():
    random = np.random.default_rng(0)
    old = random.normal(size=(7, 5))
    views = random.normal(size=(4, 3, 5))
    old_targets = random.normal(size=(7, 2))
    targets = random.normal(size=(4, 2))
    prior = Layer(random.normal(size=(2, 5)), np.ones(2))
    whole = Ridge(old, views, np.array([0, 0, 1, 1])).solve(
        old_targets, np.ones(7), targets, 0.1, prior
    )
    without = Ridge(old, views[2:], np.arange(2)).solve(
        old_targets, np.ones(7), targets[2:], 0.1, prior
    )
    assert whole.left_out[:2] == pytest.approx(views[:2, 0] @ without.weights.T + without.biases)


def test_every_class_has_a_folder_of_its_own_inside_the_review():
    classes = ["a/b", "a%2Fb", "..", "Water", "water", "train", "unknown-1", "CON", "forêt"]
    names = folder_names(classes)
    assert len({name.casefold() for name in names}) == len(classes)
    assert not any("/" in name or name.startswith(".") for name in names)
    assert set(names) & set(classes) == {"Water", "forêt", "a%2Fb"}  # the last stands for a/b


def test_the_default_models_memory_and_head_are_small():
    """With its widths, and with normal features, which compress least."""
    random = np.random.default_rng(0)
    features = random.normal(size=(420, 1408))
    scaler = FeatureScaler.fit(features, (1024, 320, 64))
    logits = random.normal(size=(420, 21))
    held_out = np.arange(42) % 21
    memory = Memory(
        scaler=scaler, features=scaler(features), logits=logits, held_out_labels=held_out
    )
    views = scaler(random.normal(size=(105, 1, 1408)))
    checksums = random.integers(2**32, size=105, dtype=np.uint32)
    examples = Examples(
        features=views,
        logits=logits[:105],
        ood_scores=logits[:105, :1],
        labels=np.arange(105) % 21,
        checksums=checksums,
    )
    head = fit_head(memory, examples, classes=21, temperature=1, most_ood_score=2).head.pack()
    assert len(head) < 50_000
    assert len(memory.pack()) + len(head) < 400_000
