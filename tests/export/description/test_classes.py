import json

import pytest
from timm.utils import natural_key

from rsedge_export import ExportError
from rsedge_export.description.classes import choose_classes, natural_order
from rsedge_export.description.model_config import ModelConfig
from rsedge_runtime import RsedgeError
from tests.export.imported import write_colours


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.txt", "forêt\r\n\r\nriver, wide \r\n".encode("utf-16")),
        ("a.csv", '\ufeffforêt;;\n"river, wide";;\n'.encode()),
        ("a.csv", 'forêt,"river, wide"'.encode()),
        ("a.json", json.dumps(["forêt", "river, wide"]).encode()),
        ("a.json", json.dumps({"river, wide": 1, "forêt": 0}).encode()),
        ("a.json", json.dumps({"1": "river, wide", "0": "forêt"}).encode()),
    ],
)
def test_class_lists_keep_their_order_in_any_form(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    assert choose_classes(str(tmp_path / name), ModelConfig())[0] == ("forêt", "river, wide")


def test_a_class_list_with_a_gap_is_refused(tmp_path):
    (tmp_path / "a.json").write_text('{"a": 0, "b": 2}')
    with pytest.raises(ExportError, match="not a JSON list"):
        choose_classes(tmp_path / "a.json", ModelConfig())


def test_natural_order_is_timms():
    names = ["10", "2", "b1", "B10", "b9", "Water", "airport", "1a"]
    assert list(natural_order(names)) == sorted(names, key=natural_key)


def test_folders_take_the_order_that_the_model_has(tmp_path):
    said = ModelConfig(classes=("green", "red", "blue"))
    assert choose_classes(write_colours(tmp_path), said) == (said.classes, None)


def test_a_numbered_name_never_meets_one_that_is_there():
    names, _ = choose_classes(["a", "a", "a (2)", "a"], ModelConfig())
    assert names == ("a", "a (3)", "a (2)", "a (4)")


def test_folders_are_matched_to_the_models_classes_in_any_spelling(tmp_path):
    folders = write_colours(tmp_path, ("Forest", "River", "Sea_Lake"))
    said = ModelConfig(classes=("sea lake", "forest", "river"))
    assert choose_classes(folders, said) == (("Sea_Lake", "Forest", "River"), None)


@pytest.mark.parametrize(
    ("given", "moved"), [("a,b,c", None), ("x,y,z", None), ("A,C,b", ("C", "b")), ("x,a,c", ("a",))]
)
def test_the_models_own_names_in_other_places_are_in_doubt(given, moved):
    _, guess = choose_classes(given, ModelConfig(classes=("a", "b", "c")))
    assert (guess and guess.classes) == moved


def test_too_many_classes_are_refused():
    with pytest.raises(RsedgeError, match="10,000"):
        choose_classes([str(number) for number in range(10_001)], ModelConfig())
