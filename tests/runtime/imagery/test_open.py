import io
import struct
import zlib

import numpy as np
import pytest
from PIL import Image

from rsedge_runtime import ImageError, Preprocessing
from tests.runtime.imagery.decoding import decode

PIXELS = np.random.default_rng(0).integers(0, 256, (12, 20, 3), np.uint8)


def encode(image, form, **options):
    image.save(buffer := io.BytesIO(), form, **options)
    return buffer.getvalue()


def rgb_png_of_16_bits():
    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", 1, 1, 16, 2, 0, 0, 0))
    pixel = chunk(b"IDAT", zlib.compress(b"\0" + struct.pack(">3H", 900, 1200, 700)))
    return b"\x89PNG\r\n\x1a\n" + header + pixel + chunk(b"IEND", b"")


def rgb_tiff_of_16_bits():
    eight = encode(Image.new("RGB", (2, 2)), "TIFF")
    return eight.replace(struct.pack("<3H", 8, 8, 8), struct.pack("<3H", 16, 16, 16)) + bytes(12)


@pytest.mark.parametrize("form", ["PNG", "TIFF", "BMP", "WEBP", "JPEG2000"])
def test_lossless_formats_give_their_pixels(form):
    data = encode(Image.fromarray(PIXELS), form, lossless=True)
    assert np.array_equal(decode(data), PIXELS)


@pytest.mark.parametrize("mode", ["L", "LA", "P", "RGBA", "CMYK"])
def test_every_colour_mode_becomes_rgb(mode):
    image = Image.new("RGB", (4, 4), (102, 102, 102)).convert(mode)
    assert decode(encode(image, "TIFF")).getpixel((0, 0)) == (102, 102, 102)


def test_exif_rotation_is_applied():
    exif = Image.Exif()
    exif[0x0112] = 6
    data = encode(Image.fromarray(PIXELS), "PNG", exif=exif)
    assert np.array_equal(decode(data), np.rot90(PIXELS, -1))


@pytest.mark.parametrize(
    "data",
    [
        rgb_png_of_16_bits(),
        rgb_tiff_of_16_bits(),
        encode(Image.new("I;16", (4, 4), 900), "PNG"),
        encode(Image.new("F", (4, 4), 0.3), "TIFF"),
    ],
    ids=["rgb-png", "rgb-tiff", "grey-png", "float-tiff"],
)
def test_deep_images_are_refused_not_cut_to_8_bits(data):
    with pytest.raises(ImageError, match="more than 8 bits"):
        decode(data)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (PIXELS / 255, "float64"),
        (PIXELS.astype(np.uint16), "uint16"),
        (PIXELS.transpose(2, 0, 1), "transpose"),
        (PIXELS[None], "one image"),
        (PIXELS[:0], "shape"),
        (None, "NoneType is not an image"),
        (b"", "not a JPEG"),
        (encode(Image.fromarray(PIXELS), "JPEG")[:-40], "damaged"),
        ("nowhere.jpg", "nowhere.jpg: no such file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_says_what_is_wrong(source, message):
    with pytest.raises(ImageError, match=message):
        decode(source)


def test_every_kind_of_source_is_prepared_alike(tmp_path):
    path = tmp_path / "scene.png"
    Image.fromarray(PIXELS).save(path)
    expected = Preprocessing(8, 16).prepare(PIXELS)
    with Image.open(path) as opened:
        for source in (path, str(path), path.read_bytes(), opened, np.asfortranarray(PIXELS)):
            assert np.array_equal(Preprocessing(8, 16).prepare(source), expected)


def test_normalisation_is_the_usual_formula():
    preprocessing = Preprocessing()
    gain, offset = preprocessing.normalisation
    expected = (PIXELS / 255 - preprocessing.mean) / preprocessing.std
    assert PIXELS * gain + offset == pytest.approx(expected, abs=1e-5)
