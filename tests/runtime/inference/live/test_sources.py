import math
import socket
import subprocess
import sys
import time
from itertools import islice

import numpy as np
import pytest
from PIL import Image

from rsedge_runtime import Classifier, Frame, LiveSource, RsedgeError
from tests.drones import from_home, near_home, position_items, st0601
from tests.standins import ROOT
from tests.streams import HOST, Circuit, free_port, on_stdin, panning, sending, write_clip
from tests.videos import with_klv

DOWN = {"fov": 90, "flight_height": 20, "camera_pitch": -90, "camera_yaw": 0}


@pytest.fixture(scope="module")
def clip(images, tmp_path_factory):
    """Its KLV stops after two of its four seconds."""
    folder = tmp_path_factory.mktemp("clip")
    packets = [(x / 10, st0601(position_items(near_home(3 * x, 0), 13))) for x in range(20)]
    return with_klv(write_clip(folder / "plain.ts", images), folder / "clip.ts", packets)


def test_a_streams_results_are_those_of_its_file(bundle, clip):
    with Classifier(bundle) as classifier, on_stdin(clip) as source:
        stored = list(classifier.predict_video(clip))
        live = [result for _, result in classifier.predict_live(source)]
    assert len({x.label for x in stored}) > 3
    assert [(x.label, x.time) for x in live] == [(x.label, x.time) for x in stored]
    assert [x.position for x in live[:28]] == [x.position for x in stored[:28]]
    assert [x.position for x in live[30:]] == [None] * 10
    assert all(0 < x.lag <= time.time() - x.timestamp + 0.01 for x in live)
    assert [x.frame for x in live] == list(range(40))


def test_tiles_and_every_work_on_a_stream(bundle, clip):
    def cells(results):
        return [(x.time, x.window, x.position, x.label) for x in results]

    with Classifier(bundle, **DOWN) as classifier, on_stdin(clip) as source:
        stored = classifier.predict_video(clip, every=1.6, tiles=True, tile_meters=20)
        live = classifier.predict_live(LiveSource(source, every=1.6), tiles=True, tile_meters=20)
        found = cells(result for _, result in live)
        assert found == cells(stored)
    assert len(found) > 2 * live.received == 6


def test_with_keep_every_frame_comes_though_the_loop_is_slow(trusted, clip):
    port = free_port()
    numbers = []
    with Classifier(trusted, keep=["river"], max_miss=0.2) as classifier:
        live = classifier.predict_live(f"udp://{HOST}:{port}")
        with sending(clip.read_bytes(), port, pause=0.001):
            for number, result, pixels in live.with_frames():
                numbers.append(number)
                assert pixels.shape == (64, 96, 3)
                assert result.keep or not result.dropped
                if not live.dropped:
                    time.sleep(0.1)
                elif number > 20:
                    live.close()
    assert numbers == list(range(len(numbers)))
    assert len(numbers) == live.received


def test_a_programs_own_data_and_pose_travel_with_its_frames(bundle, images):
    pixels = panning(images, 1)[0]
    pose = {"position": near_home(0, 0), "height": 10, "yaw": 90, "pitch": -45}
    frames = [Frame(Image.fromarray(pixels), {"gain": 3}, **pose), pixels]
    with Classifier(bundle) as classifier:
        (_, first), (_, second) = classifier.predict_live(frames, queue_size=2)
    assert (first.data, second.data) == ({"gain": 3}, None)
    assert from_home(first.position) == pytest.approx((10, 0), abs=0.1)
    assert second.position is None


def test_a_frame_without_a_tile_counts_as_dropped(bundle, images, caplog):
    with Classifier(bundle) as classifier:
        live = classifier.predict_live(panning(images, 1), tiles=True, tile_meters=20)
        assert list(live) == []
    assert live.dropped == 1
    assert "`fov`" in caplog.text


def test_a_programs_own_frames_get_positions_from_mavlink(bundle):
    port = free_port()

    def camera():
        with socket.socket(type=socket.SOCK_DGRAM) as aircraft:
            while True:
                aircraft.sendto(Circuit().report(0, has_velocity=False), (HOST, port))
                time.sleep(0.02)
                yield np.full((32, 32, 3), 99, np.uint8)

    with Classifier(bundle) as classifier:
        live = classifier.predict_live(LiveSource(camera(), mavlink=f"udp:{HOST}:{port}"))
        position = next(x.position for _, x in islice(live, 500) if x.position)
    assert math.dist(from_home(position), (0, 80)) < 0.1


def test_a_duration_ends_a_stream_that_never_came(bundle):
    with Classifier(bundle) as classifier:
        source = LiveSource(f"udp://{HOST}:{free_port()}", duration=0.1)
        assert list(classifier.predict_live(source)) == []


def test_options_that_would_do_nothing_are_refused():
    with pytest.raises(RsedgeError, match="`video_delay` is for `mavlink`"):
        LiveSource("-", video_delay=0.2)
    with pytest.raises(RsedgeError, match="`every` is for a stream"):
        LiveSource([], every=1)


def test_the_ground_station_is_short_and_works(bundle, clip):
    example = ROOT / "runtime/examples/ground_station.py"
    assert len(example.read_text().splitlines()) < 20
    with clip.open("rb") as stream:
        printed = subprocess.check_output([sys.executable, example, bundle, "-"], stdin=stream)
    label, latitude, *_ = printed.split()
    assert label == b"desert"
    assert float(latitude) == pytest.approx(near_home(0, 0).latitude)
