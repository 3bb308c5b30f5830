"""Imagery that is not 8-bit colour, from training to labels."""

import shutil

import numpy as np
import onnx
import pytest
from PIL import Image

from rsedge import load_checkpoint, train
from rsedge_runtime import Bands, Classifier, ImageError, RsedgeError, map_raster
from rsedge_runtime.bundle import Bundle
from tests.rtx import build_with_rtx
from tests.standins import write_raster

QUICK = {"model": "test_resnet", "weights": "none", "image_size": 32}


@pytest.fixture(scope="module")
def subtle(tmp_path_factory):
    """13 bands of uint16. The classes differ only in band 9, by less than a step of 8 bits."""
    folder, random = tmp_path_factory.mktemp("subtle"), np.random.default_rng(0)
    for index in range(60):
        array = random.integers(40_000, 40_020, (16, 16, 13), dtype=np.uint16)
        array[:, :, 8] += 60 * (index % 2)
        write_raster(folder / ("high" if index % 2 else "low") / f"{index}.tif", array)
    return folder


@pytest.fixture(scope="module")
def deep_run(subtle, tmp_path_factory):
    train(subtle, run := tmp_path_factory.mktemp("deep") / "run", epochs=10, **QUICK)
    return run


@pytest.mark.slow
def test_16_bits_survive_training_export_and_every_precision(
    rsedge, device, deep_run, subtle, tmp_path
):
    rsedge("export", deep_run, "-o", tmp_path / "b", "--no-engines")
    assert "13-band uint16" in rsedge("inspect", tmp_path / "b").stdout
    for backend in ("cpu", "tensorrt"):
        for precision in ("fp32", "fp16", "int8"):
            with Classifier(tmp_path / "b", backend=backend, precision=precision) as classifier:
                assert classifier.evaluate(subtle).accuracy == 1
    assert "conv1.0" in Bundle.open(tmp_path / "b").graph("int8", "cpu").float_layers
    nodes = onnx.load(tmp_path / "b/fp16.onnx").graph.node
    assert [node.op_type for node in nodes[:3]] == ["Mul", "Add", "Cast"]
    build_with_rtx(tmp_path / "b")


@pytest.mark.slow
def test_a_multispectral_raster_is_mapped_as_it_is(rsedge, deep_run, subtle, tmp_path):
    rsedge("export", deep_run, "-o", tmp_path / "b", "--precision", "fp32")
    read = Bands(tuple(range(1, 14)), 13, "uint16").read
    high, low = (read(subtle / name).astype("uint16") for name in ("high/1.tif", "low/0.tif"))
    ragged = low.copy()
    ragged[:4] = 0
    raster = write_raster(tmp_path / "a.tif", np.hstack([high, low * 0, ragged]), nodata=0)
    with Classifier(tmp_path / "b") as classifier:
        result = map_raster(classifier, raster, tmp_path / "m.png", tile=16)
    assert (result.labels.tolist(), result.areas) == ([[0, -1, 1]], {"high": 256, "low": 192})
    rsedge("explain", deep_run, subtle / "low/0.tif", "-o", tmp_path / "why.png")
    refused = rsedge(
        "map", tmp_path / "b", raster, "-o", tmp_path / "m.tif", "--bands", "4,3,2", status=1
    )
    assert "as it is" in refused.stderr


@pytest.mark.parametrize(
    ("dtype", "total", "bands", "numbers"),
    [
        ("uint8", 4, None, (1, 2, 3, 4)),
        ("uint8", 1, "all", (1,)),
        ("uint16", 13, (4, 3, 2), (4, 3, 2)),
        ("float32", 2, None, (1, 2)),
    ],
)
@pytest.mark.parametrize("recipe", ["fast", "paper"])
def test_the_bands_and_their_scaling_are_stored(tmp_path, dtype, total, bands, numbers, recipe):
    levels = np.arange(1, total + 1) * 10
    for name, offset in {"train/a": -4, "train/b": 4, "test/a": -9, "test/b": 9}.items():
        array = np.full((8, 8, total), levels + offset, dtype)
        write_raster(tmp_path / f"d/{name}/0.tif", array, photometric="minisblack")
    options = QUICK | {"model": "se_mdpmnet" if recipe == "paper" else "test_resnet"}
    train(tmp_path / "d", tmp_path / "run", bands=bands, epochs=1, recipe=recipe, **options)
    stored = load_checkpoint(tmp_path / "run/model.safetensors").preprocessing
    assert stored.bands == Bands(numbers, total, dtype)
    assert np.multiply(stored.mean, stored.unit) == pytest.approx(np.multiply(numbers, 10))
    assert np.multiply(stored.std, stored.unit) == pytest.approx(4, rel=1e-4)


def test_a_stray_file_or_a_missing_band_stops_the_training(subtle, tmp_path):
    with pytest.raises(RsedgeError, match=r"13 unnamed bands, so there is no band 14"):
        train(subtle, tmp_path / "run", bands=[14], **QUICK)
    data = shutil.copytree(subtle, tmp_path / "data")
    Image.new("RGB", (8, 8)).save(data / "low/stray.jpg")
    with pytest.raises(RsedgeError, match=r"stray\.jpg: the image is 3-band uint8"):
        train(data, tmp_path / "run", **QUICK)


@pytest.mark.slow
def test_a_model_knows_the_scale_of_its_data_and_refuses_what_is_far_outside_it(
    rsedge, deep_run, subtle, tmp_path
):
    low, high = load_checkpoint(deep_run / "model.safetensors").preprocessing.data_range
    assert (low, high) == pytest.approx((40_000, 40_079), abs=2)
    rsedge("export", deep_run, "-o", tmp_path / "b", "--precision", "fp32")
    assert Bundle.open(tmp_path / "b").manifest.preprocessing.data_range == (low, high)
    assert "Warning" not in rsedge("predict", tmp_path / "b", subtle).stderr
    other = write_raster(tmp_path / "a.tif", np.full((16, 16, 13), 150, "uint16"))
    for command in (["predict"], ["map", "-o", tmp_path / "m.csv", "--tile", 16]):
        said = rsedge(*command, tmp_path / "b", other, status=1).stderr
        assert "150 to 150, are on another scale than the training data's 40000 to" in said


def chips(folder, change, **profile):
    random = np.random.default_rng(0)
    for index in range(8):
        array = change(random.uniform(0.2, 0.4, (16, 16, 3)), index)
        write_raster(folder / "ab"[index % 2] / f"{index}.tif", array, **profile)
    return folder


@pytest.mark.parametrize("fill", [-9999, np.finfo("float32").min])
@pytest.mark.slow
def test_an_undeclared_fill_value_stays_out_of_a_models_statistics(rsedge, tmp_path, fill):
    rows = np.arange(16)[:, None, None]
    data = chips(
        tmp_path / "d", lambda x, n: np.where(rows < 3 * (n < 4), fill, x).astype("float32")
    )
    quick = ["--model", "test_resnet", "--weights", "none", "--image-size", 32, "--epochs", 1]
    rsedge("train", data, "-o", tmp_path / "run", *quick)
    rsedge("export", tmp_path / "run", "-o", tmp_path / "b", "--precision", "fp32")
    model = Classifier(tmp_path / "b").preprocessing
    assert model.std == pytest.approx([0.058] * 3, abs=0.005)
    assert model.prepare(data / "a/0.tif").min() >= 0.2


def test_a_model_of_scaled_values_takes_any_offset(tmp_path):
    def counts(offset):
        return lambda x, _: np.rint(1e4 * (x - offset)).astype("uint16")

    old = chips(tmp_path / "old", counts(0), scales=[1e-4] * 3)
    new = chips(tmp_path / "new", counts(-0.1), scales=[1e-4] * 3, offsets=[-0.1] * 3)
    train(old, tmp_path / "run", scaled=True, epochs=1, **QUICK)
    model = load_checkpoint(tmp_path / "run/model.safetensors").preprocessing
    assert (model.scaled, model.mean) == (True, pytest.approx([0.3] * 3, abs=0.01))
    assert model.prepare(new / "a/0.tif") == pytest.approx(model.prepare(old / "a/0.tif"), abs=1e-6)
    with pytest.raises(ImageError, match="is 3-band uint16, and the model takes 3-band float32"):
        model.prepare(chips(tmp_path / "bare", counts(0)) / "a/0.tif")


def test_training_takes_alpha_for_a_mask_and_remembers_the_colours(tmp_path):
    def with_alpha(x, _):
        alpha = np.broadcast_to(np.arange(16)[:, None, None] > 3, (16, 16, 1))
        return np.dstack([x * (1000, 2000, 3000) * alpha, 65535 * alpha]).astype("uint16")

    data = chips(tmp_path / "d", with_alpha, photometric="rgb", alpha="yes")
    train(data, tmp_path / "run", epochs=1, **QUICK)
    model = load_checkpoint(tmp_path / "run/model.safetensors").preprocessing
    assert model.mean == pytest.approx((300, 600, 900), rel=0.03)
    blue_first = np.full((8, 8, 3), (900, 600, 300), "uint16")
    path = write_raster(tmp_path / "a.tif", blue_first, roles=("blue", "green", "red"))
    assert model.prepare(path)[0, 0] == pytest.approx((300, 600, 900))


@pytest.mark.slow
def test_scenes_with_a_file_for_each_band_go_from_training_to_labels(rsedge, tmp_path):
    for index in range(12):
        for name, side, level in (
            ("B2", 16, 100),
            ("B8A", 8, 200),
            ("B11", 4, 300 + 90 * (index % 2)),
        ):
            array = np.full((side, side, 1), level + index, "uint16")
            write_raster(tmp_path / f"d/{'ab'[index % 2]}/{index}/{name}.tif", array)
    train(tmp_path / "d", tmp_path / "run", stack=True, epochs=15, **QUICK)
    rsedge("export", tmp_path / "run", "-o", tmp_path / "b", "--precision", "fp32")
    manifest = Bundle.open(tmp_path / "b").manifest
    assert manifest.preprocessing.mean == pytest.approx((105, 205, 350), abs=3)
    assert (manifest.verification.part, manifest.verification.source_accuracy) == ("test", 1)
    assert "100.00%, on 12" in rsedge("evaluate", tmp_path / "b", tmp_path / "d", "--stack").stdout
    rows = rsedge("predict", tmp_path / "b", tmp_path / "d/b", "--stack").stdout.splitlines()[1:]
    assert [row.split()[0] for row in rows] == ["b"] * 6
    assert "add --stack" in rsedge("evaluate", tmp_path / "b", tmp_path / "d", status=1).stderr
