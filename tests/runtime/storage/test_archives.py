import tarfile
import zipfile

import pytest

from rsedge_runtime import RsedgeError
from rsedge_runtime.storage import archives
from rsedge_runtime.storage.files import is_container, list_files


def packed(path, names):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w") as archive:
            for name in names:
                archive.writestr(name, b"")
    else:
        with tarfile.open(path, "w:gz" if path.suffix == ".tgz" else "w") as archive:
            for name in names:
                archive.addfile(tarfile.TarInfo(name))
    return path


@pytest.mark.parametrize("suffix", [".zip", ".tar", ".tgz"])
def test_too_many_entries_are_refused_before_any_is_parsed(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(archives, "MOST_ENTRIES", 50)
    names = [f"río/{number}.jpg" for number in range(51)]
    assert len(list(list_files(packed(tmp_path / f"full{suffix}", names[:50])))) == 50
    path = packed(tmp_path / f"over{suffix}", names)
    monkeypatch.delattr(zipfile, "ZipInfo")
    monkeypatch.delattr(tarfile, "open")
    with pytest.raises(RsedgeError, match="over 50 entries"):
        list(list_files(path))


def test_a_folder_in_an_archive_has_only_its_own_files(tmp_path):
    path = packed(tmp_path / "a.zip", ["a.b/1", "a/2", "a/c/3", "a0/4", "ab"])
    assert list(list_files(path / "a")) == [path / "a/2", path / "a/c/3"]
    assert is_container(path / "a/c")
    assert not is_container(path / "ab")
