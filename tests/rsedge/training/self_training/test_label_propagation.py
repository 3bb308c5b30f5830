import numpy as np
import pytest

from rsedge.training.self_training.label_propagation import Opinion, pseudo_labels

LABELS = np.repeat(np.arange(4), 5)


def view(truth, seed, merged=()):
    """Clusters, of which a model may be unable to tell two apart."""
    random = np.random.default_rng(seed)
    centres = random.normal(size=(truth.max() + 1, 64))
    centres[list(merged)] = centres[list(merged[:1])]
    return Opinion(np.float32(centres[truth] + random.normal(size=(len(truth), 64))))


def test_two_models_mend_each_others_mistakes():
    truth = np.concatenate([LABELS, np.arange(600) % 4])
    student, teacher = view(truth, 0, merged=(0, 1)), view(truth, 1, merged=(2, 3))
    alone, other, together = (
        np.mean(pseudo_labels(opinions, LABELS).classes == truth[20:])
        for opinions in ([student], [teacher], [student, teacher])
    )
    assert max(alone, other) < 0.85 < 0.95 < together


def test_a_third_of_foreign_scenes_is_set_aside_and_spoils_no_label():
    truth = np.concatenate([LABELS, np.arange(600) % 6])
    found, is_known = pseudo_labels([view(truth, 0)], LABELS), truth[20:] < 4
    assert found.is_foreign[~is_known].mean() > 0.9
    assert found.is_foreign[is_known].mean() < 0.02
    assert (found.classes == truth[20:])[is_known].all()


def test_the_labels_are_the_same_in_blocks_of_any_size(monkeypatch):
    opinions = [view(np.concatenate([LABELS, np.arange(60) % 6]), 0)]
    whole = pseudo_labels(opinions, LABELS)
    monkeypatch.setattr("rsedge.training.self_training.label_propagation._ROWS", 7)
    parts = pseudo_labels(opinions, LABELS)
    assert parts.confidence == pytest.approx(whole.confidence, abs=1e-4)
    assert np.array_equal(parts.is_foreign, whole.is_foreign)


def test_images_that_all_look_alike_get_no_confidence():
    found = pseudo_labels([Opinion(np.ones((3, 8), np.float32))], np.array([0, 1]))
    assert found.confidence == pytest.approx([0.5], abs=0.01)
