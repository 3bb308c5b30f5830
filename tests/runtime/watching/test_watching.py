import io
import sys

import numpy as np
import pytest
from PIL import Image

from rsedge_runtime import RsedgeError, WatchedFolder, watching
from rsedge_runtime.watching.wholeness import is_being_written, looks_whole
from tests.fuzzing import damaged_copies
from tests.standins import write_raster
from tests.videos import blank, write_video

PIXELS = np.random.default_rng(0).integers(0, 256, (48, 48, 3), np.uint8)


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(watching, "QUIET_SECONDS", {True: 0, None: 600, False: 600})
    monkeypatch.setattr(watching, "_POLL", 0.01)


def jpeg():
    Image.fromarray(PIXELS).save(file := io.BytesIO(), "JPEG")
    return file.getvalue()


@pytest.mark.parametrize(
    "name", ["a.jpg", "a.png", "a.tif", "gdal.tif", "a.webp", "a.bmp", "a.mp4"]
)
def test_no_part_of_a_file_looks_whole(name, tmp_path):
    file = tmp_path / name
    if name == "a.mp4":
        write_video(file, blank(1))
    elif name == "gdal.tif":
        write_raster(file, PIXELS, tiled=True, blockxsize=16, blockysize=16)
    else:
        Image.fromarray(PIXELS).save(file)
    content = file.read_bytes()
    assert looks_whole(file) is True
    for size in (*range(0, len(content), 97), len(content) - 1):
        file.write_bytes(content[:size])
        assert looks_whole(file) is False, size
    verdicts = set()
    for start in damaged_copies(content[:200], 60):
        file.write_bytes(start + content[200:])
        verdicts.add(looks_whole(file))
    assert verdicts >= {True, None} or verdicts >= {True, False}


@pytest.mark.skipif(sys.platform != "linux", reason="needs leases")
def test_a_file_that_is_open_for_writing_is_waited_for(tmp_path):
    with (tmp_path / "a.ts").open("wb"):
        assert is_being_written(tmp_path / "a.ts")
    assert not is_being_written(tmp_path / "a.ts")


def test_a_slow_copy_and_a_rename_each_come_once(quick, tmp_path):
    scanner = watching._Scanner(tmp_path, set())
    content = jpeg()
    for start in range(0, len(content), 500):
        assert scanner.scan() == {}
        for name in ("slow.jpg", "renamed.jpg.part", ".hidden.jpg"):
            with (tmp_path / name).open("ab") as file:
                file.write(content[start : start + 500])
    assert [x.name for x in scanner.scan()] == ["slow.jpg"]
    (tmp_path / "below").mkdir()
    (tmp_path / "renamed.jpg.part").rename(tmp_path / "below/renamed.jpg")
    (tmp_path / "slow.jpg").chmod(0o600)
    assert [x.name for x in scanner.scan()] == ["renamed.jpg"]
    assert scanner.scan() == {}


@pytest.mark.skipif(sys.platform != "linux", reason="needs leases")
def test_a_video_waits_for_telemetry_that_is_still_landing(quick, tmp_path):
    scanner = watching._Scanner(tmp_path, set())
    video = write_video(tmp_path / "a.mp4", blank(1))
    with (tmp_path / "A.SRT").open("w"):
        assert scanner.scan() == {}
    assert list(scanner.scan()) == [video]


def test_a_later_run_goes_on_with_the_file_that_was_not_finished(quick, tmp_path):
    (folder := tmp_path / "incoming").mkdir()
    for name in "abc":
        (folder / f"{name}.jpg").write_bytes(jpeg())
    first = iter(WatchedFolder(folder, state=tmp_path / "state"))
    assert [next(first).stem, next(first).stem] == ["a", "b"]
    with pytest.raises(RsedgeError, match="Another run"):
        next(iter(WatchedFolder(folder, state=tmp_path / "state")))
    first.close()
    second = iter(watched := WatchedFolder(folder, state=tmp_path / "state"))
    assert [next(second).stem, next(second).stem] == ["b", "c"]
    watched.stop()
    assert list(second) == []


def test_a_folder_that_is_not_there_yet_is_waited_for(tmp_path, caplog):
    assert list(WatchedFolder(tmp_path / "later", duration=0.01)) == []
    assert "no such folder yet" in caplog.text
