import os
import shutil
import zipfile
from pathlib import Path

import pytest

from rsedge_runtime import RsedgeError
from rsedge_runtime.datasets import (
    Data,
    Scene,
    class_indices,
    read_dataset,
    read_written,
    write_csv,
)
from rsedge_runtime.options import DataOptions
from tests.runtime.imagery.decoding import decode
from tests.standins import write_images

NAMES = ("forest/a.jpg", "forest/b.PNG", "río alto/c.tif")
EXPECTED = [("a.jpg", "forest"), ("b.PNG", "forest"), ("c.tif", "río alto")]
TABLE = "path,label\n" + "".join(f"{name},{name.split('/')[0]}\n" for name in NAMES)


def summary(scenes):
    return [(scene.path.name, scene.label) for scene in scenes]


@pytest.fixture
def folder(tmp_path):
    return write_images(tmp_path / "data", *NAMES)


def test_folders_are_read_without_their_litter(folder):
    write_images(folder, "__MACOSX/forest/a.jpg", "forest/._a.jpg", ".cache/x.png")
    (folder / "forest/Thumbs.db").touch()
    (folder / "empty").mkdir()
    (folder / "forest/loop").symlink_to(folder)
    assert summary(read_dataset(folder).train) == EXPECTED


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_zip_reads_like_its_folder_and_its_csv_reads_back(folder, tmp_path, wrapped):
    root = (tmp_path, "data") if wrapped else (folder,)
    scenes = read_dataset(shutil.make_archive(tmp_path / "archive", "zip", *root)).train
    assert summary(scenes) == EXPECTED
    write_csv(tmp_path / "split.csv", scenes)
    assert read_dataset(tmp_path / "split.csv").train == scenes
    assert decode(scenes[2].path).getpixel((0, 0)) == (2, 0, 0)


def test_a_zip_made_on_windows_has_classes_too(folder, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name in NAMES:
            archive.write(folder / name, name.replace("/", "\\"))
    assert summary(read_dataset(tmp_path / "a.zip").train) == EXPECTED


def test_parts_are_recognised(tmp_path):
    write_images(tmp_path, "set/Train/a/1.jpg", "set/valid/a/2.jpg", "set/test/b/3.jpg")
    dataset = read_dataset(tmp_path)
    parts = [summary(part) for part in (dataset.train, dataset.val, dataset.for_evaluation)]
    assert parts == [[("1.jpg", "a")], [("2.jpg", "a")], [("3.jpg", "b")]]


def test_a_class_may_be_called_train(tmp_path):
    write_images(tmp_path, "ship/1.jpg", "train/2.jpg")
    assert summary(read_dataset(tmp_path).train) == [("1.jpg", "ship"), ("2.jpg", "train")]


@pytest.mark.parametrize(
    "content",
    [
        TABLE.encode(),
        TABLE.encode("utf-8-sig"),
        TABLE.encode("utf-16"),
        TABLE.replace(",", ";").replace("\n", "\r\n").encode(),
        TABLE.replace(",", "\t").encode(),
        TABLE.replace(",", " , ").replace("/", "\\").encode(),
        ("Survey 2026,\n,\n" + TABLE.replace("path,label", "Path,LABEL") + ",\n\n").encode(),
        TABLE.replace("í", "i\u0301").encode(),
    ],
    ids=["plain", "bom", "utf16", "semicolons", "tabs", "windows", "title", "decomposed"],
)
def test_csv_paths_start_at_its_folder_however_it_was_saved(folder, content):
    (folder / "labels.csv").write_bytes(content)
    assert summary(read_dataset(folder / "labels.csv").train) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("path,label\nforest/a.jpg,forêt\n".encode("cp1252"), "line 2.*UTF-8"),
        (b"price,weight\n1,2\n", "no header row"),
        (b"path,label\n", "lists no images"),
        (b"path,label\nforest/z.jpg,forest\n", "line 2: there is no file 'forest/z.jpg'"),
        (b"path,label\nforest/a.jpg,x\nforest/a.jpg,y\n", "both 'x' and 'y'"),
        (b"path,label\nforest/a.jpg,trees, dense\n", "more cells than the header"),
        (b'path,label\nforest/a.jpg,"trees\nforest/b.PNG,trees\n', "quote"),
        (b"path,label\nforest/a.jpg,x\nforest/b.PNG,\n", "no class"),
    ],
)
def test_a_doubtful_csv_is_refused(folder, content, message):
    (folder / "labels.csv").write_bytes(content)
    with pytest.raises(RsedgeError, match=message):
        read_dataset(folder / "labels.csv")


@pytest.mark.parametrize("label", ["=1+1", "-5 m", "@home", "'=quoted", "'plain", 'a,"b"'])
def test_labels_are_inert_in_a_csv_and_read_back(folder, label):
    scenes = (Scene(folder / NAMES[0], label),)
    write_csv(folder / "out.csv", scenes)
    assert (folder / "out.csv").read_text().split(".jpg,")[1][0] not in "=+-@"
    assert read_dataset(folder / "out.csv").train == scenes


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ((), "holds no images"),
        (("a.jpg", "b.jpg"), "no class"),
        (("x/a.jpg", "y/b.jpg", "stray.jpg"), "no class.*stray.jpg"),
        (("train/x/a.jpg", "extra/y/b.jpg"), "extra beside"),
    ],
)
def test_a_doubtful_folder_is_refused(tmp_path, names, message):
    with pytest.raises(RsedgeError, match=message):
        read_dataset(write_images(tmp_path, *names))


def test_a_damaged_zip_is_named(tmp_path):
    (tmp_path / "a.zip").write_bytes(b"PK\3\4 and no more")
    with pytest.raises(RsedgeError, match=r"a\.zip is damaged"):
        read_dataset(tmp_path / "a.zip")


def test_classes_match_by_name():
    scenes = [Scene(Path("1"), "c"), Scene(Path("2"), "a")]
    assert class_indices(scenes, ["c", "b", "a"]) == [0, 2]
    with pytest.raises(RsedgeError, match="doesn't know the class 'c'"):
        class_indices(scenes, ["a", "b"])


@pytest.mark.parametrize(
    ("above", "suffix", "strays"),
    [
        ("UCMerced_LandUse/Images", "tif", ["UCMerced_LandUse/readme.txt"]),
        ("WHU-RS19/RSDataset", "jpg", ["WHU-RS19/RSDataset/a/Thumbs.db"]),
        ("RSSCN7-master", "jpg", ["RSSCN7-master/README.md", "RSSCN7-master/overview.png"]),
        ("Google dataset of SIRI-WHU/12class_tif", "tif", ["Google dataset of SIRI-WHU/map.jpg"]),
        ("AID", "jpg", ["__MACOSX/AID/a/._1.jpg", "AID/.DS_Store"]),
        ("NWPU-RESISC45", "jpg", []),
        ("ds/images/remote_sensing/otherDatasets/sentinel_2/tif", "tif", []),
    ],
)
@pytest.mark.parametrize("zipped", [False, True])
def test_the_papers_datasets_work_as_distributed(tmp_path, caplog, above, suffix, strays, zipped):
    data = write_images(
        tmp_path / "d", *(f"{above}/{c}/{n}.{suffix}" for c in "ab" for n in range(10))
    )
    for stray in strays:
        (data / stray).parent.mkdir(parents=True, exist_ok=True)
        (data / stray).write_text("not a scene")
    scenes = read_dataset(shutil.make_archive(data, "zip", data) if zipped else data).scenes
    assert [scene.label for scene in scenes] == ["a"] * 10 + ["b"] * 10
    assert ("Leaving out" in caplog.text) == any(
        s.endswith(("overview.png", "map.jpg")) for s in strays
    )


@pytest.mark.parametrize(
    ("code_page", "name"), [("cp1252", "forêt"), ("cp1251", "лес"), ("cp932", "森林")]
)
def test_a_table_in_a_code_page_is_refused_with_how_to_save_it(tmp_path, code_page, name):
    write_images(tmp_path, f"{name}/1.jpg")
    (tmp_path / "a.csv").write_bytes(f"path;label\r\n{name}\\1.jpg;{name}\r\n".encode(code_page))
    with pytest.raises(RsedgeError, match=r"line 2: the text is not Unicode\. Save .* as UTF-8"):
        read_dataset(tmp_path / "a.csv")


@pytest.mark.parametrize(
    "name", ["bare\nsoil", "bare\rsoil", "a\r\nb.jpg,c", "a;b", "a b", "['a']", '{"choices": 1}']
)
def test_any_class_folder_reads_back_from_the_csv_that_is_written(tmp_path, name):
    data = write_images(tmp_path / "data", *(f"{x}/1.jpg" for x in ("a", "b", name)))
    scenes = read_dataset(data).scenes
    assert {scene.label for scene in scenes} == {"a", "b", name}
    write_csv(tmp_path / "split.csv", scenes)
    assert read_dataset(tmp_path / "split.csv").scenes == scenes


@pytest.mark.parametrize("are_tags", [False, True])
def test_what_was_written_is_read_as_it_stands(tmp_path, are_tags):
    names = ("a", "b", "a b", "['a', 'b']", "x\ny", "'q'")
    files = [os.fsdecode(b"caf\xe9.jpg"), *(f"{n}.jpg" for n in range(5))]
    write_images(tmp_path, *files)
    scenes = tuple(
        Scene(tmp_path / file, name, (name,) if are_tags else None)
        for file, name in zip(files, names, strict=True)
    )
    write_csv(tmp_path / "split.csv", scenes)
    assert read_written(tmp_path / "split.csv") == scenes


def test_a_class_folder_in_a_code_page_is_no_garbled_class(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w") as archive:
        for name in ("forQt/1.jpg", "river/1.jpg"):
            archive.writestr(name, b"")
    path.write_bytes(path.read_bytes().replace(b"forQt", "forêt".encode("cp850")))
    with pytest.raises(RsedgeError, match=r"'forêt' is not Unicode.*path,folder1"):
        read_dataset(path)
    assert read_dataset(path, classes=("forêt", "river")).scenes[0].label == "forêt"
    assert (
        read_dataset(Data.at(path, DataOptions(columns="path,folder1"))).scenes[0].label == "forêt"
    )
    with pytest.raises(RsedgeError, match="is not Unicode"):
        read_dataset(write_images(tmp_path / "data", os.fsdecode(b"for\xeat/1.jpg"), "b/1.jpg"))


def test_a_class_folder_that_may_not_be_opened_is_an_error(folder, monkeypatch):
    scandir = os.scandir

    def guarded(path):
        if Path(path).name in ("forest", "lost+found"):
            raise PermissionError
        return scandir(path)

    (folder / "río alto/lost+found").mkdir()
    (folder / "t.csv").write_text("path,label\nc.tif,x")
    monkeypatch.setattr(os, "scandir", guarded)
    with pytest.raises(RsedgeError, match=r"may not open .*forest"):
        read_dataset(folder)
    with pytest.raises(RsedgeError, match=r"may be in .*forest, which this user may not open"):
        read_dataset(folder / "t.csv")
    assert (
        len(read_dataset(Data.at(folder / "t.csv", DataOptions(images=folder / "río alto"))).scenes)
        == 1
    )


def test_data_with_too_many_classes_is_refused(folder, monkeypatch):
    monkeypatch.setattr("rsedge_runtime.datasets.dataset.MOST_CLASSES", 1)
    with pytest.raises(RsedgeError, match="has 2 classes, and the limit is 1"):
        read_dataset(folder)
