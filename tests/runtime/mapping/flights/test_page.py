import json
import re
import shlex

import rasterio

from tests.flights import world, write_photos
from tests.standins import ROOT


def test_the_pages_commands_and_code_run(rsedge, bundle, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bundle").symlink_to(bundle)
    photos = write_photos(tmp_path / "DCIM/100MEDIA", count=4)
    world().write_dem(tmp_path / "terrain.tif")
    page = (ROOT / "docs/flights.md").read_text(encoding="utf-8")
    commands = re.findall(r"^rsedge (.*)", page, re.M)
    for command in commands:
        assert "Pictures: 4 adjusted." in rsedge(*shlex.split(command)).stderr
    assert len(commands) == 2
    assert len(json.loads((tmp_path / "footprints.geojson").read_text())["features"]) == 4
    (code,) = re.findall(r"```python\n(.*?)```", page, re.S)
    exec(code, {"photos": photos})
    with rasterio.open("map.tif") as whole, rasterio.open("live.tif") as live:
        assert (live.bounds, live.res) == (whole.bounds, (16, 16))
