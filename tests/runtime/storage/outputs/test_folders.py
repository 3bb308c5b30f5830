import os
import shutil

import pytest

from rsedge_runtime import RsedgeError
from rsedge_runtime.storage.outputs import inventories
from rsedge_runtime.storage.outputs.folders import FolderKind, rewriting
from rsedge_runtime.storage.outputs.inventories import INVENTORY, read_inventory
from tests.fuzzing import accepted

KIND = FolderKind("thing", ("marker",))


def fill(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


def write(target, files):
    with KIND.create(target, overwrite=True) as staging:
        fill(staging, {"marker": "", **files})
    return target


def content(folder):
    files = (x for x in folder.rglob("*") if x.is_file() and x.name not in ("marker", INVENTORY))
    return {x.relative_to(folder).as_posix(): x.read_text() for x in files}


def test_an_interrupted_write_leaves_the_previous_folder_alone(tmp_path):
    def interrupted():
        with KIND.create(tmp_path / "out", overwrite=True) as staging:
            fill(staging, {"marker": "", "a": "new"})
            raise KeyboardInterrupt

    write(tmp_path / "out", {"a": "old"})
    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert content(tmp_path) == {"out/a": "old"}


def test_a_folder_of_another_kind_is_never_replaced(tmp_path):
    with pytest.raises(RsedgeError, match="is not an rsedge thing"):
        KIND.check(fill(tmp_path, {"holiday": "mine"}), overwrite=True)


def test_only_what_rsedge_wrote_goes_at_any_depth(tmp_path):
    out = write(tmp_path / "out", {"a/1": "old", "a/b/2": "old", "gone/3": "old"})
    fill(out, theirs := {"notes": "mine", "a/b/4": "mine", "a/.hidden/1": "old"})
    (out / "a/empty").mkdir()
    (out / "link").symlink_to(fill(tmp_path / "elsewhere", {"5": "mine"}))
    for _ in range(2):
        write(out, {"a/1": "new"})
    assert (out / "link/5").read_text() == "mine"
    (out / "link").unlink()
    assert content(out) == theirs | {"a/1": "new"}
    assert (out / "a/empty").is_dir()
    assert not (out / "gone").exists()


def test_a_file_in_the_way_or_edited_is_kept_under_another_name(tmp_path, caplog):
    out = write(tmp_path / "out", {"edited": "old", "stale": "old"})
    theirs = ("edited", "stale", "added", "kept-added", "file", "folder/1", "folder/2/3")
    fill(out, {name: name for name in theirs})
    write(out, new := dict.fromkeys(("edited", "added", "file/1", "folder"), "new"))
    kept = {f"kept-{name}": name for name in theirs if "added" not in name}
    assert content(out) == new | kept | {"kept-added": "kept-added", "kept-2-added": "added"}
    assert "added as kept-2-added, edited as kept-edited" in caplog.text


def test_removing_a_folder_leaves_the_users_files(tmp_path):
    for name in "ab":
        write(tmp_path / name, {"deep/1": "old", "deep/2": "old"})
    fill(tmp_path, {"a/deep/2": "edited"})
    for name in "ab":
        KIND.remove(tmp_path / name)
    assert sorted(tmp_path.rglob("*")) == [tmp_path / x for x in ("a", "a/deep", "a/deep/2")]


@pytest.mark.parametrize("has_inventory", [True, False])
def test_rewriting_files_in_place_keeps_those_that_were_edited(tmp_path, has_inventory):
    with rewriting(tmp_path, ["a", "deep/b", "last"]):
        fill(tmp_path, dict.fromkeys(("a", "deep/b", "last"), "old"))
    if not has_inventory:
        (tmp_path / INVENTORY).unlink()
    fill(tmp_path, {"deep/b": "mine"})
    os.utime(tmp_path / "deep/b", ((tmp_path / "last").stat().st_mtime + 60,) * 2)
    with rewriting(tmp_path, ["a", "deep/b", "last"]):
        fill(tmp_path, new := dict.fromkeys(("a", "deep/b", "last"), "new"))
    assert content(tmp_path) == new | {"deep/kept-b": "mine"}


def test_no_damage_to_the_inventory_deletes_a_users_file(tmp_path, monkeypatch):
    def parse(damaged):
        out = shutil.copytree(first, tmp_path / f"{len(list(tmp_path.iterdir()))}")
        (out / INVENTORY).write_bytes(damaged)
        is_read = read_inventory(out) is not None
        KIND.remove(out)
        assert (out / "b").read_text() == "mine"
        if not is_read:
            raise RsedgeError("It is passed over.")

    first = fill(write(tmp_path / "first", {"a": "old", "c": "old"}), {"b": "mine"})
    assert 20 < len(accepted((first / INVENTORY).read_bytes(), parse, count=100)) < 100
    monkeypatch.setattr(inventories, "MOST_BYTES", 10)
    assert read_inventory(first) is None
