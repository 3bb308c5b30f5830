import numpy as np
import pytest

from rsedge_export.graph.running import open_session
from rsedge_export.packaging.whole.pixels import input_shape, prepared
from rsedge_export.packaging.whole.writer import GraphWriter
from rsedge_runtime import Bands, ImageError, Preprocessing
from rsedge_runtime.imagery.preprocessing import ALIASED, FILTERS
from rsedge_runtime.imagery.spec import ImagerySpec

SIZES = (28, 36), (32, 48), (1, 1), (20, 101), (301, 97), (28, 50), (330, 450)
DEEP = {"mean": (120, 130, 140), "std": (70, 70, 70), "bands": Bands((3, 1, 2), 4, "float32")}


def in_graph(model):
    writer = GraphWriter(17)
    pixels = prepared(writer.input("image", model.dtype, input_shape(model)), model)
    graph = writer.finish("test", {"pixels": pixels}, {"pixels": [1, *model.shape]})
    session = open_session(graph, 1)
    return lambda image: session.run(None, {"image": image})[0][0]


def noise(model, size):
    shape = *size, input_shape(model)[2]
    return np.random.default_rng(0).integers(1, 256, shape).astype(model.dtype)


@pytest.mark.parametrize(
    "options",
    [
        {},
        *({"resize": name, "draft": False} for name in FILTERS),
        {"crop": 0.875},
        {"crop": 0.9, "crop_rounding": "down", "across_first": True},
        {"crop": 1.0, "crop_mode": "border", "bgr": True},
        {"crop": 1.2, "crop_mode": "squash", "resize": "nearest"},
        {"grey": True, "mean": (0.5,), "std": (0.2,)},
        {"bands": Bands((3, 1, 2), 4, "uint8")},
        DEEP | {"crop": 1.1, "resize": "bicubic"},
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
def test_an_image_of_any_size_gives_the_runtimes_pixels(options):
    model = Preprocessing(28, 36, **options)
    prepare = in_graph(model)
    for size in SIZES:
        image = noise(model, size)
        errors = np.abs(prepare(image).astype(float) - model.prepare(image))
        assert errors.max() <= 1, size
        # That filter cuts off where the others round, so a whole number can go either way.
        assert np.mean(errors > 1e-3) <= (0.03 if model.resize == ALIASED else 0.001), size


def test_a_square_crop_is_the_runtimes():
    model = Preprocessing(24, 24, crop=0.875, resize="bicubic")
    prepare = in_graph(model)
    for size in ((27, 27), (50, 83), (83, 51)):
        image = noise(model, size)
        assert np.array_equal(prepare(image), model.prepare(image)), size


@pytest.mark.parametrize(
    ("options", "gap"),
    [
        ({"nodata": 0}, 0),
        ({"bands": Bands((3, 1, 2), 4, "uint8"), "nodata": 0}, 0),
        (DEEP, np.nan),
        (DEEP, np.inf),
        (DEEP, -9999),
        (DEEP, -3.4e38),
        (DEEP, 0),
        (DEEP | {"nodata": -1.5}, -1.5),
        (DEEP | {"imagery": ImagerySpec(nodata=300)}, 300),
    ],
)
def test_gaps_are_filled_as_the_runtime_fills_them(options, gap):
    model = Preprocessing(28, 36, **options)
    image = noise(model, (64, 80))
    image[:20] = gap
    image[40, 40, 0] = gap
    found = in_graph(model)(image)
    assert found == pytest.approx(model.prepare(image), abs=1e-3)
    assert found[:4].min() > 100


def test_a_dark_patch_inside_a_scene_is_no_gap():
    model = Preprocessing(28, 36, **DEEP)
    image = noise(model, (64, 80))
    image[10:50, 10:70] = 0
    found = in_graph(model)(image)
    assert found == pytest.approx(model.prepare(image), abs=1e-3)
    assert found[14, 18].max() == 0


@pytest.mark.parametrize(("options", "gap"), [({"nodata": 0}, 0), (DEEP, np.nan)])
def test_an_image_with_no_data_gets_no_answer(options, gap):
    model = Preprocessing(28, 36, **options)
    image = np.full_like(noise(model, (40, 40)), gap)
    with pytest.raises(ImageError):
        model.prepare(image)
    with pytest.raises(Exception, match="the_image_holds_no_data"):
        in_graph(model)(image)
