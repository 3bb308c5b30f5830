"""Rasters on a web server."""

import json
import logging
import traceback
from pathlib import Path

import numpy as np
import pytest
import rasterio.shutil
import shapely

from rsedge_runtime import ImageError, map_archive, map_raster
from tests.range_server import served
from tests.runtime.mapping.mosaics import UTM
from tests.runtime.mapping.tiles.test_area import polygons
from tests.standins import write_raster

LOGIN = "ann:hunter2"
QUERY = "?X-Amz-Credential=AKIA/2026&X-Amz-Signature=c0ffee/f00d"
SECRETS = ("hunter2", "AKIA", "c0ffee", "f00d")
MIDWAY = 200_000  # bytes


def signed(address):
    return address.replace("//", f"//{LOGIN}@") + QUERY


def leaked(text):
    return [secret for secret in SECRETS if secret in text]


def all_of(error):
    """Also the context that a traceback would leave out."""
    if error is None:
        return ""
    printed = traceback.format_exception(error)
    return f"{printed} {error!r} {vars(error)} {all_of(error.__context__)}"


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setenv("GDAL_HTTP_RETRY_DELAY", "0.001")


def write_cog(folder, pixels):
    plain = write_raster(folder / "plain.tif", pixels, **UTM)
    rasterio.shutil.copy(plain, folder / "cog.tif", "COG", blocksize=128, compress="none")
    plain.unlink()
    return folder / "cog.tif"


@pytest.fixture(scope="module")
def cog(pixels, tmp_path_factory):
    return write_cog(tmp_path_factory.mktemp("served"), np.tile(pixels, (4, 4, 1)))


def test_a_hundredth_of_a_cog_fetches_under_a_twentieth(rsedge, bundle, pixels, tmp_path):
    cog = write_cog(tmp_path, np.tile(pixels, (40, 30, 1)))
    area = polygons(tmp_path / "a.gpkg", [shapely.box(1000, 2000, 1384, 2384)])
    local = rsedge("map", bundle, cog, "--area", area, "-o", tmp_path / "here.csv").stdout
    with served(cog) as (address, sent):
        there = rsedge("map", bundle, address, "--area", area, "-o", tmp_path / "there.csv")
        assert 0.005 < sent() / cog.stat().st_size < 0.05
    assert there.stdout == local
    assert (tmp_path / "there.csv").read_text() == (tmp_path / "here.csv").read_text()


def test_an_archive_keeps_no_credential_and_outlives_a_signature(rsedge, bundle, cog, tmp_path):
    with served(cog, login=LOGIN) as (address, _):
        runs = [
            rsedge("map", bundle, signed(address) + end, "-o", tmp_path, "--json", "-v")
            for end in ("1", "2")
        ]
    found = [json.loads(run.stdout)["maps"][0] for run in runs]
    assert [(x["raster"], x["already_done"]) for x in found] == [(address, False), (address, True)]
    files = [f"{file} {file.read_bytes()}" for file in tmp_path.rglob("*") if file.is_file()]
    assert len(files) == 4
    assert leaked(f"{files} {[run.output for run in runs]}") == []


def test_addresses_that_differ_only_by_their_query_share_no_map(bundle, cog, tmp_path):
    with served(cog) as (address, _):
        addresses = [f"{address}?id=1", f"{address}?id=2"]
        first, second = map_archive(bundle, addresses, tmp_path, overwrite=True)
    assert first.error is None
    assert "same host and path" in str(second.error)


@pytest.mark.parametrize("after", [0, MIDWAY], ids=["at opening", "midway"])
def test_a_busy_server_is_asked_again(classifier, cog, after):
    with served(cog, after=after, status=503, times=4) as (address, _):
        result = map_raster(classifier, address)
    assert np.array_equal(result.confidence, map_raster(classifier, cog).confidence)


@pytest.mark.parametrize(
    ("behaviour", "said"),
    [
        ({"after": 0, "status": 403}, "HTTP 403 Forbidden.*expired"),
        ({"after": MIDWAY, "status": 403}, "HTTP 403 Forbidden.*expired"),
        ({"beyond": MIDWAY, "status": 410}, "HTTP 410 Gone"),
        ({"after": MIDWAY, "status": 502}, "HTTP 502"),
        ({"login": "bob:other"}, "HTTP 401.*password"),
        ({"ranges": False}, "HTTP 200 and no range"),
        *(({"after": n}, "the connection") for n in (0, 300, 3000, MIDWAY, 500_000)),
    ],
    ids=str,
)
def test_a_failure_has_its_status_and_no_credential(
    classifier, cog, tmp_path, caplog, capfd, behaviour, said
):
    caplog.set_level(logging.DEBUG)
    with served(cog, **behaviour) as (address, _), pytest.raises(ImageError, match=said) as caught:
        map_raster(classifier, signed(address), tmp_path / "m.tif")
    assert str(caught.value).startswith(f"{address}: can't be fetched")
    assert any(record.name.startswith("rasterio") for record in caplog.records)
    assert leaked(f"{all_of(caught.value)} {caplog.text} {capfd.readouterr()}") == []
    assert list(tmp_path.iterdir()) == []


def test_the_status_is_known_though_the_server_is_well_again(classifier, cog, monkeypatch):
    monkeypatch.setattr("rsedge_runtime.imagery.readers.servers.range_status", lambda _: 206)
    with served(cog, after=0, status=503) as (url, _), pytest.raises(ImageError, match="HTTP 503"):
        map_raster(classifier, url)


def test_a_server_behind_a_vrt_is_named_with_its_status(classifier, cog, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    rasterio.shutil.copy(cog, vrt := tmp_path / "a.vrt", "VRT")
    with served(cog, after=MIDWAY, status=403) as (address, _):
        source = f"/vsicurl/{signed(address)}".replace("&", "&amp;")
        vrt.write_text(vrt.read_text().replace(str(cog), source))
        with pytest.raises(ImageError, match=f"refers to {address}, .* HTTP 403") as caught:
            map_raster(classifier, vrt)
    assert leaked(f"{all_of(caught.value)} {caplog.text}") == []


def test_a_classifier_refuses_an_address_without_quoting_it(classifier, cog):
    with served(cog) as (address, sent):
        for source in (signed(address), Path(signed(address))):
            with pytest.raises(ImageError, match="only by `rsedge map`") as caught:
                classifier.predict(source)
            (returned,) = classifier.predict_many([source], return_errors=True)
            assert leaked(all_of(caught.value) + all_of(returned)) == []
        assert sent() == 0


def test_map_takes_only_a_web_servers_address(rsedge, bundle, cog, tmp_path):
    with served(cog) as (address, sent):
        other = signed(address).replace("http", "ftp")
        said = rsedge("map", bundle, other, "-o", tmp_path / "m.tif", "-v", status=1).stderr
        assert sent() == 0
    assert "https://" in said
    assert leaked(said) == []
