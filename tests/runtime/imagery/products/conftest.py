import numpy as np
import pytest

from rsedge_runtime import Classifier, map_raster
from tests.runtime.mapping.mosaics import UTM, mosaic
from tests.standins import write_raster


@pytest.fixture(scope="module")
def picture(images):
    """3 x 3 scenes, with no value that a product would store as its fill."""
    return np.maximum(mosaic(images, 3, 3)[0], 1)


@pytest.fixture(scope="module")
def classifier(bundle):
    with Classifier(bundle, backend="cpu", precision="fp32") as opened:
        yield opened


@pytest.fixture(scope="module")
def good(classifier, picture, tmp_path_factory):
    """The map of the picture itself."""
    raster = write_raster(tmp_path_factory.mktemp("good") / "good.tif", picture, **UTM)
    result = map_raster(classifier, raster)
    assert len(np.unique(result.labels)) > 3
    return result
