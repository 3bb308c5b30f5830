import numpy as np
import pytest
from PIL import Image

from rsedge_export import ExportError, export
from rsedge_export.bundle.resizer import resizer
from rsedge_export.graph.editing import GraphView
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


def test_a_full_hd_frame_costs_less_than_the_default_network():
    view = GraphView(resizer(Preprocessing(224, 224), 1080, 1920))
    shapes = view.shapes() | {name: value.shape for name, value in view.constants.items()}
    products = [node for node in view.nodes if node.op_type == "MatMul"]
    macs = sum(np.prod(shapes[x.output[0]][1:]) * shapes[x.input[0]][-1] for x in products)
    assert 0 < macs < 0.3e9


def test_a_block_may_be_all_border():
    model = Preprocessing(96, 96, crop=0.9, crop_mode="border")
    frame = np.random.default_rng(0).integers(0, 256, (1, 20, 300, 3), np.uint8)
    (found,) = open_session(resizer(model, 20, 300), 1).run(None, {"frame": frame})
    assert np.abs(found[0].astype(int) - model.prepare(frame[0])).max() <= 1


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
