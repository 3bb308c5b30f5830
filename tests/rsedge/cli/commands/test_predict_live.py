import json
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from rsedge_runtime import Classifier
from rsedge_runtime.watching import WatchedFolder, scanner
from tests.drones import near_home, position_items, st0601
from tests.rsedge.cli.test_process import start
from tests.runtime.imagery.products.shipped import micasense
from tests.streams import HOST, free_port, on_stdin, sending, wait_for, write_clip
from tests.videos import with_klv


@pytest.fixture(scope="module")
def clip(images, tmp_path_factory):
    folder = tmp_path_factory.mktemp("clip")
    packets = [(x / 10, st0601(position_items(near_home(3 * x, 0), 13))) for x in range(40)]
    return with_klv(write_clip(folder / "plain.ts", images), folder / "clip.ts", packets)


@pytest.fixture
def one_look(monkeypatch, tmp_path):
    """A watch takes what is whole now, and ends."""
    batches = WatchedFolder.batches
    monkeypatch.setattr(scanner, "QUIET_SECONDS", {True: 0, None: 600, False: 600})
    monkeypatch.setattr(scanner, "PRODUCT_SECONDS", {True: 0, False: 600})
    monkeypatch.setattr(WatchedFolder, "batches", lambda self, **x: [next(batches(self, **x))])
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))


def rows_of(text):
    return [json.loads(line) for line in text.splitlines()]


def test_a_stream_gives_json_lines_with_times_lags_and_positions(rsedge, bundle, clip):
    with on_stdin(clip) as source:
        result = rsedge("predict", bundle, source, "--every", 1)
    rows = rows_of(result.stdout)
    assert [(row["frame"], row["time"]) for row in rows] == [(x, x) for x in range(4)]
    assert all(row["lag"] > 0 and row["located"] == "camera" for row in rows)
    assert "4 frames came, of which 0 were dropped" in result.stderr


def test_kept_frames_are_written_with_their_positions(rsedge, trusted, clip, tmp_path):
    flags = "--keep", "river", "--max-miss", 0.2, "--keep-dir", tmp_path / "kept"
    with on_stdin(clip) as source:
        rows = rows_of(rsedge("predict", trusted, source, *flags).stdout)
    kept = [row for row in rows if row["keep"]]
    assert 0 < len(kept) < len(rows)
    assert sorted(tmp_path.glob("kept/*")) == sorted(Path(row["file"]) for row in kept)
    assert Image.open(kept[0]["file"]).size == (96, 64)
    with Classifier(trusted) as classifier:
        for row in kept:
            again = classifier.predict(row["file"])
            wanted = pytest.approx((row["longitude"], row["latitude"]), abs=1e-7)
            assert (again.longitude, again.latitude) == wanted


@pytest.mark.parametrize(
    ("number", "name"), [(signal.SIGTERM, "a.geojson"), (signal.SIGINT, "a.json")]
)
def test_a_signal_leaves_a_whole_file_with_every_result(number, name, bundle, clip, tmp_path):
    port = free_port()
    output = tmp_path / name
    process = start("predict", bundle, f"udp://{HOST}:{port}", "-o", output)
    try:
        with sending(clip.read_bytes(), port):
            wait_for(lambda: output.exists() and output.read_text().count("lag") > 5)
            process.send_signal(number)
            summary = process.communicate(timeout=60)[1].splitlines()[-1].split()
    finally:
        process.kill()
    assert process.returncode == 128 + number
    content = json.loads(output.read_text())
    rows = content["features"] if name.endswith("geojson") else content
    assert len(rows) == int(summary[0]) - int(summary[5])


def test_a_stream_that_never_came_replaces_no_file(rsedge, bundle, tmp_path):
    (output := tmp_path / "a.jsonl").write_text("old")
    flags = "--duration", 0.1, "-o", output, "--overwrite"
    result = rsedge("predict", bundle, f"udp://{HOST}:{free_port()}", *flags, status=1)
    assert "No sound frame came" in result.stderr
    assert output.read_text() == "old"


@pytest.mark.parametrize("to_file", [True, False])
def test_a_watch_classifies_each_file_once_across_a_restart(
    to_file, rsedge, one_look, bundle, images, tmp_path
):
    (folder := tmp_path / "incoming").mkdir()
    output = tmp_path / "labels.jsonl"
    command = "predict", bundle, folder, "--watch", *(("-o", output) if to_file else ())
    shutil.copy(images[0], folder / "a.jpg")
    shutil.copy(images[0], folder / "b.jpg")
    (folder / "c.jpg").write_bytes(images[-1].read_bytes()[:-100])
    printed = rsedge(*command).stdout
    (folder / "a.jpg").unlink()
    shutil.copy(images[-1], folder / "c.jpg")
    printed += rsedge(*command).stdout
    rows = rows_of(output.read_text() if to_file else printed)
    found = [(Path(row["path"]).stem, row["label"]) for row in rows]
    assert found == [("a", "desert"), ("b", "desert"), ("c", "river")]


def test_a_watch_gives_captures_the_rows_of_their_folder(
    rsedge, one_look, bundle, images, tmp_path
):
    for number, image in enumerate((images[0], images[-1])):
        micasense(tmp_path / "card", np.asarray(Image.open(image)), number)
    command = "predict", bundle, tmp_path / "card", "--range", "0,0.255", "--format", "jsonl"
    watched, listed = (rows_of(rsedge(*command, *x).stdout) for x in (["--watch"], []))
    assert [row["label"] for row in watched] == ["desert", "river"]
    assert [row["path"] for row in watched] == [row["path"] for row in listed]


def test_a_watch_replaces_only_its_own_output(rsedge, bundle, tmp_path):
    command = "predict", bundle, tmp_path, "--watch", "--duration", 0.01, "-o"
    (tmp_path / "other.csv").write_text("old")
    for _ in range(2):
        rsedge(*command, tmp_path / "own.csv")
        assert "already exists" in rsedge(*command, tmp_path / "other.csv", status=1).stderr


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (("a.jpg", "--duration", 1), "--duration is for a stream"),
        (("a.mp4", "--mavlink", "udp:127.0.0.1:1"), "--mavlink is for a stream"),
        (("-", "--watch"), "--watch is for a folder"),
        (("-", "--keep-dir", "kept"), "with --keep"),
        (("udp://127.0.0.1:1", "a.jpg"), "Give one stream"),
    ],
)
def test_flags_that_do_not_suit_the_source_are_refused(words, complaint, rsedge, bundle):
    assert complaint in rsedge("predict", bundle, *words, status=2).stderr
