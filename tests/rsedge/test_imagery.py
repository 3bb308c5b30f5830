"""A model knows its imagery: from labelled rasters, through chips, a run and a bundle, to maps."""

import json
import shutil
import zipfile
from types import SimpleNamespace

import numpy as np
import pytest
import shapely
from PIL import Image
from rasterio import Affine

from rsedge import chips, export_run, load_checkpoint, train
from rsedge_runtime import Classifier, ImageError, RsedgeError, adapt, benchmark, map_raster, review
from tests.rsedge.datasets.chipping.test_chips import REAL
from tests.standins import write_labels, write_raster

QUICK = {"model": "test_resnet", "weights": "none", "image_size": 32}
CRS = "EPSG:32633"
NAMES = ("B1", "B2", "B3", "B4")
# Each is another's in a different band order, or at a different level.
SPECTRA = {
    "crop": (0.05, 0.10, 0.20, 0.35),
    "roof": (0.35, 0.20, 0.10, 0.05),
    "sand": (0.15, 0.20, 0.30, 0.45),
    "water": (0.10, 0.05, 0.35, 0.20),
}
CELL = 32  # metres, and the model's tile
PIXEL = 2
LAYOUT = np.random.default_rng(0).permutation(np.arange(36) % 4).reshape(6, 6)


def reflectance(pixel, layout=LAYOUT, block=CELL):
    classes = np.kron(layout, np.ones((round(block / pixel),) * 2, int))
    values = np.array(list(SPECTRA.values()))[classes]
    return values + np.random.default_rng(1).normal(0, 0.005, values.shape)


def place(pixel):
    return {"crs": CRS, "transform": Affine(pixel, 0, 500_000, 0, -pixel, 4_000_000)}


def cut(folder, rasters, **options):
    """Chips of rasters whose fields are two tiles wide."""
    side = 2 * CELL
    fields = [
        (list(SPECTRA)[LAYOUT[row, column]], shapely.box(x, y - side, x + side, y))
        for row, column in np.ndindex(LAYOUT.shape)
        for x, y in [(500_000 + column * side, 4_000_000 - row * side)]
    ]
    write_labels(folder / "fields.gpkg", fields, CRS)
    labels = {"labels": folder / "fields.gpkg", "field": "class"}
    chips(rasters, output=folder / "chips", tile_meters=CELL, **labels, **options)
    return folder / "chips"


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """From a file for each band, listed in reverse, with no word of their scale or nodata."""
    folder = tmp_path_factory.mktemp("imagery")
    counts = np.rint(reflectance(PIXEL, block=2 * CELL) * 1e4).astype("uint16")
    files = [
        write_raster(folder / f"bands/scene_{name}.tif", counts[:, :, [index]], **place(PIXEL))
        for index, name in enumerate(NAMES)
    ]
    cut(folder, files[::-1], stack=True, band_scale=1e-4, nodata=7)
    train(folder / "chips", folder / "run", epochs=10, **QUICK)
    export_run(folder / "run", folder / "bundle", precisions=["fp32"], unknown=False)
    with Classifier(folder / "bundle") as classifier:
        yield SimpleNamespace(folder=folder, classifier=classifier)


def test_a_checkpoint_and_its_bundle_say_what_they_take(made, rsedge):
    for model in ("run", "bundle"):
        said = rsedge("inspect", made.folder / model).stdout
        assert "Bands: B4, B3, B2, B1\n" in said
        assert "Values: physical values in steps of 0.0001; mostly" in said
        assert "Nodata: 7\n" in said
        assert "Ground: a scene covers 32 m a side, in pixels of 2 m" in said
    assert made.classifier.preprocessing.imagery.scene_pixels == 16
    manifest = json.loads((made.folder / "bundle/manifest.json").read_text())
    assert "imagery" in manifest["requires"]


def test_a_folder_of_the_bands_is_mapped_by_their_names(made):
    result = map_raster(made.classifier, [made.folder / "bands"], stack=True)
    assert result.labels.tolist() == np.kron(LAYOUT, np.ones((2, 2), int)).tolist()


def test_the_nodata_of_the_chips_reaches_the_map(made, tmp_path):
    counts = np.rint(reflectance(PIXEL) * 1e4).astype("uint16")
    counts[32:48, 32:48] = 7
    path = write_raster(tmp_path / "a.tif", counts, descriptions=NAMES, **place(PIXEL))
    assert np.argwhere(map_raster(made.classifier, path).labels < 0).tolist() == [[2, 2]]


@pytest.mark.slow
def test_every_command_takes_bands_by_name_and_in_their_units(rsedge, made, tmp_path):
    """The same scenes as the model's, and in another order and scale, give the same results."""
    stated = {"scales": [5e-5] * 4, "offsets": [-0.1] * 4, "descriptions": NAMES}
    for row, column in np.ndindex(LAYOUT.shape):
        name = f"{list(SPECTRA)[LAYOUT[row, column]]}/{row}{column}.tif"
        counts = np.rint(reflectance(PIXEL)[16 * row :, 16 * column :][:16, :16] * 1e4)
        write_raster(tmp_path / "own" / name, counts[:, :, ::-1].astype("uint16"), **place(PIXEL))
        other = (2 * counts + 2000).astype("uint16")
        write_raster(tmp_path / "other" / name, other, **stated, **place(PIXEL))
    run, bundle, other = made.folder / "run", made.folder / "bundle", tmp_path / "other"
    for kind in ("own", "other"):
        rsedge("explain", run, tmp_path / kind / name, "-o", tmp_path / f"{kind}.png")
    drawn = [np.asarray(Image.open(tmp_path / f"{kind}.png"), int) for kind in ("own", "other")]
    assert np.abs(drawn[0] - drawn[1]).max() <= 2
    for model in (run, bundle):
        assert json.loads(rsedge("evaluate", model, other, "--json").stdout)["accuracy"] == 1
    timing = {"backend": "cpu", "batch_sizes": [1], "duration": 0.01}
    assert {row.accuracy for row in benchmark(bundle, data=other, **timing).results} == {1}
    assert adapt(bundle, other, tmp_path / "patch").new_scenes.before == 1
    review(bundle, [other], tmp_path / "labels", count=8)
    assert made.classifier.evaluate(tmp_path / "labels").accuracy == 1
    exported = export_run(run, tmp_path / "b", precisions=["fp32"], test=other, unknown=False)
    assert exported.graphs[0].accuracy == 1


STORAGES = {
    "counts": ("uint16", 1e-4, 0, False),
    "stated counts": ("uint16", 1e-4, 0, True),
    "with an offset": ("uint16", 1e-4, -0.1, True),
    "Landsat's": ("uint16", 2.75e-5, -0.2, True),
    "signed": ("int16", 2e-5, 0.25, True),
    "per cent": ("float32", 0.01, 0, True),
    "bare floats": ("float32", 1, 0, False),
    "bare bytes": ("uint8", 1 / 500, 0, False),
}
CONTAINERS = ("tif", "tiled", "img", "vrt", "folder", "zip", "listed")


def store(folder, random):
    """The scene in one form, and the words with which it must be refused, if it must."""
    pixel = random.choice([0.5, 1, 2, 4, 8, 16])
    dtype, scale, offset, is_stated = STORAGES[random.choice(list(STORAGES))]
    values = (reflectance(pixel) - offset) / scale
    values = (values if dtype == "float32" else np.rint(values)).astype(dtype)
    spelling = random.choice(["B{}", "B0{}", "SR_B{}", "b{}"])
    planes = {spelling.format(number): values[:, :, number - 1] for number in (1, 2, 3, 4)}
    if random.random() < 0.3:
        planes[spelling.format(7)] = values[::-1, :, 0]
    is_short = random.random() < 0.1
    if is_short:
        del planes[spelling.format(3)]
    names = random.permutation(list(planes)).tolist()

    def write(name, bands, **profile):
        if is_stated:
            profile |= {"scales": [scale] * len(bands), "offsets": [offset] * len(bands)}
        pixels = np.dstack([planes[band] for band in bands])
        return write_raster(folder / name, pixels, **place(pixel), **profile)

    container = random.choice(CONTAINERS)
    if container in ("folder", "zip", "listed"):
        source = [write(f"scene/day_{name}.tif", [name]) for name in names]
        if container == "folder":
            source = [folder / "scene"]
        elif container == "zip":
            with zipfile.ZipFile(folder / "scene.zip", "w") as archive:
                for file in source:
                    archive.write(file, file.name)
            source = [folder / "scene.zip"]
    elif container == "img":
        source = write("a.img", names, driver="HFA", descriptions=names)
    else:
        profile = {"tiled": True, "compress": "deflate"} if container == "tiled" else {}
        source = write("a.tif", names, descriptions=names, photometric="minisblack", **profile)
        if container == "vrt":
            import rasterio.shutil

            rasterio.shutil.copy(source, source := folder / "a.vrt", driver="VRT")
    if is_short:
        return source, "it has no B3"
    if dtype != "uint16" and not is_stated:
        return source, f"{dtype}, and the model takes 4-band uint16"
    return source, "its pixels are 16 m wide" if pixel == 16 else None


def test_one_scene_in_any_form_gives_the_same_map_or_is_refused_by_name(made, tmp_path):
    mapped = 0
    for seed in range(60):
        source, refusal = store(tmp_path / str(seed), np.random.default_rng(seed))
        stack = isinstance(source, list)
        if refusal:
            with pytest.raises(ImageError, match=refusal):
                map_raster(made.classifier, source, stack=stack)
            continue
        labels = map_raster(made.classifier, source, stack=stack).labels
        assert labels.tolist() == LAYOUT.tolist(), seed
        mapped += 1
    assert 25 < mapped < 50


def test_scaled_chips_give_a_model_that_scales_its_rasters(tmp_path):
    counts = np.rint(reflectance(4, block=2 * CELL) * 1e4 + 1000).astype("uint16")
    stated = {"scales": [1e-4] * 4, "offsets": [-0.1] * 4}
    raster = write_raster(tmp_path / "a.tif", counts, **stated, **place(4))
    train(cut(tmp_path, [raster], scaled=True, nodata=0), tmp_path / "run", epochs=1, **QUICK)
    model = load_checkpoint(tmp_path / "run/model.safetensors").preprocessing
    assert (model.scaled, model.nodata) == (True, 0)
    chip = write_raster(tmp_path / "b.tif", counts[:8, :8], **stated, **place(4))
    expected = list(SPECTRA.values())[LAYOUT[0, 0]]
    assert model.prepare(chip).mean(axis=(0, 1)) == pytest.approx(expected, abs=0.003)


def radar(folder, names):
    random = np.random.default_rng(0)
    for label, levels in {"water": (-22, -28), "town": (-3, -10)}.items():
        for number in range(6):
            values = (levels + random.normal(0, 2, (32, 32, 2))).astype("float32")
            write_raster(folder / f"{label}/{number}.tif", values, descriptions=names)
    return folder


def test_flags_say_what_the_images_do_not_to_train_and_to_export(rsedge, tmp_path):
    data = radar(tmp_path / "data", ("first", "second"))
    quick = "--model", "test_resnet", "--weights", "none", "--image-size", 32, "--epochs", 1
    told = "--band-names", "VV,VH", "--tile-meters", 320
    rsedge("train", data, "-o", tmp_path / "run", *quick, *told)
    said = rsedge("inspect", tmp_path / "run").stdout
    assert "Bands: VV, VH\nValues: dB;" in said
    assert "a scene covers 320 m a side, in pixels of 10 m" in said

    again = "--band-names", "HH,HV", "--band-scale", 0.5, "--tile-meters", 640
    rsedge("export", tmp_path / "run", "-o", tmp_path / "bundle", "--precision", "fp32", *again)
    said = rsedge("inspect", tmp_path / "bundle").stdout
    assert "Bands: HH, HV\nValues: dB in steps of 0.5;" in said
    assert "a scene covers 640 m a side, in pixels of 20 m" in said


def test_training_takes_bands_by_name_from_files_in_any_order(tmp_path):
    data = radar(tmp_path / "data", ("VV", "VH"))
    swapped = np.dstack([np.full((32, 32), -28), np.full((32, 32), -22)]).astype("float32")
    write_raster(data / "water/9.tif", swapped, descriptions=("VH", "VV"))
    train(data, tmp_path / "run", epochs=1, bands=["vh"], **QUICK)
    model = load_checkpoint(tmp_path / "run/model.safetensors").preprocessing
    assert [band.name for band in model.imagery.bands] == ["VH"]
    assert model.prepare(data / "water/9.tif").mean() == -28


def test_scenes_that_each_have_their_own_scale_train_a_model_of_physical_values(tmp_path):
    for number in range(12):
        scale = 1e-4 / (1 + number % 5)
        counts = np.random.default_rng(number).integers(
            0.05 / scale, 0.4 / scale, (16, 16, 4), "uint16"
        )
        write_raster(tmp_path / f"data/{number % 2}/{number}.tif", counts, scales=[scale] * 4)
    train(tmp_path / "data", tmp_path / "run", epochs=1, **QUICK)
    model = load_checkpoint(tmp_path / "run/model.safetensors").preprocessing
    assert max(model.mean) < 0.5
    with pytest.raises(ImageError, match="`band_scale`"):
        model.prepare(counts)


def test_a_ground_size_that_the_images_contradict_is_refused(made, tmp_path):
    with pytest.raises(RsedgeError, match=r"`tile_meters` is 100, and .* cover 32 m"):
        train(made.folder / "chips", tmp_path / "run", tile_meters=100, **QUICK)


def test_a_chip_from_a_rasters_edge_stops_neither_training_nor_evaluation(rsedge, made, tmp_path):
    data = tmp_path / "data"
    for label in ("crop", "roof"):
        (data / "train" / label).mkdir(parents=True)
        for number, chip in enumerate(sorted((made.folder / "chips" / label).iterdir())[:4]):
            shutil.copy(chip, data / f"train/{label}/{number}.tif")
        sliver = np.rint(reflectance(PIXEL)[:16, :2, ::-1] * 1e4).astype("uint16")
        write_raster(data / f"train/{label}/edge.tif", sliver + ord(label[1]), **place(2))
        write_raster(data / f"test/{label}/0.tif", sliver + len(label) * ord(label[0]), **place(2))
    assert train(data, tmp_path / "run", epochs=1, **QUICK).training_images == 10
    learnt = load_checkpoint(tmp_path / "run/model.safetensors").preprocessing.imagery
    assert learnt.tile_meters_range is None  # which would let far wider scenes pass
    rsedge("evaluate", tmp_path / "run", data)
    assert made.classifier.evaluate(data, corruptions=True).images == 2
    timing = {"backend": "cpu", "batch_sizes": [1], "duration": 0.01}
    assert benchmark(made.folder / "bundle", data=data, **timing).images == 2
    with pytest.raises(ImageError, match=r"covers 11\.3 m a side"):
        made.classifier.predict(data / "test/crop/0.tif")
    whole = np.rint(reflectance(PIXEL)[:16, :16] * 1e4).astype("uint16")
    write_raster(data / "test/crop/1.tif", whole, **place(0.5))
    with pytest.raises(ImageError, match="covers 8 m a side"):
        made.classifier.evaluate(data)


@pytest.mark.slow
@pytest.mark.skipif(not REAL.is_dir(), reason="needs the real rasters in ../shared")
def test_a_real_mosaic_gives_the_same_map_at_other_resolutions(tmp_path):
    import rasterio
    from rasterio.enums import Resampling

    farm = REAL / "drone-farm"
    labels = {"labels": farm / "labels.geojson", "field": "class"}
    chips([farm / "mosaic.tif"], output=tmp_path / "chips", tile_meters=6.4, **labels)
    train(tmp_path / "chips", tmp_path / "run", epochs=10, **QUICK)
    export_run(tmp_path / "run", tmp_path / "bundle", precisions=["fp32"], unknown=False)
    with Classifier(tmp_path / "bundle") as classifier, rasterio.open(farm / "mosaic.tif") as file:
        expected = map_raster(classifier, farm / "mosaic.tif").labels
        for zoom in (2, 0.5):
            shape = round(file.height * zoom), round(file.width * zoom)
            pixels = file.read(out_shape=shape, resampling=Resampling.bilinear)
            profile = {"crs": file.crs, "transform": file.transform * Affine.scale(1 / zoom)}
            mask = file.read_masks(1, out_shape=shape)
            path = write_raster(tmp_path / "a.tif", pixels.transpose(1, 2, 0), mask=mask, **profile)
            found = map_raster(classifier, path).labels
            agreement = (found == expected)[expected >= 0].mean()
            assert agreement >= 0.9, (zoom, agreement)
