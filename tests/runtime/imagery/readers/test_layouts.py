"""One scene has one answer, however it is stored and whichever command reads it."""

import itertools
import sys

import numpy as np
import pytest
import rasterio.shutil
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from rsedge_runtime import Bands, Classifier, ImageError, Preprocessing, map_raster
from rsedge_runtime.imagery import preprocessor
from tests.runtime.mapping.mosaics import UTM
from tests.standins import write_raster

COLOURS = ("red", "green", "blue")
# Each type's value for a level of 8 bits, and for no data.
DEPTHS = {
    "uint8": (1, 0),
    "uint16": (10, 65535),
    "int16": (10, -9999),
    "int32": (1000, -1),
    "float32": (1 / 255, np.finfo("float32").min),
    "float64": (1 / 255, -9999),
}
VALID = np.indices((48, 48)).sum(axis=0) > 20
numbers = itertools.count()


@pytest.fixture(scope="module")
def scene(images):
    return np.asarray(Image.open(images[20]).resize((48, 48))).clip(1, 254)


@pytest.fixture(scope="module")
def plain(bundle):
    with Classifier(bundle, backend="cpu", precision="fp32") as classifier:
        yield classifier


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("layouts")


def both(plain, path, **options):
    """The label and confidence by `predict`, once `map` has given the same."""
    with Classifier(plain.session.bundle.path, backend="cpu", precision="fp32", **options) as own:
        one = own.predict(path)
    mapped = map_raster(plain, path, tile=48, **options)
    assert (plain.classes[mapped.labels.item()], mapped.confidence.item()) == answer(one)
    return one.label, one.confidence


def answer(result):
    return result.label, pytest.approx(result.confidence, abs=1e-5)


def masked(scene):
    return np.ma.masked_array(scene, np.dstack([~VALID] * 3))


@settings(derandomize=True, deadline=None, database=None, max_examples=250)
@given(
    dtype=st.sampled_from(["uint8"] * 4 + list(DEPTHS)),
    order=st.permutations(range(3)),
    naming=st.sampled_from(["tags", "flag", "none"]),
    mask=st.sampled_from([None, "nodata", "flag", "alpha", "inside", "beside", "nan"]),
    infrared=st.booleans(),
    scaled=st.booleans(),
    profile=st.fixed_dictionaries(
        {
            "interleave": st.sampled_from(["pixel", "band"]),
            "tiled": st.booleans(),
            "compress": st.sampled_from(["none", "lzw", "deflate", "zstd", "lerc", "packbits"]),
            "bigtiff": st.sampled_from(["no", "yes"]),
            "endianness": st.sampled_from(["little", "big"]),
        }
    ),
)
@pytest.mark.slow
def test_predict_and_map_agree_on_every_layout(
    plain, scene, folder, dtype, order, naming, mask, infrared, scaled, profile
):
    (step, nothing), options, profile = (
        DEPTHS[dtype],
        {},
        profile | UTM | {"blockxsize": 16, "blockysize": 16},
    )
    order = range(3) if naming == "none" else order
    mask = "nodata" if mask == "nan" and dtype[0] != "f" else mask
    offset = 500 * step if scaled and dtype != "uint8" else 0
    values = (scene[:, :, list(order)].astype(float) * step + offset).astype(dtype)
    roles = [COLOURS[n] if naming == "tags" else "undefined" for n in order]
    if infrared:
        values, roles = np.dstack([values, values[::-1, :, :1]]), [*roles, "undefined"]
    if mask:
        values[~VALID] = np.nan if mask == "nan" else nothing
    if mask == "alpha":
        values, roles = np.dstack([values, (255 * VALID).astype(dtype)]), [*roles, "alpha"]
    profile |= {"nodata": nothing} if mask == "nodata" else {}
    profile |= {"mask": VALID} if mask in ("inside", "beside") else {}
    options |= {"nodata": nothing} if mask == "flag" else {}
    options |= {"bands": [list(order).index(n) + 1 for n in range(3)]} if naming == "flag" else {}
    if scaled:
        profile |= {
            "scales": [0.5 / step] * len(roles),
            "offsets": [-offset / step / 2] * len(roles),
        }
        options |= {"scaled": True, "value_range": (0, 127.5)}
    elif dtype != "uint8":
        options |= {"value_range": (0, 255 * step)}
    if profile["compress"] == "lerc":
        profile["endianness"] = "little"
    path = folder / f"{next(numbers)}.tif"
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=mask == "inside"):
        write_raster(path, values, roles=roles, photometric="minisblack", **profile)
    if infrared and naming == "none":
        with pytest.raises(ImageError, match="nothing says which of its"):
            Classifier(plain.session.bundle.path, **options).predict(path)
        with pytest.raises(ImageError, match="nothing says which of its"):
            map_raster(plain, path, **options)
    else:
        assert both(plain, path, **options) == answer(
            plain.predict(masked(scene) if mask else scene)
        )


@pytest.mark.parametrize("bigtiff", ["no", "yes"])
@pytest.mark.parametrize("interleave", ["pixel", "band"])
@pytest.mark.parametrize("mask", [None, "nodata", "alpha", "inside", "beside"])
def test_a_tiff_that_pillow_opens_keeps_its_mask(plain, scene, tmp_path, mask, interleave, bigtiff):
    values = scene * VALID[:, :, None] if mask else scene
    profile = {"nodata": {"nodata": 0}, "alpha": {"alpha": "yes"}, None: {}}.get(
        mask, {"mask": VALID}
    )
    values = np.dstack([values, np.uint8(255) * VALID]) if mask == "alpha" else values
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=mask == "inside"):
        path = write_raster(
            tmp_path / "a.tif", values, interleave=interleave, bigtiff=bigtiff, **profile
        )
    assert both(plain, path) == answer(plain.predict(masked(scene) if mask else scene))


@pytest.mark.parametrize(
    ("name", "driver", "profile"),
    [
        ("a.tif", "GTiff", {"compress": "webp", "webp_lossless": True}),
        ("a.img", "HFA", {}),
        ("a.bil", "ENVI", {}),
        ("a.gpkg", "GPKG", {"tile_format": "PNG"}),
        ("a.jp2", "JP2OpenJPEG", {"reversible": "yes", "quality": 100}),
        ("a.png", "PNG", {}),
        ("a.bmp", "BMP", {}),
    ],
)
def test_every_format_gives_the_same(plain, scene, tmp_path, name, driver, profile):
    path = write_raster(tmp_path / name, scene, driver, **profile, **UTM)
    assert both(plain, path) == answer(plain.predict(scene))


@pytest.mark.parametrize("kind", ["alpha", "clear colour", "jpeg"])
def test_a_picture_keeps_its_mask(plain, scene, tmp_path, kind):
    path, black = tmp_path / ("a.jpg" if kind == "jpeg" else "a.png"), scene * VALID[:, :, None]
    if kind == "alpha":
        Image.fromarray(np.dstack([black, np.uint8(255) * VALID])).save(path)
    elif kind == "clear colour":
        Image.fromarray(black).save(path, transparency=(0, 0, 0))
    else:
        rasterio.shutil.copy(write_raster(tmp_path / "a.tif", scene, mask=VALID), path, "JPEG")
        scene = np.asarray(Image.open(path))
    label, confidence = both(plain, path)
    expected = plain.predict(masked(scene))
    assert (label, confidence) == (expected.label, pytest.approx(expected.confidence, abs=1e-3))
    assert np.array_equal(
        plain.preprocessing.prepare(path), plain.preprocessing.prepare(path.read_bytes())
    )
    assert plain.preprocessing.prepare(path)[0, 0] == pytest.approx(
        scene[VALID].mean(axis=0), abs=1.5
    )


@pytest.mark.parametrize("name", ["a.tif", "a.png", "a.avif"])
def test_a_turned_picture_is_upright_for_both(plain, scene, tmp_path, name):
    (exif := Image.Exif())[0x0112] = 6
    Image.fromarray(np.rot90(scene)).save(
        tmp_path / name, exif=exif, quality=100
    ) if name != "a.tif" else Image.fromarray(np.rot90(scene)).save(tmp_path / name, exif=exif)
    both(plain, tmp_path / name)
    assert np.abs(Preprocessing(48, 48).prepare(tmp_path / name) - scene.astype(int)).mean() < 3


def test_a_rounded_nodata_value_masks_as_in_gdal(plain, scene, tmp_path):
    values = np.where(VALID[:, :, None], scene, np.finfo("float32").min).astype("float32")
    expected = answer(plain.predict(masked(scene)))
    path = write_raster(tmp_path / "a.tif", values, nodata=-3.402823e38)
    assert both(plain, path, value_range=(0, 255)) == expected
    assert map_raster(plain, path, tile=48, value_range=(0, 255)).areas[expected[0]] == VALID.sum()
    path = write_raster(tmp_path / "b.tif", values)
    assert both(plain, path, value_range=(0, 255), nodata=-3.4e38) == expected


def test_a_vrt_may_have_bands_of_several_types(plain, scene, tmp_path):
    deep = write_raster(tmp_path / "a.tif", scene.astype("uint16") * 10)
    rasterio.shutil.copy(deep, vrt := tmp_path / "a.vrt", driver="VRT")
    vrt.write_text(vrt.read_text().replace('"UInt16" band="2"', '"Float32" band="2"'))
    assert both(plain, vrt, value_range=(0, 2550)) == answer(plain.predict(scene))


def test_an_image_with_no_data_gets_no_class(plain, scene, tmp_path):
    empty = write_raster(tmp_path / "a.tif", 0 * scene, nodata=0)
    clear = Image.new("RGBA", (8, 8), (90, 90, 90, 0))
    sources = [empty, empty.read_bytes(), clear, np.ma.masked_array(scene, True)]
    results = [*plain.predict_many(sources, return_errors=True)]
    results += plain.predict_many(iter(sources), return_errors=True)
    assert ["no data at all" in str(result) for result in results] == [True] * 8
    assert plain.predict(np.dstack([scene, 0 * scene[:, :, 0]])).label  # a camera's padding


@pytest.mark.parametrize(
    "profile",
    [
        {"photometric": "minisblack", "interleave": "band", "compress": "lzw"},
        {"photometric": "minisblack"},
        {"compress": "lerc"},
        {"roles": COLOURS[::-1]},
        {"nodata": 0},
        {"mask": VALID},
        {"scales": [2] * 3},
    ],
    ids=lambda profile: next(iter(profile)),
)
def test_without_gdal_what_pillow_might_misread_is_refused(
    plain, scene, tmp_path, monkeypatch, profile
):
    path = write_raster(tmp_path / "a.tif", scene * VALID[:, :, None], **profile)
    fine = [write_raster(tmp_path / f"{n}.tif", scene, **UTM, nodata=n) for n in (None, 0)]
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(ImageError, match=r'pip install ".\[geo\]"'):
        plain.predict(path)
    assert [answer(plain.predict(scene))] * 2 == [
        (x.label, x.confidence) for x in map(plain.predict, fine)
    ]


def test_a_pil_image_that_has_lost_its_colours_is_refused(plain, scene, tmp_path):
    path = write_raster(
        tmp_path / "a.tif", scene, photometric="minisblack", interleave="band", compress="lzw"
    )
    with pytest.raises(ImageError, match="first band"):
        plain.predict(Image.open(path))


@pytest.mark.parametrize("crop", [None, 0.875])
@pytest.mark.parametrize("filter_", ["bilinear", "bicubic", "nearest"])
@pytest.mark.parametrize("bands", [None, Bands((3, 1), 3, "uint8")], ids=str)
def test_reading_by_strips_gives_the_pixels_of_reading_whole(
    scene, tmp_path, monkeypatch, crop, filter_, bands
):
    ones = (0.5,) * (2 if bands else 3)
    model = Preprocessing(16, 16, ones, ones, filter_, bands, crop)
    path = write_raster(tmp_path / "a.tif", scene[:40], mask=VALID[:40])
    whole = model.prepare(path)
    monkeypatch.setattr(preprocessor, "WINDOW_BYTES", 1000)
    assert model.prepare(path) == pytest.approx(whole.astype(int), abs=2)
