import json

import numpy as np
import pytest
from PIL import Image

from rsedge_runtime import Classifier, ImageError
from rsedge_runtime.video.decoding import decode
from tests.fuzzing import accepted
from tests.standins import python
from tests.videos import cues, write_video

RNG = np.random.default_rng(0)
CORNERS = np.array([[(250, 10, 10), (10, 250, 10)], [(10, 10, 250), (30, 30, 30)]], np.uint8)
PICTURE = CORNERS.repeat(16, axis=0).repeat(32, axis=1)


def ramp(count):
    """Each frame's level tells its number. The noise gives the file some size."""
    return [(20 + 5 * x + RNG.integers(-9, 10, (48, 64, 3))).astype(np.uint8) for x in range(count)]


def numbered(path, every=None):
    return [(time, round((x.mean() - 20) / 5)) for time, x in decode(path, every, bgr=False)]


@pytest.mark.parametrize("suffix", ["mp4", "mov", "mkv", "ts", "avi", "flv", "h264"])
def test_each_container_gives_its_frames_at_their_times(tmp_path, suffix):
    path = write_video(tmp_path / f"a.{suffix}", ramp(25))
    assert numbered(path) == [(x / 10, x) for x in range(25)]
    assert numbered(path, every=1) == [(0, 0), (1, 10), (2, 20)]
    assert numbered(path, every=0.75) == [(0, 0), (0.8, 8), (1.5, 15), (2.3, 23)]


def test_times_are_true_where_frames_were_dropped(tmp_path, caplog):
    path = write_video(tmp_path / "a.mkv", ramp(5), times=[0, 100, 2500, 2600, 3000])
    assert numbered(path, every=1) == [(0, 0), (2.5, 2), (3, 4)]
    assert not caplog.text


@pytest.mark.parametrize("full_range", [False, True])
@pytest.mark.parametrize("turn", [0, 90, 180, -90])
def test_frames_are_upright_and_have_their_colours(tmp_path, turn, full_range):
    path = write_video(tmp_path / "a.mp4", [PICTURE], full_range=full_range, turn=turn)
    ((_, rgb),), ((_, bgr),) = (decode(path, None, order) for order in (False, True))
    expected = np.rot90(PICTURE, turn // 90)
    assert (rgb.shape, np.array_equal(rgb, bgr[..., ::-1])) == (expected.shape, True)
    assert np.abs(rgb.astype(int) - expected)[4::16, 4::16].max() <= 4


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.ts", {}),
        ("a.mkv", {}),
        ("a.mp4", {"movflags": "faststart"}),
        ("a.mp4", {"movflags": "frag_keyframe+empty_moov"}),
    ],
)
def test_a_file_that_is_cut_off_gives_the_frames_that_it_has(tmp_path, caplog, name, options):
    path = write_video(tmp_path / name, ramp(40), **options)
    whole = numbered(path)
    assert not caplog.text
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 5 // 8 | 1])
    assert 15 < len(found := numbered(path)) < 30
    assert set(found) <= set(whole)
    assert "cut off" in caplog.text


def test_what_is_no_video_is_named(bundle, tmp_path):
    path = write_video(tmp_path / "a.mp4", ramp(10))
    path.write_bytes(path.read_bytes()[:2000])
    (tmp_path / "list.ts").write_text("#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\na.mp4\n")
    for name, why in {
        "a.mp4": "cut off before",
        "list.ts": "not an MP4",
        "b.mp4": "no such",
    }.items():
        with pytest.raises(ImageError, match=f"{name}: .*{why}"):
            list(Classifier(bundle).predict_video(tmp_path / name))


@pytest.mark.parametrize("suffix", ["mp4", "mkv", "ts"])
def test_a_damaged_video_is_refused_or_else_gives_frames_in_order(tmp_path, suffix):
    def times(content):
        (path := tmp_path / f"b.{suffix}").write_bytes(content)
        return [time for time, _ in decode(path, None, bgr=False)]

    whole = write_video(tmp_path / f"a.{suffix}", ramp(8), movflags="faststart").read_bytes()
    found = accepted(whole, times, count=30, refusal=ImageError)
    assert len(found) >= 15
    assert all(each == sorted(each) for each in found)


@pytest.mark.parametrize("suffix", ["ts", "h264"])
@pytest.mark.parametrize("shapes", [(1, 2), (2, None), (2, 1, 2)], ids=str)
def test_each_frame_has_its_own_size_and_pixel_shape(tmp_path, suffix, shapes):
    parts = (
        write_video(tmp_path / f"part.{suffix}", [PICTURE[:, :: x or 1]] * 6, pixel_shape=x)
        for x in shapes
    )
    (path := tmp_path / f"a.{suffix}").write_bytes(b"".join(part.read_bytes() for part in parts))
    found = [(time, x.shape) for time, x in decode(path, None, bgr=False)]
    assert found == [(x / 10, PICTURE.shape) for x in range(6 * len(shapes))]


@pytest.mark.parametrize("suffix", ["mp4", "mkv"])
def test_a_containers_pixel_shape_is_followed(tmp_path, suffix):
    path = write_video(tmp_path / f"a.{suffix}", [PICTURE[:, ::2]], pixel_shape=2)
    assert next(decode(path, None, bgr=False))[1].shape == PICTURE.shape


def test_a_raw_stream_with_no_rate_gets_no_times_made_up(tmp_path):
    untimed = {"x265-params": "vui-timing-info=0:pools=none:log-level=none"}
    write_video(tmp_path / "a.h265", ramp(2), codec="libx265", encoder=untimed)
    write_video(tmp_path / "a.h264", ramp(2), times=[0, 100])  # it states a thousand a second
    with (tmp_path / "a.mjpeg").open("wb") as file:
        for frame in ramp(3):
            Image.fromarray(frame).save(file, "JPEG")
    for name in ("a.h265", "a.h264", "a.mjpeg"):
        with pytest.raises(ImageError, match=r"doesn't state its frame rate.*in an MP4"):
            numbered(tmp_path / name)


def test_a_flight_becomes_a_track(rsedge, bundle, scenes, tmp_path):
    names = "desert", "forest", "river"
    stills = [np.asarray(Image.open(scenes / x / f"{x}_001.jpg")) for x in names]
    video = write_video(tmp_path / "f.MP4", np.repeat(stills, 10, axis=0), fflags="bitexact")
    fixes = [f"[latitude: {x}] [longitude: {y}]" for x, y in ((0, 0), (47.5, -8.25), (47.6, -8.5))]
    (tmp_path / "f.SRT").write_text(cues(*fixes))
    said = rsedge("predict", bundle, video, "--every", 1, "-o", tmp_path / "t.geojson").stderr
    features = json.loads((tmp_path / "t.geojson").read_text())["features"]
    assert [(x["properties"]["time"], x["properties"]["label"]) for x in features] == [
        *enumerate(names)
    ]
    places = [x["geometry"] and x["geometry"]["coordinates"] for x in features]
    assert places == [None, [-8.25, 47.5], [-8.5, 47.6]]
    assert "1 of 3 frames no position: the drone had no GPS fix" in said
    flags = "-o", tmp_path / "f.SRT", "--overwrite"
    rsedge("predict", bundle, video, *flags, status=1)
    assert (tmp_path / "f.SRT").read_text() == cues(*fixes)


@pytest.mark.slow
def test_ten_times_the_video_takes_no_more_memory(bundle, tmp_path):
    frame = PICTURE.repeat(12, axis=0).repeat(10, axis=1)
    videos = [write_video(tmp_path / f"{x}.mkv", [frame] * x) for x in (100, 1000)]
    code = """
import re, sys, pathlib, rsedge_runtime
classifier, peaks = rsedge_runtime.Classifier(sys.argv[1], backend="cpu"), []
for video in sys.argv[2:]:
    count = sum(1 for _ in classifier.predict_video(video))
    status = pathlib.Path("/proc/self/status").read_text()
    peaks.append([count, int(re.search(r"VmHWM:\\s*(\\d+)", status)[1])])
print(peaks)
"""
    (few, short), (many, long) = python(code, bundle, *videos)
    assert (few, many, long - short < 20_000) == (100, 1000, True)  # kB; the frames are 660 MB
