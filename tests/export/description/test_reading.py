import shutil

import numpy as np
import pytest
from PIL import Image

from rsedge_export.description.reading import RunSplit, SceneReader
from rsedge_runtime import Preprocessing
from rsedge_runtime.bundle import Bundle
from rsedge_runtime.datasets import Scene
from rsedge_runtime.options import ReadOptions
from tests.export.imported import COLOURS, NAMES, PLAIN, brightest, write_onnx
from tests.standins import write_raster

pytestmark = pytest.mark.usefixtures("quick_writing")


@pytest.fixture
def deep(tmp_path):
    """Blue, green, red and infrared, from 0 to 3000."""
    for name, band in zip(COLOURS, (2, 1, 0), strict=True):
        values = np.full((32, 32, 4), 600, np.uint16)
        values[:, :, band] = 2400
        write_raster(tmp_path / "deep" / name / "1.tif", values)
    return tmp_path / "deep"


def test_scenes_are_read_with_the_bands_and_the_range(exporting, deep):
    flags = "--test", deep, "--bands", "3,2,1", "--range", "0,3000"
    exporting(write_onnx("m.onnx", brightest), *NAMES, *PLAIN, *flags)
    assert Bundle.open("b").manifest.graphs[0].accuracy == 1


def test_a_runs_own_pictures_are_read_as_they_are(deep, tmp_path):
    Image.new("RGB", (8, 8), (10, 20, 30)).save(tmp_path / "own.png")
    own, other = Scene(tmp_path / "own.png", None), Scene(deep / "red/1.tif", None)
    reader = SceneReader.of(
        ReadOptions(bands=(3, 2, 1), value_range=(0, 3000)), [RunSplit((own,)), deep]
    )
    pixels = reader.read([other, own], Preprocessing(8, 8))
    assert pixels[:, 0, 0].tolist() == [[204, 51, 51], [10, 20, 30]]


def test_a_run_without_its_images_is_asked_about(exporting, run, quick_tracing, tmp_path):
    for table in shutil.copytree(run, tmp_path / "moved").glob("*.csv"):
        table.write_text("path,label\ngone/1.jpg,forest\n")
    said = exporting("moved", status=1)
    pasted = "--precision fp32,fp16 --no-temperature --no-unknown"
    assert pasted in said
    assert "can't be read, so none is used" in exporting("moved", *pasted.split()[2:])
