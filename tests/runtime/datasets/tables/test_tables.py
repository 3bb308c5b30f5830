import json
import shutil

import pytest

from rsedge_runtime import RsedgeError
from rsedge_runtime.datasets import Data, read_dataset, write_csv
from rsedge_runtime.datasets.tables import locating
from rsedge_runtime.options import DataOptions
from rsedge_runtime.tasks import SINGLE_LABEL
from tests.standins import write_images

CLASSES = ("bare soil", "forest", "river")
FILES = [f"images/{name}/{name[0]}_1.jpg" for name in CLASSES]
# A header, and the form of each row.
FORMS = {
    "kaggle.csv": ("image_name,tags", "{stem},{label}"),
    "filename.csv": ("filename,class", "{path},{label}"),
    "metadata.csv": ("file_name,label", "{path},{label}"),
    "metadata.jsonl": ("", '{{"file_name": "{path}", "label": "{label}"}}'),
    "_classes.csv": ("filename, bare soil, forest, river", "{path}, {marks}"),
    "torchgeo.txt": ("", "{stem}.jpg"),
    "stems.txt": ("", "{stem}"),
    "named.csv": ("Filename", "{path}"),
    "imagenet.txt": ("", "{path} {index}"),
    "words.txt": ("# all of them", "{path}  {label}"),
    "spaces.txt": ("image label", "{path} {label}"),
    "mxnet.lst": ("", "{row}\t{index}.000000\t{path}"),
    "integers.csv": ("path,label", "{path},{index}"),
    "moved.csv": ("path,label", "/old/place/{path},{label}"),
    "renamed.csv": ("path,label", "/old/pictures/{label}/{stem}.jpg,{label}"),
    "windows.csv": ("Image Path;Class Name", "C:\\Users\\Me\\{label}\\{stem}.JPG;{label}"),
    "flat.csv": ("path,label", "file:///D:/My%20scenes/{label}/{stem}.jpg,{label}"),
    "pandas.csv": (",File,Category", "{index},{stem}.jpg,{label}"),
    "eurosat.csv": (",Filename,Label,ClassName", "{row},{label}/{stem}.jpg,{other},{label}"),
    "reversed.tsv": ("LABEL\tID", "{label}\t{stem}"),
    "bare.csv": ("", "{path},{label}"),
    "bare_stems.csv": ("", "{stem};{label}"),
    "foreign.csv": ("Datei;Größe;Klasse", "{stem}.jpg;64;{label}"),
    "both.csv": ("id,filename,filepath,target", "{row},{stem}.jpg,{path},{label}"),
    "lists.csv": ("file,labels", "{path},['{label}']"),
}


@pytest.fixture
def folder(tmp_path):
    return write_images(tmp_path / "data", *FILES)


def table(folder, name, header, row):
    lines = [header] * bool(header)
    for index, (path, label) in enumerate(zip(FILES, CLASSES, strict=True)):
        marks = ", ".join(str(int(other == label)) for other in CLASSES)
        cells = {"stem": f"{label[0]}_1", "row": index + 70, "other": 2 - index, "marks": marks}
        lines.append(row.format(path=path, label=label, index=index, **cells))
    return text(folder, "\n".join(lines) + "\n", name)


def text(folder, content, name="t.csv"):
    folder.mkdir(exist_ok=True)
    (folder / name).write_text(content, encoding="utf-8")
    return folder / name


def read(path, images=None, columns=None, classes=CLASSES):
    scenes = SINGLE_LABEL.read(
        Data.at(path, DataOptions(images=images, columns=columns)), classes
    ).scenes
    return [("/".join(scene.path.parts[-2:]), scene.label) for scene in scenes]


def labels(path, **options):
    return [label for _, label in read(path, **options)]


EXPECTED = [(path.partition("/")[2], label) for path, label in zip(FILES, CLASSES, strict=True)]


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_the_same_scenes(folder, tmp_path, name):
    assert read(table(folder, name, *FORMS[name])) == EXPECTED
    packed = shutil.make_archive(tmp_path / "packed", "zip", folder)
    elsewhere = table(tmp_path / "tables", name, *FORMS[name])
    assert (
        read(elsewhere, folder) == read(elsewhere, packed) == read(f"{packed}/{name}") == EXPECTED
    )


@pytest.mark.parametrize(
    "document", [[{"image": FILES[1], "labels": ["forest"]}], {FILES[1]: "forest"}]
)
def test_json_is_a_table_too(folder, document):
    assert read(text(folder, json.dumps(document, indent=1), "t.json")) == EXPECTED[1:2]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("path,label,split", "{path},{label},PART"),
        ("Set,File,Class", "PART,{stem},{label}"),
        ("", "{path},{label},PART"),
        ("filename,subset", "{path},PART"),
    ],
)
def test_a_split_column_is_kept(folder, header, row):
    path = table(folder, "t.csv", header, row)
    content = path.read_text().replace("PART", "Test", 1).replace("PART", "valid", 1)
    path.write_text(content.replace("PART", "TRAIN"))
    parts = vars(read_dataset(path))
    assert {name: scene.label for name, (scene,) in parts.items()} == dict(
        zip(("test", "val", "train"), CLASSES, strict=True)
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "file,class,category\nb_1,x,u\nf_1,x,v",
            "two ways.*`columns=file,class` or `columns=file,category`",
        ),
        ("file,colour,size\nb_1,x,u\nf_1,x,v", "labels may be in the column colour or size"),
        ("file,size\nb_1.jpg,3\nf_1.jpg,4", "add `columns=file,size`"),
        ("image,file,label\nb_1,f_1,x", "images may be in the column image or file"),
        ("path,label,label\nb_1,x,y", "two columns named label"),
        ("file,forest,river\nb_1,1,1", "line 2: the image has the classes forest, river"),
        ("file,tags\nb_1,forest\nf_1,forest river", "line 3: 'forest river' looks like several"),
        ("file,label,split\nb_1,x,train\nf_1,x,tset", "line 3: split is 'tset'"),
        ("file,label,split\nb_1,x,train\nb_1,x,test", "in both the train and the test set"),
        (
            "file,label\nb_1,2\nf_1,1\nr_1,1",
            "label:0` if 0 is bare soil.*label:1` if 1 is bare soil",
        ),
        ("file,label\nb_1,x\nf_1,\x1b[32mx\x1b[0m", "line 3: .* has a control character"),
        ("file,label\nb_1,7\nf_1,7", "fit neither"),
        ("file,label\nb_1,x\nb_1.jpg,x", "would both be"),
        ("file,label\nimages/forest/r_1.jpg,forest", "no file"),
        (
            "file,label\n/old/forest/f_1.jpg,x\n/old/forest/r_1.jpg,x",
            "line 3: .*not in the same place",
        ),
        (
            "file,label\n/old/forest/r_1.jpg,x\n/old/forest/f_1.jpg,x",
            "line 3: .*not in the same place",
        ),
        ("absent,forest\nf_1,forest", "line 1: there is no file 'absent'"),
        ("absent,bare soil\nf_1,forest", "if that is no header"),
        ("absent\nf_1", "line 1: there is no file 'absent'"),
        ("absent.jpg 0\nf_1.jpg 1", "line 1: there is no file"),
    ],
)
def test_a_table_that_reads_two_ways_is_refused(folder, content, message):
    with pytest.raises(RsedgeError, match=message):
        read(text(folder, content))


def test_columns_settle_it_by_name_or_number(folder):
    path = table(folder, "t.csv", "Bild,class,category", "{stem},x,{label}")
    assert read(path, columns="bild,Category") == read(path, columns=(1, 3)) == EXPECTED
    with pytest.raises(RsedgeError, match=r"no column kind\. Give `columns` some of Bild, class"):
        read(path, columns="Bild,kind")
    with pytest.raises(RsedgeError, match="is no table"):
        read(folder, columns="a,b")


def test_a_name_that_two_files_have_goes_by_its_row_or_is_refused(tmp_path):
    write_images(tmp_path, "jpg/forest/1.jpg", "jpg/river/1.jpg", "tif/forest/1.tif")
    path = text(tmp_path, "id,label\n1,river\n1,forest")
    with pytest.raises(RsedgeError, match=r"line 3: '1' may be .*1\.jpg or .*1\.tif.*`images`"):
        read(path)
    assert read(path, tmp_path / "jpg") == [("river/1.jpg", "river"), ("forest/1.jpg", "forest")]


@pytest.mark.parametrize("first", [0, 1])
def test_numbers_that_nothing_explains_are_asked_about(tmp_path, first):
    write_images(tmp_path, "a.jpg", "b.jpg")
    path = text(tmp_path, f"path,label\na.jpg,{first}\nb.jpg,{first + 2}")
    with pytest.raises(RsedgeError, match=f"`columns=path,label:{first}` if {first} is bare soil"):
        read(path)
    assert labels(path, columns=f"path,label:{first}") == ["bare soil", "river"]
    text(tmp_path, "river\nforest\nbare soil\n", "names.txt")
    assert labels(path, columns="path,label:names.txt") == ["river", "bare soil"]
    assert labels(path, classes=()) == [str(first), str(first + 2)]
    with pytest.raises(RsedgeError, match="don't fit"):
        read(path, columns=f"path,label:{1 - first}")


@pytest.mark.parametrize(
    "content",
    [
        "path,label\nriver_1.jpg,0\nforest_1.jpg,2",
        "path,label,kind\na.jpg,0,river\nb.jpg,2,forest",
    ],
)
def test_numbers_follow_the_images_names_or_another_column(tmp_path, content):
    write_images(tmp_path, "a.jpg", "b.jpg", "river_1.jpg", "forest_1.jpg")
    assert labels(text(tmp_path, content)) == ["river", "forest"]


@pytest.mark.parametrize("mixture", ["forest road", "forest;road", "road, forest"])
def test_a_mixture_of_classes_is_one_class_only_if_something_says_so(tmp_path, mixture):
    write_images(tmp_path, "a.jpg", "b.jpg", "c.jpg")
    path = text(tmp_path, f'path,label\na.jpg,forest\nb.jpg,road\nc.jpg,"{mixture}"')
    expected = ["forest", "road", mixture]
    with pytest.raises(RsedgeError, match=r"line 4: .* looks like several.*columns=path,label"):
        read(path, classes=())
    assert labels(path, classes=(), columns="path,label") == expected
    assert labels(path, classes=expected) == expected


@pytest.mark.parametrize(
    ("name", "cells"),
    [("split", ("0", "0", "1")), ("set", ("train", "train", "tset")), ("is_valid", ("0", "0", ""))],
)
def test_a_split_that_cant_be_followed_is_asked_about(folder, name, cells):
    rows = [",".join(row) for row in zip(FILES, CLASSES, cells, strict=True)]
    path = text(folder, "\n".join([f"path,label,{name}", *rows]))
    with pytest.raises(RsedgeError, match=f"path,label,{name}:TRAIN/VAL/TEST.*path,label,none"):
        read_dataset(path)
    assert len(read_dataset(Data.at(path, DataOptions(columns="path,label,none"))).train) == 3
    stated = read_dataset(
        Data.at(path, DataOptions(columns=f"path,label,{name}:{cells[0]}/{cells[2]}"))
    )
    assert [scene.label for scene in stated.test] == ["river"]


@pytest.mark.parametrize(
    "content",
    [
        f'path,label,note\n{FILES[0]},x,"blurred\n{FILES[1]},y,\n{FILES[2]},y,',
        f'path,label\n"{FILES[0]},x\n{FILES[1]}",y\n',
    ],
)
def test_a_quote_that_is_never_closed_loses_no_rows(folder, content):
    with pytest.raises(RsedgeError, match="quote"):
        read(text(folder, content))


def test_json_of_another_layout_is_named(folder):
    document = {"images": [{"id": 1, "file_name": FILES[0]}], "annotations": [{"image_id": 1}]}
    with pytest.raises(RsedgeError, match="layout that rsedge doesn't read"):
        read(text(folder, json.dumps(document), "t.json"))


def test_a_table_of_too_many_cells_is_refused_before_its_rows_are_filled(folder):
    content = "path,label" + ",x" * 9998 + f"\n{FILES[0]},a" * 10_001
    with pytest.raises(RsedgeError, match="100,000,000 cells"):
        read(text(folder, content))


@pytest.mark.parametrize("row", ["{name},{label}", "C:/old/{label}/{name},{label}"])
@pytest.mark.parametrize("zipped", [False, True])
def test_names_that_repeat_in_each_class_are_found_in_linear_work(
    tmp_path, monkeypatch, row, zipped
):
    calls, folded = [], locating._folded
    monkeypatch.setattr(locating, "_folded", lambda name: calls.append(name) or folded(name))
    work = []
    for count in (4, 40):
        expected = [(f"c{c}/{n}.jpg", f"c{c}") for c in range(count) for n in range(3)]
        images = tmp_path / f"images{count}"
        for name, _ in expected:
            (images / name).parent.mkdir(parents=True, exist_ok=True)
            (images / name).touch()
        images = shutil.make_archive(images, "zip", images) if zipped else images
        rows = [row.format(name=name[-5:], label=label) for name, label in expected]
        calls.clear()
        assert read(text(tmp_path, "\n".join(["path,label", *rows])), images, None, ()) == expected
        work.append(len(calls))
    assert work[1] < 12 * work[0]


def test_a_folder_is_read_through_the_tables_in_it(tmp_path):
    write_images(tmp_path, "train/1.jpg", "train/2.jpg", "test/3.jpg")
    text(tmp_path / "train", "file_name,label\n1.jpg,a\n2.jpg,b", "metadata.csv")
    text(tmp_path / "test", '{"file_name": "3.jpg", "label": "b"}', "metadata.jsonl")
    dataset = read_dataset(tmp_path)
    assert [[x.label for x in part] for part in (dataset.train, dataset.test)] == [
        ["a", "b"],
        ["b"],
    ]


def test_folders_and_a_table_in_them_must_agree(folder):
    table(folder, "metadata.csv", "file_name,label", "{path},{other}")
    assert read(folder) == EXPECTED
    table(folder, "metadata.csv", "file_name,label", "{path},forest")
    with pytest.raises(RsedgeError, match="not those of the folders"):
        read(folder)


def test_a_table_in_a_folder_is_ignored_only_if_it_has_no_labels(folder):
    table(folder, "metadata.csv", "file_name,caption", "{path},Scene {row}")
    assert read(folder) == EXPECTED
    table(folder, "metadata.csv", "file_name,label", "{path}x,{label}")
    with pytest.raises(RsedgeError, match=r"no file.*add `columns=path,folder1`"):
        read(folder)
    assert read(folder, columns="path,folder1") == EXPECTED


def test_a_column_that_may_be_other_classes_than_the_folders_is_asked_about(tmp_path):
    write_images(tmp_path, "a/1.jpg", "a/2.jpg", "b/1.jpg", "b/2.jpg")
    rows = "file_name,kind\na/1.jpg,x\na/2.jpg,y\nb/1.jpg,x\nb/2.jpg,y"
    text(tmp_path, rows, "metadata.csv")
    with pytest.raises(RsedgeError, match=r"`columns=file_name,kind`.*`columns=path,folder1`"):
        read(tmp_path, classes=())
    assert labels(tmp_path, classes=(), columns="file_name,kind") == ["x", "y", "x", "y"]


def test_a_table_in_a_folder_gives_its_split_and_swaps_no_classes(tmp_path):
    write_images(tmp_path, "a/1.jpg", "b/1.jpg")
    text(tmp_path, "file_name,label,split\na/1.jpg,a,train\nb/1.jpg,b,test", "metadata.csv")
    assert [scene.label for scene in read_dataset(tmp_path).test] == ["b"]
    text(tmp_path, "file_name,label\na/1.jpg,b\nb/1.jpg,a", "metadata.csv")
    with pytest.raises(RsedgeError, match="not those of the folders"):
        read_dataset(tmp_path)


@pytest.mark.parametrize(
    "parts",
    [
        ("seg_train", "seg_test"),
        ("seg_train/seg_train", "seg_test/seg_test"),
        ("TrainSet", "TestSet"),
        ("train/images", "test/images"),
    ],
)
def test_parts_are_recognised_under_other_names(tmp_path, parts):
    dataset = read_dataset(write_images(tmp_path, *(f"{p}/{c}/1.jpg" for p in parts for c in "ab")))
    assert [[x.label for x in part] for part in (dataset.train, dataset.test)] == [["a", "b"]] * 2


@pytest.mark.parametrize("inner", [("ab", "ab"), ("abc", "ab")])
@pytest.mark.parametrize("as_list", [False, True])
def test_folders_that_recur_at_two_levels_are_settled_or_asked_about(tmp_path, inner, as_list):
    pairs = [(top, x) for top, own in zip(("east", "west"), inner, strict=True) for x in own]
    names = [f"{top}/{name}/1.jpg" for top, name in pairs]
    data = write_images(tmp_path, *names)
    data = text(data, "\n".join(["path", *names])) if as_list else data
    tops, classes = map(list, zip(*pairs, strict=True))
    with pytest.raises(RsedgeError, match=r"path,folder1` if they are east, west.*they are a, b"):
        read(data, classes=())
    assert labels(data, classes=(), columns="path,folder1") == tops
    assert labels(data, classes=(), columns="path,folder2") == classes
    assert labels(data, classes=("east", "west")) == tops
    assert labels(data, classes=("a", "b", "c")) == classes


def test_parts_may_lie_inside_the_class_folders(tmp_path):
    names = (f"{name}/{part}/1.jpg" for name in "ab" for part in ("train", "test"))
    dataset = read_dataset(write_images(tmp_path, *names))
    assert [scene.label for scene in dataset.train] == ["a", "b"]
    assert [scene.path for scene in dataset.test] == [tmp_path / x / "test/1.jpg" for x in "ab"]


def test_a_runs_table_is_still_read_after_it_has_moved_with_its_data(tmp_path):
    scenes = read_dataset(write_images(tmp_path / "old/data", *FILES)).scenes
    (tmp_path / "old/runs/first").mkdir(parents=True)
    write_csv(tmp_path / "old/runs/first/test.csv", scenes)
    path = (tmp_path / "old").rename(tmp_path / "new") / "runs/first/test.csv"
    assert read(path) == EXPECTED
    renamed = (tmp_path / "new/data").rename(tmp_path / "new/runs/renamed")
    with pytest.raises(RsedgeError, match="`images`"):
        read(path)
    assert read(path, renamed) == EXPECTED
