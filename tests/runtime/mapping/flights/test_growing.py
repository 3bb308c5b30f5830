import shutil

import numpy as np
import pytest
import rasterio

from benchmarks.simulated_flight import Station
from rsedge_runtime import LiveSource, RsedgeError, WatchedFolder, map_flight
from rsedge_runtime.imagery.geo.positions import Position
from rsedge_runtime.mapping.flights import growing
from rsedge_runtime.watching import scanner
from tests.drones import position_items, st0601
from tests.flights import SIZE, world, write_photos
from tests.streams import HOST, LOW_DELAY, free_port, in_thread, on_stdin, wait_for
from tests.videos import with_klv, write_video

TAGS = {"tile_meters": 16, "align": False}


def cells_in(path):
    with rasterio.open(path) as raster:
        return int(np.count_nonzero(raster.read_masks(1)))


def test_a_watched_folders_map_grows_into_that_of_all_its_photos(
    classifier, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(growing, "REWRITE_SECONDS", 0.05)
    monkeypatch.setattr(scanner, "QUIET_SECONDS", {True: 0, None: 600, False: 0.5})
    for name in ("card", "incoming"):
        (tmp_path / name).mkdir()
    photos = write_photos(tmp_path / "card", 3)
    watched = WatchedFolder(tmp_path / "incoming", duration=120)
    output = tmp_path / "incoming/map.tif"  # which it must not take for a photo
    counts = [0]

    (tmp_path / "incoming" / photos[0].name).write_bytes(photos[0].read_bytes()[:4000] + b"\xff")

    def fly(_over):
        wait_for(lambda: photos[0].name in caplog.text)
        for photo in photos:
            for each in photos[: photos.index(photo) + 1]:  # as a second `cp -r` does
                shutil.copy(each, tmp_path / "incoming")
            wait_for(lambda: output.exists() and cells_in(output) > counts[-1])
            counts.append(cells_in(output))
        watched.stop()

    with in_thread(fly):
        grown = map_flight(classifier, watched, output, **TAGS)
    assert len(set(counts)) == 4
    assert [x.status for x in grown.pictures] == ["tags"] * 3
    assert np.array_equal(grown.labels, map_flight(classifier, photos, **TAGS).labels)


def test_a_streams_map_is_that_of_its_recording(classifier, tmp_path):
    stations = [Station(80, north, 50) for north in np.linspace(50, 110, 21)]
    places = world().degrees(np.array([(x.east, x.north) for x in stations]))
    packets = [(n / 10, st0601(position_items(Position(*x), 13))) for n, x in enumerate(places)]
    frames = [x.see(world(), SIZE) for x in stations]
    plain = write_video(tmp_path / "plain.ts", frames, encoder=LOW_DELAY)
    clip = with_klv(plain, tmp_path / "flight.ts", packets)
    camera = {"fov": 71.6, "flight_height": 50, "camera_pitch": -90, "camera_yaw": 0}
    with on_stdin(clip) as source:
        live = map_flight(classifier, source, tmp_path / "map.tif", **TAGS, **camera)
    assert len(live.pictures) == 5
    assert np.array_equal(live.labels, map_flight(classifier, clip, **TAGS, **camera).labels)
    assert cells_in(tmp_path / "map.tif") == np.count_nonzero(live.views)


def test_a_stream_without_positions_is_reported_while_it_runs(classifier, images, caplog):
    def camera():
        yield images[0]
        wait_for(lambda: "a frame can't be placed: it has no GPS position" in caplog.text)

    with pytest.raises(RsedgeError, match="no GPS position"):
        map_flight(classifier, LiveSource(camera()), **TAGS)
    assert "can't be placed" in caplog.text


def test_an_old_map_is_refused_at_once_and_outlasts_a_stream_that_never_came(classifier, tmp_path):
    (output := tmp_path / "map.tif").write_text("old")
    with pytest.raises(RsedgeError, match="already exists"):
        map_flight(classifier, f"udp://{HOST}:{free_port()}", output, **TAGS)
    silent = LiveSource(f"udp://{HOST}:{free_port()}", duration=0.1)
    with pytest.raises(RsedgeError, match="no picture"):
        map_flight(classifier, silent, output, overwrite=True, **TAGS)
    assert output.read_text() == "old"
