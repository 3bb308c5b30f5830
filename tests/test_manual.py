import json
import re
import shlex
import time
from functools import partial
from itertools import product

import numpy as np
import pytest
import rasterio
import shapely
from PIL import Image

from rsedge.cli import main
from rsedge.training.config import Settings
from rsedge_runtime import Classifier
from rsedge_runtime.bundle import Bundle
from tests.rsedge.datasets.chipping.test_chips import on_ground
from tests.runtime.mapping.mosaics import UTM, mosaic
from tests.standins import ROOT, write_labels, write_raster
from tests.videos import cues, write_video

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
IMPORTING = ROOT / "docs/importing.md"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)


def commands(text):
    lines = (shlex.split(line, comments=True) for line in text.splitlines() if "rsedge " in line)
    return [words[1:] for words in lines if words[0] == "rsedge"]


@pytest.fixture
def reader(scenes, tmp_path, monkeypatch):
    """In a folder with `scenes`, and with a small network as the default."""
    quick = partial(Settings, model="test_resnet", weights="none", epochs=20, image_size=32)
    monkeypatch.setattr("rsedge.training.resume.Settings", quick)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "scenes").symlink_to(scenes)


@pytest.mark.slow
def test_the_readmes_commands_and_code_run(rsedge, device, reader, images, tmp_path, capsys):
    """Word for word, on the stand-in GPU."""
    write_raster(tmp_path / "ortho.tif", mosaic(images)[0], **UTM)
    for words in commands("".join(blocks(PAGES[0], "sh"))):
        rsedge(*words, *(("--duration", 0.01) if words[0] == "benchmark" else ()))
    (code,) = blocks(PAGES[0], "python")
    exec(code, {})
    assert "scenes/river/river_039.jpg river" in capsys.readouterr().out
    assert len(list(tmp_path.glob("bundle/engines/*.engine"))) == 3
    assert "Stand-in GPU" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_the_on_board_filter_runs(rsedge, reader, scenes, tmp_path):
    files = sorted(scenes.glob("*/*.jpg"))[::2]
    frames = [np.asarray(Image.open(file)) for file in files]
    write_video(tmp_path / "flight.mp4", frames[:20])
    (tmp_path / "flight.SRT").write_text(cues("GPS(11.25,-48.5,17)", "GPS(11.5,-48.5,17)"))
    page = ROOT / "docs/on-board.md"
    for words in commands("".join(blocks(page, "sh") + blocks(ROOT / "docs/video.md", "sh"))):
        rsedge(*words)
    camera = (time.sleep(0.01) or frame for frame in [*frames, 0 * frames[0]])
    exec(*blocks(page, "python"), {"camera": camera})
    *kept, dark = sorted(int(x.stem) for x in tmp_path.glob("downlink/*"))
    assert dark == len(frames)
    with Classifier("bundle", keep=["river", "highway"], max_miss=0.1) as classifier:
        decided = [n for n, result in enumerate(classifier.predict_many(frames)) if result.keep]
    assert set(decided) <= set(kept)  # the others are those that it had no time for
    wanted = sum(files[x].parent.name in ("river", "highway") for x in decided)
    assert wanted >= 36  # of 40
    assert len(decided) - wanted <= 12  # of 80
    track = json.loads((tmp_path / "flight.geojson").read_text())["features"]
    found = [(len(x["properties"]["top"]), x["geometry"]["coordinates"]) for x in track]
    assert found == [(3, [11.25, -48.5]), (3, [11.5, -48.5])]


@pytest.mark.slow
def test_a_raster_and_polygons_become_a_map(rsedge, reader, scenes, tmp_path):
    """Each field is a scene, and gives four chips. The last five rows have no labels."""
    names, side = ("desert", "forest", "residential"), 64
    files = [[scenes / x / f"{x}_{row:03}.jpg" for x in names] for row in range(30)]
    pixels = np.vstack([np.hstack([Image.open(x).resize((side, side)) for x in r]) for r in files])
    write_raster(tmp_path / "ortho.tif", pixels, **UTM)
    corners = product(range(0, 25 * side, side), range(0, 3 * side, side))
    fields = [
        (names[x // side], on_ground(shapely.box(x, y, x + side, y + side))) for y, x in corners
    ]
    write_labels(tmp_path / "fields.gpkg", fields, UTM["crs"])
    for words in commands(*blocks(ROOT / "docs/labels.md", "sh")):
        rsedge(*words)
    assert Bundle.open(tmp_path / "bundle").manifest.preprocessing.tile == side // 2
    with rasterio.open(tmp_path / "map.tif") as result:
        assert (result.shape, result.tags(1)["CLASS_3"]) == ((60, 6), "unknown")
        right = result.read(1) == [0, 0, 1, 1, 2, 2]
    assert right.mean() > 0.85
    assert right[-10:].mean() > 0.8


def test_every_command_in_the_manual_and_the_help_has_real_flags(rsedge):  # which resets the log
    texts = [block for page in PAGES for block in blocks(page, "sh")]
    texts += [command.help.partition("Example:")[2] for command in main.commands.values()]
    exports = re.findall(r"\| `(rsedge export .*?)`", IMPORTING.read_text())
    texts += [f"{line} -o bundle" for line in exports]
    found = commands("\n".join(texts))
    for name, *arguments in found:
        main.commands[name].make_context(
            name, arguments, parent=main.make_context("rsedge", [name])
        )
    assert {name for name, *_ in found} == set(main.commands)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert heading in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in titles]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_source_file_that_a_page_names_exists(page):
    named = re.findall(r"`((?:rsedge\w*|tests|benchmarks)/[\w/]*(?:\.py)?)`", page.read_text())
    roots = (ROOT, ROOT / "export", ROOT / "runtime")
    missing = [x for x in named if not any((root / x).exists() for root in roots)]
    assert set(missing) <= {"tests/stored/COMMIT/"}
