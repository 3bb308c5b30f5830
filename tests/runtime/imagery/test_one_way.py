"""The way of one image: short, and the same for every caller."""

import sys
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import rsedge_runtime
from rsedge_runtime import Classifier, ImageError, Preprocessing
from rsedge_runtime.imagery.open import open_image
from rsedge_runtime.imagery.preprocessor import Preprocessor
from rsedge_runtime.imagery.readers.jpeg import read_plain_jpeg
from rsedge_runtime.imagery.view import resolve
from rsedge_runtime.options import ReadOptions
from tests.standins import write_raster

PACKAGE = Path(rsedge_runtime.__file__).parent


def entries(function, *arguments):
    """How often the second call of a function comes into each of our files from another."""
    counts = Counter()

    def own_file(frame):
        path = Path(frame.f_code.co_filename)
        return path.relative_to(PACKAGE).as_posix() if path.is_relative_to(PACKAGE) else None

    def profile(frame, event, _):
        if event != "call" or (file := own_file(frame)) is None:
            return
        caller = frame.f_back
        while caller is not None and own_file(caller) is None:
            caller = caller.f_back
        if caller is None or own_file(caller) != file:
            counts[file] += 1

    function(*arguments)
    sys.setprofile(profile)
    try:
        function(*arguments)
    finally:
        sys.setprofile(None)
    return counts


def test_one_image_passes_at_most_eight_files_and_comes_back_to_none(bundle, images):
    with Classifier(bundle, backend="cpu") as classifier:
        counts = entries(classifier.predict, images[0])
    assert len(counts) <= 8, counts
    assert set(counts.values()) == {1}, counts


def test_a_jpeg_is_prepared_by_three_files(images):
    assert list(entries(Preprocessor(Preprocessing()).prepare_input, images[0]).items()) == [
        ("imagery/preprocessor.py", 1),
        ("imagery/readers/jpeg.py", 1),
        ("imagery/transforms/resizing.py", 1),
    ]


@pytest.mark.parametrize("mode", ["RGB", "L", "CMYK"])
@pytest.mark.parametrize("orientation", range(10))
@pytest.mark.parametrize("size", [(50, 30), (400, 300)])
def test_the_short_way_of_a_jpeg_file_gives_the_pixels_of_the_readers(
    tmp_path, mode, orientation, size
):
    noise = np.random.default_rng(0).integers(0, 256, (*size, 3), np.uint8)
    exif = Image.Exif()
    exif[0x0112] = orientation
    path = tmp_path / "a.jpg"
    Image.fromarray(noise).convert(mode).save(path, exif=exif)
    assert read_plain_jpeg(str(path), None) is not None
    first = Preprocessing(8, 8)
    preprocessor = Preprocessor(Preprocessing(48, 48))
    short = preprocessor.prepare_input(path, first)
    long = preprocessor.prepare_input(path.read_bytes(), first)
    assert np.array_equal(short.pixels, long.pixels)
    assert np.array_equal(short.later(), long.later())


def test_a_jpeg_in_an_archive_takes_the_short_way_unless_it_has_a_side_file(tmp_path, images):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(images[0], "in/plain.jpg")
        archive.write(images[0], "masked.jpg")
        archive.writestr("masked.jpg.msk", b"")
    tile = read_plain_jpeg(str(tmp_path / "a.zip/in/plain.jpg"), None)
    assert np.array_equal(tile.values, Image.open(images[0]))
    assert read_plain_jpeg(str(tmp_path / "a.zip/masked.jpg"), None) is None
    assert read_plain_jpeg(str(tmp_path / "a.zip/absent.jpg"), None) is None


def test_a_file_that_only_has_a_jpegs_name_is_left_to_the_readers(tmp_path):
    path = tmp_path / "a.jpg"
    Image.new("RGB", (9, 9), (1, 2, 3)).save(path, "PNG")
    assert Preprocessing(8, 8).prepare(path)[0, 0].tolist() == [1, 2, 3]
    path.write_text("no image")
    with pytest.raises(ImageError, match=r"a\.jpg: not a JPEG"):
        Preprocessing(8, 8).prepare(path)


def test_options_that_are_given_replace_those_of_the_model():
    model = Preprocessing(nodata=5, scaled=True)
    own = resolve(ReadOptions(), model)
    assert (own.nodata, own.scaled) == (5, True)
    given = resolve(ReadOptions(nodata=0, scaled=False), model)
    assert (given.nodata, given.scaled) == (0, False)
    assert given.model == Preprocessing(nodata=0)
    assert not given.is_plain
    assert resolve(ReadOptions(nodata=np.nan, scaled=False), model).is_plain


def test_without_a_model_a_view_has_every_band(tmp_path):
    array = np.arange(8 * 8 * 5, dtype=np.uint16).reshape(8, 8, 5)
    with open_image(write_raster(tmp_path / "a.tif", array), ReadOptions(nodata=0)) as view:
        values = view.whole().values
    assert np.isnan(values[0, 0, 0])
    assert np.array_equal(values.ravel()[1:], array.ravel()[1:])
