import math

import av
import numpy as np
import pytest

from rsedge_runtime.video.decoding import damage, decode, skipping
from rsedge_runtime.video.decoding.bitstream import header_reader
from tests.fuzzing import accepted
from tests.standins import ROOT
from tests.videos import write_video

GROUND = np.random.default_rng(0).integers(0, 256, (40, 140, 3), np.uint8).repeat(2, 0).repeat(2, 1)
FLIGHT = [GROUND[x % 3 :, 2 * x :][:64, :64] for x in range(100)]
AERIAL = ROOT.parent / "shared/data/files/aerial_video.ts"
X265 = "pools=none:log-level=none:scenecut=0:keyint=12:b-adapt=0:"
B_FRAMES = {"g": "12", "bf": "3", "b_strategy": "0"}
FILES = {
    "P-frames": ("a.mp4", "libx264", {"g": "12", "bf": "0"}),
    "B-frames": ("a.mkv", "libx264", B_FRAMES),
    "transport": ("a.ts", "libx264", B_FRAMES),
    "open H.264": ("a.mp4", "libx264", B_FRAMES | {"x264-params": "open-gop=1"}),
    "one key frame": ("a.mp4", "libx264", B_FRAMES | {"g": "250", "b-pyramid": "none"}),
    "open H.265": ("a.mp4", "libx265", {"x265-params": X265 + "bframes=3"}),
    "layers": ("a.ts", "libx265", {"x265-params": X265 + "bframes=3:temporal-layers=3"}),
    "MPEG-2": ("a.ts", "mpeg2video", B_FRAMES),
    "MPEG-4": ("a.mp4", "mpeg4", B_FRAMES),
    "VP9": ("a.mkv", "libvpx-vp9", {"g": "12", "deadline": "realtime"}),
    "AVI": ("a.avi", "libx264", {"g": "12", "bf": "0"}),
    "motion JPEG": ("a.avi", "mjpeg", {}),
}


def written(folder, kind, frames=FLIGHT, **options):
    name, codec, encoder = FILES[kind]
    is_jpeg = codec == "mjpeg"
    return write_video(
        folder / name, frames, codec=codec, encoder=encoder, full_range=is_jpeg, **options
    )


def frames_of(path, every=None):
    return [(time, pixels.tobytes()) for time, pixels in decode(path, every, bgr=False)]


def first_in_each(span, frames):
    by_span = {math.floor((time + 0.0005) / span): (time, x) for time, x in reversed(frames)}
    return sorted(by_span.values())


@pytest.fixture
def decoded(monkeypatch):
    """The packets that reach the decoder."""
    packets = []
    frames_of = damage._Decoder._frames_of

    def counting(self, packet):
        packets.append(packet)
        return frames_of(self, packet)

    monkeypatch.setattr(damage._Decoder, "_frames_of", counting)
    return packets


@pytest.mark.parametrize("kind", FILES)
def test_it_gives_the_same_frames_from_fewer_packets(tmp_path, caplog, decoded, kind):
    path = written(tmp_path, kind)
    whole = frames_of(path)
    for every in (0.3, 1.1, 1.2, 2.3, 4):
        decoded.clear()
        assert frames_of(path, every) == first_in_each(every, whole), every
    assert len(decoded) < len(FLIGHT) / 2
    assert not caplog.text


def test_a_gradual_refresh_is_not_taken_for_a_key_frame(tmp_path, caplog):
    encoder = {"g": "12", "bf": "0", "intra-refresh": "1"}
    path = write_video(tmp_path / "a.ts", FLIGHT, encoder=encoder)
    assert frames_of(path, 1.3) == first_in_each(1.3, frames_of(path))
    assert not caplog.text


@pytest.mark.parametrize("kind", ["transport", "layers", "MPEG-2"])
@pytest.mark.parametrize("lengths", [(100, 100), (7, 7, 7, 70)], ids=str)
def test_joined_recordings_keep_their_times(tmp_path, caplog, kind, lengths):
    content = b"".join(written(tmp_path, kind, FLIGHT[:x]).read_bytes() for x in lengths)
    (path := tmp_path / "joined.ts").write_bytes(content)
    whole = frames_of(path)
    for every in (0.9, 2.3, 7):
        assert frames_of(path, every) == first_in_each(every, whole), every
    assert not caplog.text


def test_new_parameters_reach_the_decoder_though_their_frame_is_not_wanted(tmp_path):
    """The second recording has another size, and states it only at its first key frame."""
    first = written(tmp_path, "P-frames", FLIGHT[:24]).rename(tmp_path / "first.mp4")
    second = write_video(
        tmp_path / "second.h264", [x[:48] for x in FLIGHT], encoder={"g": "12", "bf": "0"}
    )
    path = tmp_path / "a.mp4"
    with av.open(str(first)) as one, av.open(str(second)) as two, av.open(str(path), "w") as file:
        stream = file.add_stream_from_template(one.streams.video[0])
        contents = [bytes(x) for x in one.demux() if x.size]
        for number, packet in enumerate(x for x in two.demux() if x.size):
            units = [x.rstrip(b"\0") for x in bytes(packet).split(b"\0\0\x01")[1:]]
            kept = [x for x in units if not number or x[0] & 0x1F not in (7, 8)]
            contents.append(b"".join(len(x).to_bytes(4, "big") + x for x in kept))
        for number, content in enumerate(contents):
            packet = av.Packet(content)
            packet.stream = stream
            packet.time_base = one.streams.video[0].time_base
            packet.pts = packet.dts = round(number / 10 / packet.time_base)
            packet.is_keyframe = number % 12 == 0
            file.mux(packet)
    found = frames_of(path, 5)
    assert [len(pixels) for _, pixels in found] == [64 * 64 * 3, 48 * 64 * 3, 48 * 64 * 3]
    assert found == first_in_each(5, frames_of(path))


@pytest.mark.parametrize("kind", ["P-frames", "B-frames", "transport", "open H.265", "MPEG-2"])
def test_damage_costs_the_same_frames_and_each_loss_gets_a_warning(tmp_path, caplog, kind):
    path = written(tmp_path, kind)
    content = path.read_bytes()
    intact = frames_of(path, 1.1)
    with av.open(str(path)) as file:
        ends = [x.pos + x.size for x in file.demux() if x.size and kind == "open H.265"]
    losses = 0
    for eighth in range(1, 6):
        start = eighth * len(content) // 8 // 188 * 188
        # H.265 takes zeros up to a packet's very end for padding, and x265's packets vary in size.
        while any(0 <= start + 376 - end < 4 for end in ends):
            start += 8
        filling = b"" if path.suffix == ".ts" else bytes(376)
        path.write_bytes(content[:start] + filling + content[start + 376 :])
        expected = first_in_each(1.1, frames_of(path))
        caplog.clear()
        assert frames_of(path, 1.1) == expected
        if expected != intact:
            losses += 1
            assert "get no label" in caplog.text
    assert losses


def test_a_frame_that_only_the_decoder_finds_damaged_gives_way_to_a_sound_one(tmp_path, caplog):
    path = written(tmp_path, "P-frames")
    whole, content = dict(frames_of(path)), bytearray(path.read_bytes())
    with av.open(str(path)) as file:
        start, size = [(x.pos, x.size) for x in file.demux()][48]
    content[start + size // 4 : start + size] = b"\xff" * (size - size // 4)
    path.write_bytes(content)
    assert frames_of(path, 5) == [(0, whole[0]), (6, whole[6])]
    assert "from 4.80 to 6.00 s get no label" in caplog.text


def test_a_cut_is_reported_though_the_last_frames_are_skipped(tmp_path, caplog):
    path = written(tmp_path, "B-frames")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    frames_of(path)
    frames_of(path, 100)
    assert caplog.messages == 2 * caplog.messages[:1]
    assert "cut off" in caplog.text


def test_what_is_held_back_is_bounded(tmp_path, monkeypatch, decoded):
    path = written(tmp_path, "one key frame")
    monkeypatch.setattr(skipping, "_MOST_HELD_PICTURES", 8)
    frames_of(path, 100)
    assert decoded[-1].pts * decoded[-1].time_base > 8


@pytest.mark.skipif(not AERIAL.exists(), reason="needs the shared data")
def test_a_real_video_with_a_packet_for_each_field(caplog, decoded):
    whole = frames_of(AERIAL)
    for every in (0.11, 0.25, 0.5, 1):
        decoded.clear()
        assert frames_of(AERIAL, every) == first_in_each(every, whole), every
    assert len(decoded) < len(whole)
    assert not caplog.text


@pytest.mark.parametrize("kind", ["P-frames", "transport", "layers", "MPEG-2", "MPEG-4"])
def test_any_bytes_have_headers(tmp_path, kind):
    with av.open(str(written(tmp_path, kind, FLIGHT[:2]))) as file:
        read = header_reader(file.streams.video[0].codec_context)
        content = bytes(next(file.demux()))
    assert read(content).is_entry
    assert len(accepted(content, read, count=50)) == 50
