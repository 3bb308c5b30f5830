import numpy as np
import pytest
from PIL import Image

from rsedge_export import ExportError, export
from rsedge_export.bundle.resizer import resizer
from rsedge_export.graph.running import open_session
from rsedge_runtime import Preprocessing
from rsedge_runtime.imagery.preprocessing import FILTERS
from tests.standins import CLASSES


@pytest.mark.parametrize("filter_", FILTERS)
@pytest.mark.parametrize("size", [(108, 192), (77, 50), (20, 31)])
@pytest.mark.parametrize(
    "options",
    [{}, {"crop": 0.875}, {"crop": 0.9, "crop_mode": "border", "bgr": True, "mean": (0, 0.3, 1)}],
)
def test_it_is_within_a_level_of_the_runtimes_resize(images, filter_, size, options):
    model = Preprocessing(32, 40, resize=filter_, **options)
    noise = np.random.default_rng(0).integers(0, 256, (*size, 3), np.uint8)
    frames = np.stack([noise, Image.open(images[0]).resize(size[::-1])])
    (found,) = open_session(resizer(model, *size), 1).run(None, {"frame": frames})
    expected = np.stack([model.prepare(x)[:, :, :: -1 if model.bgr else 1] for x in frames])
    assert np.abs(found.astype(int) - expected).max() <= 1


@pytest.mark.parametrize(
    ("size", "model", "message"),
    [
        ((9000, 10), Preprocessing(32, 32), "up to 8192"),
        ((10,), Preprocessing(32, 32), "two sides"),
        ((90, 160), Preprocessing(32, 32, nodata=0), "no gaps"),
    ],
)
def test_what_is_no_camera_frame_is_refused(network, tmp_path, size, model, message):
    with pytest.raises(ExportError, match=message):
        export(network, tmp_path / "b", classes=CLASSES, preprocessing=model, frame_size=size)
