import pytest

from rsedge_export.description.data import described, trained_part
from rsedge_runtime import RsedgeError
from rsedge_runtime.datasets import Dataset, read_dataset


def test_columns_go_to_the_table_or_without_one_to_the_folders(scenes, tmp_path):
    (table := tmp_path / "t.csv").write_text("a,b\n")
    (alone,) = described({"test": scenes}, None, "a,b", stack=False)
    assert alone.columns == ("a", "b")
    both = described({"calibration": scenes, "test": table}, None, "a,b", stack=False)
    assert [data.columns for data in both] == [None, ("a", "b")]
    with pytest.raises(RsedgeError, match="are for a table"):
        described({"test": None}, None, "a,b", stack=False)


def test_the_word_none_says_that_no_scene_trained_the_model():
    assert described({"trained_on": "none"}, None, None, stack=False) == [Dataset()]


def test_a_folders_name_may_say_whether_it_trained_the_model(scenes):
    dataset = read_dataset(scenes)
    assert trained_part(dataset, "data/Train") == dataset.train
    assert trained_part(dataset, "data/val.csv") == ()
    assert trained_part(dataset, "data/test") == ()
    assert trained_part(dataset, "data/scenes") is None
