import io
import os
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

from rsedge_runtime import RsedgeError, WatchedFolder, watching
from rsedge_runtime.imagery.finding import list_images, product_at
from rsedge_runtime.storage.files import list_files
from rsedge_runtime.watching import scanner
from rsedge_runtime.watching.wholeness import is_being_written, looks_whole
from tests.fuzzing import damaged_copies
from tests.runtime.imagery.products.shipped import dji, landsat, micasense, planetscope, sentinel2
from tests.standins import write_raster
from tests.videos import blank, write_video

PIXELS = np.random.default_rng(0).integers(0, 256, (48, 48, 3), np.uint8)


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(scanner, "QUIET_SECONDS", {True: 0, None: 600, False: 600})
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
    watch = scanner.Scanner(tmp_path)
    content = jpeg()
    for start in range(0, len(content), 500):
        assert watch.scan() == {}
        for name in ("slow.jpg", "renamed.jpg.part", ".hidden.jpg"):
            with (tmp_path / name).open("ab") as file:
                file.write(content[start : start + 500])
    assert [x.name for x in watch.scan()] == ["slow.jpg"]
    (tmp_path / "below").mkdir()
    (tmp_path / "renamed.jpg.part").rename(tmp_path / "below/renamed.jpg")
    (tmp_path / "slow.jpg").chmod(0o600)
    assert [x.name for x in watch.scan()] == ["renamed.jpg"]
    assert watch.scan() == {}


@pytest.mark.skipif(sys.platform != "linux", reason="needs leases")
def test_a_video_waits_for_telemetry_that_is_still_landing(quick, tmp_path):
    watch = scanner.Scanner(tmp_path)
    video = write_video(tmp_path / "a.mp4", blank(1))
    with (tmp_path / "A.SRT").open("w"):
        assert watch.scan() == {}
    assert list(watch.scan()) == [video]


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


@pytest.fixture
def later(monkeypatch):
    """Moves the scanner's clock on by some seconds, and gives the names that it then finds."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(scanner, "time", SimpleNamespace(monotonic=lambda: clock.now))

    def later(watch, seconds):
        clock.now += seconds
        return watch.scan()

    return later


@pytest.mark.parametrize("ship", [micasense, landsat, sentinel2, planetscope])
@pytest.mark.parametrize("order", [1, -1])
def test_a_product_that_lands_file_by_file_comes_once_and_whole(ship, order, later, tmp_path):
    nameless = ("HTML", "QI_DATA")  # nothing ties their files to a product before its metadata does
    ship(tmp_path / "card", np.maximum(PIXELS, 1))
    files = sorted(x for x in list_files(tmp_path / "card") if x.parent.name not in nameless)[
        ::order
    ]
    watch = scanner.Scanner(folder := Path(os.path.relpath(tmp_path / "incoming")))
    for file in files:
        copy = folder / file.relative_to(tmp_path / "card")
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, copy)
        assert later(watch, 1) == later(watch, 1) == {}
    [scene] = later(watch, 5)
    assert product_at(scene).files == product_at(list_images(folder)[0]).files
    assert later(watch, 1) == later(watch, 60) == {}


@pytest.mark.parametrize("ship", [landsat, sentinel2])
def test_a_products_previews_are_no_scenes(ship, later, tmp_path):
    ship(tmp_path, np.maximum(PIXELS, 1))
    watch = scanner.Scanner(tmp_path)
    [scene] = [path for _ in range(40) for path in later(watch, 1)]
    assert product_at(scene).is_whole


def test_a_product_comes_when_its_metadata_lands_long_after_its_bands(later, tmp_path):
    sentinel2(tmp_path, np.maximum(PIXELS, 1))
    [metadata] = tmp_path.rglob("MTD_MSIL2A.xml")
    hidden = metadata.rename(tmp_path / ".late")
    watch = scanner.Scanner(tmp_path)
    assert metadata not in later(watch, 0) | later(watch, 60)
    hidden.rename(metadata)
    assert [path for _ in range(40) for path in later(watch, 1)] == [metadata]


def test_a_capture_comes_again_with_a_late_band(later, tmp_path):
    first = micasense(tmp_path, PIXELS)
    late = first.with_name("IMG_0000_5.tif")
    hidden = late.rename(tmp_path / ".late")
    watch = scanner.Scanner(tmp_path)
    partial = later(watch, 0) | later(watch, 6)
    hidden.rename(late)
    whole = later(watch, 0) | later(watch, 2) | later(watch, 6)
    assert list(partial) == list(whole) == [first]
    assert partial[first] != whole[first]


@pytest.mark.parametrize(
    ("keep_photos", "expected"),
    [(True, ["DJI_0420.JPG"]), (False, ["DJI_0421.TIF"]), (None, ["DJI_0420.JPG", "DJI_0421.TIF"])],
)
def test_a_shot_comes_as_its_photo_or_as_its_bands(keep_photos, expected, later, tmp_path):
    bands = ("Blue", "Green", "Red", "RedEdge", "NIR")
    dji({name: tmp_path / f"DJI_042{n}.TIF" for n, name in enumerate(bands, 1)}, PIXELS)
    (tmp_path / "DJI_0420.JPG").write_bytes(jpeg())
    watch = scanner.Scanner(tmp_path, keep_photos=keep_photos)
    assert [path.name for _ in range(10) for path in later(watch, 1)] == expected
