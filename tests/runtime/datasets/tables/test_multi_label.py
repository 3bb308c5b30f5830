import csv
from itertools import combinations

import pytest

from rsedge_runtime import RsedgeError
from rsedge_runtime.datasets import Data, class_names
from rsedge_runtime.options import DataOptions
from rsedge_runtime.tasks import TASKS
from tests.fuzzing import accepted
from tests.standins import write_images

CLASSES = ("Trees", "bare soil", "water")


def read(folder, text):
    (write_images(folder, "a.jpg", "b.jpg", "c.jpg") / "t.csv").write_text(text)
    return [scene.labels for scene in TASKS["multi-label"].read(folder / "t.csv", CLASSES).scenes]


@pytest.mark.parametrize(
    "text",
    [
        "path,labels\na.jpg,water;Trees\nb.jpg,bare soil\nc.jpg,",
        "path;tags\na.jpg;Trees water\nb.jpg;bare soil\nc.jpg;",
        'path,label\na.jpg,"Trees, water"\nb.jpg,bare soil|\nc.jpg,',
        "path,labels\na.jpg,\"['Trees', 'water']\"\nb.jpg,['bare soil']\nc.jpg,[]",
        "image_name,tags\na,Trees water\nb,bare soil\nc,",
        "IMAGE\\LABEL\ttrees\tbare soil\twater\na\t1\t0\t1\nb\t0\t1\t0\nc\t0\t0\t0",
        "path,trees,bare soil,water\na,1.00e+00,0e+00,1e+00\nb,0,1,0\nc,0,0,0",
        "path,label\na.jpg,Trees\nb.jpg,bare soil\na.jpg,water\nc.jpg,",
        "water\tpath\ttrees\tBare soil\n1\ta.jpg\tTRUE\t0\n0\tb.jpg\t0.0\t1,0\nno\tc.jpg\t0\t0",
    ],
)
def test_each_form_gives_the_same_labels(tmp_path, text):
    assert read(tmp_path, text) == [("Trees", "water"), ("bare soil",), ()]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("path,labels\na.jpg,water;sand", "line 2: the model doesn't know the class 'sand'"),
        ("path,trees,water\na.jpg,1,0", "no column for bare soil"),
        ("path,trees,water,bare soil\na.jpg,1,,0", "water is ''. Write 0 or 1"),
        ("path,trees,water,bare soil\na.jpg,1,0.5,0", "water is '0.5'"),
        ("path,label,tags\na.jpg,water,Trees", "in two ways"),
        ("path,labels\n", "lists no images"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, text, message):
    with pytest.raises(RsedgeError, match=message):
        read(tmp_path, text)


WORDS = ("Forest", "Highway", "River", "SeaLake")
PHRASES = ("Beaches, dunes", "bare soil", "dense forest", "open forest")


def mixtures(names):
    return [tags for count in (1, 2) for tags in combinations(names, count)]


def tags_of(folder, rows, columns=None, classes=()):
    """Each row has its image's number, and a cell."""
    with (folder / "t.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("path", "tags"), *((f"{n}.jpg", cell) for n, cell in rows)])
    for number, _ in rows:
        (folder / f"{number}.jpg").touch()
    data = Data.at(folder / "t.csv", DataOptions(columns=columns))
    return [scene.labels for scene in TASKS["multi-label"].read(data, classes).scenes]


@pytest.mark.parametrize("odd", [";", ", ", "|", " ", "repeated", "two rows", "list"])
@pytest.mark.parametrize(
    ("names", "usual"), [(WORDS, " "), (WORDS, ";"), (WORDS, ","), (PHRASES, ";"), (PHRASES, "|")]
)
def test_one_odd_row_changes_no_other(tmp_path, names, usual, odd):
    expected = mixtures(names)
    rows = [(number, usual.join(tags)) for number, tags in enumerate(expected)]
    number, last = rows[-1][0], expected[-1]
    if odd == "repeated":
        rows.append(rows[-1])
    elif odd == "two rows":
        rows[-1:] = [(number, tag) for tag in last]
    else:
        rows[-1] = number, str(list(last)) if odd == "list" else odd.join(last)
    assert tags_of(tmp_path, rows) == expected
    assert tags_of(tmp_path, rows, classes=names) == expected


@pytest.mark.parametrize(
    ("cells", "text"),
    [
        (["bare soil", "water", "forest"], "bare soil"),
        (["forest;road", "forest", "road", "forest road", "forest road"], "forest road"),
    ],
)
def test_words_that_may_be_one_class_are_asked_about(tmp_path, cells, text):
    rows = list(enumerate(cells))
    with pytest.raises(RsedgeError, match=f"'{text}' may be one.*tags:spaces.*tags:semicolons"):
        tags_of(tmp_path, rows)
    assert tags_of(tmp_path, rows, "path,tags:semicolons")[cells.index(text)] == (text,)
    assert tags_of(tmp_path, rows, "path,tags:spaces")[cells.index(text)] == tuple(text.split())


def test_a_row_of_new_names_is_the_one_that_is_asked_about(tmp_path):
    rows = list(enumerate([*map(" ".join, mixtures(WORDS)), "Dunes Marsh Reef;Scree Tundra"]))
    with pytest.raises(RsedgeError, match=r"line 12: .* may be one class or several"):
        tags_of(tmp_path, rows)


def test_one_row_that_joins_a_class_to_a_new_name_is_asked_about(tmp_path):
    rows = list(enumerate([*map(";".join, mixtures(WORDS)), "Forest,Dunes"]))
    with pytest.raises(RsedgeError, match=r"'Forest,Dunes' may be one.*tags:commas"):
        tags_of(tmp_path, rows)


def own_classes(folder, text, columns=None):
    (write_images(folder, "a.jpg", "b.jpg", "c.jpg") / "t.csv").write_text(text)
    data = Data.at(folder / "t.csv", DataOptions(columns=columns))
    return class_names(TASKS["multi-label"].read(data, ()).scenes)


@pytest.mark.parametrize("cells", [("x", "", "x"), ("0.7", "0.2", "0.1"), ("ja", "nein", "ja")])
def test_a_column_that_may_be_a_class_is_not_dropped(tmp_path, cells):
    text = "path,u,v,w\na.jpg,1,0,{}\nb.jpg,0,1,{}\nc.jpg,1,1,{}".format(*cells)
    with pytest.raises(RsedgeError, match=r"the column w holds .*`columns=path,one-hot`"):
        own_classes(tmp_path, text)
    assert own_classes(tmp_path, text, "path,one-hot") == ("u", "v")


def test_positions_and_notes_are_no_classes(tmp_path):
    text = "path,u,v,lat,note\na.jpg,1,0,45.1,dark\nb.jpg,0,1,45.2,\nc.jpg,1,1,45.3,blurred"
    assert own_classes(tmp_path, text) == ("u", "v")


def test_damaged_tags_are_refused_or_else_leave_the_sound_rows_alone(tmp_path):
    write_images(tmp_path, "a.jpg", "b.jpg", "c.jpg")

    def parse(content):
        (tmp_path / "t.csv").write_bytes(content)
        return content, class_names(TASKS["multi-label"].read(tmp_path / "t.csv", ()).scenes)

    content = b"path,tags\na.jpg,bare soil;open water\nb.jpg,\"['bare soil']\"\nc.jpg,open water\n"
    found = accepted(content, parse)
    assert 25 < len(found) < 200
    assert all(name and ";" not in name for _, names in found for name in names)
    intact = [names for text, names in found if text.endswith(b"\nc.jpg,open water\n")]
    assert len(intact) > 15
    assert all("open water" in names for names in intact)
