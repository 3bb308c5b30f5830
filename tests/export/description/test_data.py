import pytest

from rsedge_export.description.data import located
from rsedge_runtime import RsedgeError
from rsedge_runtime.datasets import Dataset
from rsedge_runtime.options import DataOptions


def test_columns_go_to_the_table_or_without_one_to_the_folders(scenes, tmp_path):
    (table := tmp_path / "t.csv").write_text("a,b\n")
    options = DataOptions(columns="a,b")
    assert located({"test": scenes}, options)["test"].columns == ("a", "b")
    both = located({"calibration": scenes, "test": table}, options)
    assert [data.columns for data in both.values()] == [None, ("a", "b")]
    with pytest.raises(RsedgeError, match="are for a table"):
        located({"test": None}, options)


def test_the_word_none_says_that_no_scene_trained_the_model():
    assert located({"trained_on": "none"}, DataOptions()) == {"trained_on": Dataset()}
