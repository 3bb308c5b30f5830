import tracemalloc

import pytest

from rsedge_runtime import RsedgeError
from rsedge_runtime.storage.tables import read_names, read_text
from tests.fuzzing import accepted

NAMES = ["río", "bare soil", "sea, lake"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_unicode_is_read_with_or_without_its_mark(tmp_path, encoding):
    (tmp_path / "a.txt").write_bytes("río\r\n森林".encode(encoding))
    assert read_text(tmp_path / "a.txt", 100) == "río\r\n森林"


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "a.txt").open("wb") as file:
        file.truncate(10**9 + 1)
    tracemalloc.start()
    with pytest.raises(RsedgeError, match="over 1,000,000,000 bytes"):
        read_text(tmp_path / "a.txt", 10**9)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 10**6


@pytest.mark.parametrize(
    "text",
    [
        "río\nbare soil\n\nsea, lake\n",
        'río;;\r\nbare soil;;\r\n"sea, lake";;\r\n;;\r\n',
        "ri\u0301o;bare soil;sea, lake",
        "id;name\n1,0;bare soil\n0,0;río\n2,0;sea, lake",
        'río,bare soil,"sea, lake"',
        "Survey classes\n\nCLASS\nrío\nbare soil\nsea, lake",
        "2\tsea, lake\n0\trío\n1\tbare soil",
        "Legend;;\nName;ID;Colour\nbare soil;2;red\nrío;1;blue\nsea, lake;3;cyan",
        ',label\n0,río\n1,bare soil\n2,"sea, lake"',
    ],
)
def test_each_form_of_list_gives_the_names_in_their_order(tmp_path, text):
    (tmp_path / "a.txt").write_text(text, encoding="utf-8")
    assert read_names(tmp_path / "a.txt") == NAMES


@pytest.mark.parametrize("text", ["0,a\n0,b", "20,a\n10,b", "0,a,x\n1,b,y", "id,name\n0,a\nl,b"])
def test_a_list_whose_order_or_names_are_unclear_is_refused(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(RsedgeError, match="one name and one number"):
        read_names(tmp_path / "a.txt")


@pytest.mark.parametrize("text", ["", "id,name\n", "id\n0\n1\n"])
def test_a_header_is_no_class(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(RsedgeError, match="names no class"):
        read_names(tmp_path / "a.txt")


def test_a_control_character_is_no_part_of_a_name(tmp_path):
    (tmp_path / "a.txt").write_text("forest\0\nriver\n")
    with pytest.raises(RsedgeError, match="control character"):
        read_names(tmp_path / "a.txt")


def test_a_damaged_list_is_refused_or_else_has_no_empty_name(tmp_path):
    def parse(content):
        (tmp_path / "a.txt").write_bytes(content)
        return read_names(tmp_path / "a.txt")

    found = accepted(b"id,name\n1,forest\n0,bare soil\n2,open water\n", parse)
    assert 80 < len(found) < 200
    assert all(name for names in found for name in names)
