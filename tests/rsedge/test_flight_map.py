import pytest

from benchmarks.flight import agreement, fly_over
from tests.standins import ROOT

FARM = ROOT.parent / "shared/data/raster-labels/drone-farm"


@pytest.mark.slow
@pytest.mark.skipif(not FARM.is_dir(), reason="needs ../shared/data")
def test_a_flight_over_a_real_mosaic_agrees_with_its_map(rsedge, tmp_path, monkeypatch):
    """On the cells that are at least half data. In the slivers, `map` itself is often wrong."""
    monkeypatch.chdir(tmp_path)
    mosaic = FARM / "mosaic.tif"
    labels = "--labels", FARM / "labels.geojson", "--field", "class"
    rsedge("chips", mosaic, *labels, "--tile-meters", 8, "-o", "chips")
    small = "--model", "test_resnet", "--weights", "none", "--image-size", 32
    rsedge("train", "chips", "-o", "run", *small, "--epochs", 12)
    rsedge("export", "run", "-o", "bundle", "--precision", "fp32")
    rsedge("map", "bundle", mosaic, "-o", "map.csv", "--min-valid", 0.5)
    fly_over(mosaic, tmp_path / "photos", width=2048)
    rsedge("map-flight", "bundle", "photos", "-o", "flight.tif")
    share, cells = agreement(tmp_path / "map.csv", tmp_path / "flight.tif")
    assert cells > 400
    assert share >= 0.9
