"""A map says what it was made with and from, and nothing private."""

import csv
import hashlib
import json
import os
from pathlib import Path

import pyogrio
import pytest
import rasterio
from PIL import Image

from rsedge_runtime import map_archive, map_raster
from rsedge_runtime.imagery.readers.base import Reader
from rsedge_runtime.mapping.provenance import Provenance, source_name, tags_of
from rsedge_runtime.storage.locations import Address
from tests.runtime.mapping.mosaics import UTM
from tests.standins import write_raster

FORMATS = ("tif", "gpkg", "geojson", "csv", "png")
KEYS = ("model", "model_checksum", "source", "product", "date")


def recorded(path):
    if path.suffix == ".tif":
        with rasterio.open(path) as file:
            tags = file.tags()
    elif path.suffix == ".gpkg":
        tags = pyogrio.read_info(path, "map")["layer_metadata"]
    elif path.suffix == ".geojson":
        tags = json.loads(path.read_text())["provenance"]
    elif path.suffix == ".csv":
        *_, tags = csv.DictReader(path.read_text(encoding="utf-8").splitlines())
    else:
        with Image.open(path) as picture:
            tags = picture.info
    return {key: tags[key] for key in KEYS if tags.get(key)}


@pytest.fixture
def model(bundle):
    manifest = (bundle / "manifest.json").read_bytes()
    return {
        "model": json.loads(manifest)["model"],
        "model_checksum": hashlib.sha256(manifest).hexdigest(),
    }


@pytest.fixture
def raster(pixels, tmp_path):
    (tmp_path / "secret-client").mkdir()
    return write_raster(tmp_path / "secret-client/поле <1> & 'b'.tif", pixels, **UTM)


@pytest.mark.parametrize("form", FORMATS)
def test_each_format_names_the_model_the_source_and_its_date(
    classifier, model, raster, tmp_path, monkeypatch, form
):
    monkeypatch.setattr(Reader, "product", "Sentinel-2 L2A")
    with rasterio.open(raster, "r+") as file:
        file.update_tags(ns="IMAGERY", ACQUISITIONDATETIME="2024-05-01")
    wanted = model | {"source": raster.name, "product": "Sentinel-2 L2A", "date": "2024-05-01"}
    result = map_raster(classifier, raster, tmp_path / f"m.{form}")
    assert recorded(tmp_path / f"m.{form}") == wanted
    assert result.provenance == Provenance(**wanted)
    for file in tmp_path.glob("m.*"):
        assert b"secret-client" not in file.read_bytes(), file


def test_inspect_shows_the_checksum_that_a_map_has(rsedge, bundle, raster, tmp_path):
    rsedge("map", bundle, raster, "-o", tmp_path / "m.tif")
    checksum = recorded(tmp_path / "m.tif")["model_checksum"]
    assert f"Checksum: {checksum}\n" in rsedge("inspect", bundle).stdout


def test_the_time_at_which_a_file_was_saved_is_not_its_date(bundle, model, raster, tmp_path):
    with rasterio.open(raster, "r+") as file:
        file.update_tags(TIFFTAG_DATETIME="2020:01:02 03:04:05")
    (done,) = map_archive(bundle, [raster], tmp_path / "maps")
    assert recorded(done.output) == model | {"source": raster.name}


@pytest.mark.parametrize("form", ["gpkg", "geojson"])
def test_a_vector_layers_description_has_the_facts(classifier, model, raster, tmp_path, form):
    map_raster(classifier, raster, path := tmp_path / f"m.{form}")
    assert pyogrio.read_info(path, 0)["layer_metadata"]["DESCRIPTION"] == (
        f"Model: {model['model']}; Model checksum: {model['model_checksum']}; Source: {raster.name}"
    )


@pytest.mark.parametrize(
    ("url", "name"),
    [
        ("https://me:secret@host.example/a/scene.tif?token=secret#secret", "scene.tif"),
        ("https://host.example/secret/my%20scene.TIF;jsessionid=secret", "my scene.TIF"),
        ("https://host.example/o/secret%2Fscene.jp2?alt=media", "scene.jp2"),
        ("https://host.example/get/a.tif%3Fkey%3Dsecret.tif", "a web address"),
        ("https://host.example/download/secret", "a web address"),
        ("https://host.example/download/eyJhbGci.eyJzdWIi.secretSignature", "a web address"),
        ("https://secret.example", "a web address"),
    ],
)
def test_of_an_address_only_a_files_name_is_kept(url, name):
    assert source_name([Address(url)]) == name


def test_several_files_a_variable_and_a_folder_go_by_their_names(tmp_path, monkeypatch):
    files = [tmp_path / f"B{n}.tif" for n in range(1, 8)]
    assert source_name(files[:3]) == "B1.tif, B2.tif, B3.tif"
    assert source_name(files) == "B1.tif to B7.tif (7 files)"
    assert source_name([Path(f'NETCDF:"{tmp_path}/scene.nc":red')]) == "scene.nc:red"
    monkeypatch.chdir(tmp_path)
    assert source_name([Path("bands/..")]) == tmp_path.name


def test_a_name_that_is_not_text_is_escaped():
    odd = Provenance(source=os.fsdecode(b"caf\xe9\n\x1b.tif"))
    assert tags_of(odd) == {"source": r"caf\udce9 \x1b.tif"}
