import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import rasterio.shutil

from rsedge_runtime import RsedgeError, map_archive
from rsedge_runtime.mapping.batch import cluster
from tests.runtime.mapping.mosaics import UTM, mosaic
from tests.standins import snapshot, write_raster

NAMES = ["2024/a.tif", "2025/a.tif", "b.TIF", "b.png", "поле 1.tif"]


@pytest.fixture
def archive(images, tmp_path):
    for index, name in enumerate(NAMES):
        driver = "PNG" if name.endswith("png") else "GTiff"
        place = UTM if driver == "GTiff" else {}
        write_raster(tmp_path / "in" / name, mosaic(images[index:], 8, 6)[0], driver, **place)
    return tmp_path / "in"


def maps(folder):
    return {
        str(p.relative_to(folder)): x
        for p, x in snapshot(folder).items()
        if p.suffix not in (".json", ".xml", ".qml")
    }


def test_a_bad_raster_stops_no_other_and_no_name_collides(rsedge, bundle, archive):
    (archive / "2024/bad.tif").write_text("not a raster")
    result = rsedge("map", bundle, archive, "-o", archive / "maps", "--format", "csv", status=1)
    assert "bad.tif: damaged" in result.stderr
    assert "1 of 6 rasters" in result.stderr
    assert all(text in result.stdout for text in ("km²", " px", "desert"))
    expected = {"2024/a.csv", "2025/a.csv", "b.TIF.csv", "b.png.csv", "поле 1.csv"}
    assert set(maps(archive / "maps")) == expected
    assert "folder" in rsedge("map", bundle, archive, "-o", "one.tif", status=2).stderr
    assert "rasters themselves" in rsedge("map", bundle, archive, "-o", archive, status=1).stderr


def test_only_what_has_changed_is_mapped_again(bundle, archive, tmp_path):
    first = map_archive(bundle, [archive], tmp_path / "out")
    os.utime(archive / NAMES[0], (1, 1))
    first[1].output.write_bytes(b"mine")
    first[2].output.unlink()
    second = map_archive(bundle, [archive], tmp_path / "out")
    assert [each.already_done for each in second] == [False, False, False, True, True]
    assert ["`overwrite=True`" in str(each.error) for each in second] == [
        True,
        True,
        False,
        False,
        False,
    ]
    assert first[1].output.read_bytes() == b"mine"
    third = map_archive(bundle, [archive], tmp_path / "out", overwrite=True)
    assert [each.areas for each in third] == [each.areas for each in first]
    assert all(each.error for each in map_archive(bundle, [archive], tmp_path / "out", stride=16))


def test_it_goes_on_after_a_kill(bundle, archive, tmp_path):
    flags = ["-o", tmp_path / "out", "--stride", "8", "--backend", "cpu"]
    with subprocess.Popen(
        [sys.executable, "-m", "rsedge", "map", bundle, archive, *flags]
    ) as process:
        while process.poll() is None and not (tmp_path / "out/2024/a.tif").exists():
            time.sleep(0.005)
        process.kill()
    outcomes = map_archive(bundle, archive, tmp_path / "out", stride=8)
    assert (outcomes[0].already_done, outcomes[-1].already_done) == (True, False)
    map_archive(bundle, archive, tmp_path / "unbroken", stride=8)
    assert maps(tmp_path / "out") == maps(tmp_path / "unbroken")


def test_a_map_appears_only_after_its_class_table(bundle, archive, tmp_path, monkeypatch):
    order, rename = [], Path.replace
    monkeypatch.setattr(
        Path, "replace", lambda old, new: order.append(new.name) or rename(old, new)
    )
    map_archive(bundle, archive, tmp_path / "out")
    assert order.index("a.tif.aux.xml") < order.index("a.tif")


def test_every_raster_in_a_folder_is_mapped_or_named(rsedge, bundle, pixels, tmp_path):
    kinds = {"a.tif": "GTiff", "b.img": "HFA", "c.gpkg": "GPKG", "d.dat": "ENVI", "e.nc": "netCDF"}
    write_raster(tmp_path / "a.tif", pixels, **UTM)
    (tmp_path / "in").mkdir()
    for name, driver in kinds.items():
        rasterio.shutil.copy(tmp_path / "a.tif", tmp_path / "in" / name, driver)
    rasterio.shutil.copy(tmp_path / "in/a.tif", tmp_path / "in/twice.vrt", "VRT")
    rasterio.shutil.copy(tmp_path / "a.tif", tmp_path / "in/f.vrt", "VRT")
    write_raster(
        tmp_path / "in/radar.tif", pixels[:, :, :1].astype("complex64"), dtype="complex_int16"
    )
    (tmp_path / "in/g.ecw").write_text("unknown to this GDAL")
    (tmp_path / "bad.zip").write_text("no zip")
    result = rsedge(
        "map", bundle, tmp_path / "in", tmp_path / "bad.zip", "-o", tmp_path / "out", status=1
    )
    assert set(maps(tmp_path / "out")) == {f"in/{name}.tif" for name in "abcdef"}
    for words in (
        "g.ecw: it is in no format",
        "twice.vrt, as its sources",
        "complex",
        "not a zip",
    ):
        assert words in result.stderr


def test_a_vrt_with_only_some_sources_mapped_is_refused(bundle, pixels, tmp_path):
    def vrt(name, *sources):
        bands = "".join(
            f"<SimpleSource><SourceFilename>{tmp_path / x}</SourceFilename></SimpleSource>"
            for x in sources
        )
        (tmp_path / name).write_text(
            '<VRTDataset rasterXSize="128" rasterYSize="96">'
            f'<VRTRasterBand dataType="Byte" band="1">{bands}</VRTRasterBand></VRTDataset>'
        )

    write_raster(tmp_path / "in/a.tif", pixels, **UTM)
    write_raster(tmp_path / "b.tif", pixels, **UTM)
    vrt("in/some.vrt", "in/a.tif", "b.tif")
    vrt("inner.vrt", "in/a.tif")
    vrt("in/nested.vrt", "inner.vrt")
    tif, some = map_archive(bundle, tmp_path / "in", tmp_path / "out")
    assert tif.error is None
    assert f"but not {tmp_path / 'b.tif'}" in str(some.error)


@pytest.mark.parametrize("is_old", [False, True], ids=["record", "first release's record"])
def test_a_changed_source_behind_a_vrt_is_mapped_anew(bundle, pixels, tmp_path, is_old):
    part = write_raster(tmp_path / "part.tif", pixels, **UTM)
    rasterio.shutil.copy(part, tmp_path / "mosaic.vrt", driver="VRT")

    def run():
        return map_archive(bundle, [tmp_path / "mosaic.vrt"], tmp_path / "out", overwrite=True)[0]

    first = run()
    if is_old:
        record = tmp_path / "out/.rsedge/mosaic.tif.json"
        record.write_text(json.dumps(json.loads(record.read_text()) | {"sources": None}))
    with rasterio.open(part) as file:
        file.stats()  # as a GIS does, which leaves them in a side file
    assert run().already_done
    write_raster(part, np.tile(pixels[:32, :32], (3, 4, 1)), **UTM)
    assert not (second := run()).already_done
    assert second.areas != first.areas


def test_a_changed_world_file_is_mapped_anew(bundle, archive, tmp_path):
    map_archive(bundle, [archive], tmp_path / "out")
    (archive / "b.pgw").write_text("10\n0\n0\n-10\n500005\n3999995\n")
    again = map_archive(bundle, [archive], tmp_path / "out", overwrite=True)
    assert [each.raster.name for each in again if not each.already_done] == ["b.png"]


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_maps(
    bundle, archive, images, tmp_path, monkeypatch
):
    (archive / "2024/bad.tif").write_text("not a raster")
    whole = (archive / NAMES[0]).read_bytes()
    (archive / "2024/cut.tif").write_bytes(whole[: len(whole) // 2])
    collared = np.maximum(mosaic(images, 8, 6)[0], 60)
    collared[:, :80] = 0  # undeclared, so the workers must be told of it
    write_raster(archive / "collared.tif", collared, **UTM)
    dask = [sys.executable, "-m", "dask"]
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    local += ["--scheduler-file", tmp_path / "scheduler.json"]
    with ExitStack() as stack:

        def start(name, *arguments):
            log = stack.enter_context((tmp_path / f"{name}.log").open("w"))
            process = stack.enter_context(subprocess.Popen([*dask, *arguments, *local], stderr=log))
            stack.callback(process.kill)
            return process

        start("scheduler", "scheduler", "--port", "0")
        workers = [start(f"worker{n}", "worker", "--nthreads", "2", "--no-nanny") for n in "01"]
        with cluster.distributed.Client(
            scheduler_file=tmp_path / "scheduler.json", timeout=60
        ) as client:
            client.wait_for_workers(2, timeout=60)
        address, results, fetch = (
            json.loads((tmp_path / "scheduler.json").read_text())["address"],
            [],
            cluster._result,
        )

        def fetch_and_kill(future):
            results.append(future)
            if len(results) == 8:
                workers[0].kill()
            return fetch(future)

        monkeypatch.setattr(cluster, "_result", fetch_and_kill)
        options = {"stride": 4, "backend": "cpu", "format": "csv"}
        outcomes = map_archive(bundle, archive, tmp_path / "there", scheduler=address, **options)
        assert workers[0].wait(10) < 0
    assert [each.raster.name for each in outcomes if each.error] == ["bad.tif", "cut.tif"]
    assert len(results) > 4 * len(NAMES)  # each raster was split
    map_archive(bundle, archive, tmp_path / "here", **options)
    assert maps(tmp_path / "there") == maps(tmp_path / "here")
    assert [(tmp_path / f"worker{n}.log").read_text().count("rsedge is loading") for n in "01"] == [
        1,
        1,
    ]


def test_a_scheduler_that_does_not_answer_is_named(bundle, archive, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_PATIENCE_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(RsedgeError, match="No Dask scheduler answers"):
            map_archive(bundle, archive, tmp_path / "out", scheduler=address)


def test_a_password_never_reaches_dask(bundle, archive, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster.distributed, "Client", None)
    with pytest.raises(RsedgeError, match="password or a token") as caught:
        map_archive(bundle, archive, tmp_path / "out", scheduler="ann:hunter2@127.0.0.1:1")
    assert "hunter2" not in str(caught.value)
