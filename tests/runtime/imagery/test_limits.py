import gzip
import io
import struct
import tracemalloc
import zipfile
import zlib

import pytest
import rasterio
from PIL import Image

from rsedge_runtime import (
    BundleError,
    Classifier,
    ImageError,
    Preprocessing,
    RsedgeError,
    map_raster,
)
from rsedge_runtime.datasets import read_dataset
from rsedge_runtime.imagery.finding import list_images


@pytest.fixture(autouse=True)
def little_memory(bundle):
    tracemalloc.start()
    yield
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 40e6


@pytest.mark.filterwarnings("ignore::PIL.Image.DecompressionBombWarning")
@pytest.mark.parametrize("pillows_limit", [Image.MAX_IMAGE_PIXELS, None])
def test_an_image_that_claims_too_many_pixels_is_refused_unread(monkeypatch, pillows_limit):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", pillows_limit)
    Image.new("RGB", (1, 1)).save(file := io.BytesIO(), "PNG")
    header = b"IHDR" + struct.pack(">II", 50_000, 50_000) + file.getvalue()[24:29]
    forged = (
        file.getvalue()[:12] + header + struct.pack(">I", zlib.crc32(header)) + file.getvalue()[33:]
    )
    with pytest.raises(ImageError, match=r"over 175,000,000 pixels.*rsedge map"):
        Preprocessing().prepare(forged)


def test_a_100_megapixel_photo_passes_without_a_word(rsedge, bundle, tmp_path, recwarn):
    Image.new("L", (11_648, 8736), 90).save(tmp_path / "large.jpg")
    assert "large.jpg" in rsedge("predict", bundle, tmp_path / "large.jpg").stdout
    assert not [w for w in recwarn if w.category is Image.DecompressionBombWarning]


def test_a_zip_bomb_is_refused_from_its_directory(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        with archive.open("forest/1.bmp", "w") as member:
            for _ in range(110):
                member.write(bytes(10**6))
        archive.writestr("river/2.bmp", b"")
    with pytest.raises(RsedgeError, match=r"would unpack to 0\.1 GB"):
        read_dataset(tmp_path / "a.zip")


def test_a_zip_names_nothing_outside_itself(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name in ("../up.jpg", "a/../../up.jpg", "..\\up.jpg", "/root/b.jpg"):
            archive.writestr(name, b"")
    assert list_images(tmp_path / "a.zip") == [tmp_path / "a.zip/root/b.jpg"]


@pytest.mark.parametrize(("name", "error"), [("manifest.json", BundleError), ("a.tif", ImageError)])
def test_a_huge_file_is_refused_unread(own_bundle, name, error):
    with (own_bundle / name).open("wb") as file:
        file.truncate(2 * 10**9)  # sparse
    with pytest.raises(error, match=rf"{name}.* over [\d,]+ bytes"):
        Classifier(own_bundle).predict(own_bundle / name)


@pytest.mark.parametrize("options", [{}, {"value_range": (0, 3000)}, {"bands": (1,)}], ids=str)
@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_a_raster_of_too_many_pixels_is_refused_unread(bundle, tmp_path, options, dtype):
    profile = {"dtype": dtype, "tiled": True, "sparse_ok": True}
    rasterio.open(tmp_path / "a.tif", "w", "GTiff", 14_000, 14_000, 1, **profile).close()
    with pytest.raises(ImageError, match="over 175,000,000 pixels"):
        Classifier(bundle, **options).predict(tmp_path / "a.tif")


def test_a_tar_bomb_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("rsedge_runtime.storage.archives._SUSPECT_BYTES", 10**6)
    (tmp_path / "a.tar.gz").write_bytes(gzip.compress(bytes(5 * 10**6)))
    with pytest.raises(RsedgeError, match="would unpack"):
        read_dataset(tmp_path / "a.tar.gz")


def test_a_tile_of_any_size_is_mapped_in_little_memory(bundle, tmp_path):
    profile = {"dtype": "uint8", "tiled": True, "sparse_ok": True}
    rasterio.open(tmp_path / "a.tif", "w", "GTiff", 6000, 6000, 3, **profile).close()
    result = map_raster(Classifier(bundle), tmp_path / "a.tif", tile=5000, nodata=float("nan"))
    assert (result.labels >= 0).tolist() == [[True, True], [True, True]]
