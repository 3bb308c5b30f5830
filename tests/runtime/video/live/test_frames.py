import logging
import os
import random
import socket
import time
from itertools import islice

import av
import pytest

from rsedge_runtime import RsedgeError
from rsedge_runtime.video.live import frames as live_frames
from rsedge_runtime.video.live.addresses import Address, is_stream
from rsedge_runtime.video.live.clocks import SenderClock
from rsedge_runtime.video.live.frames import LiveVideo
from rsedge_runtime.video.live.links import pipes
from rsedge_runtime.video.live.losses import FrameNumbers
from rsedge_runtime.video.live.transports import sdp_endpoint
from tests.fuzzing import accepted
from tests.streams import (
    HOST,
    LOW_DELAY,
    datagrams,
    digest,
    free_port,
    in_thread,
    numbers_of,
    on_stdin,
    sending,
    wait_for,
    write_clip,
)

CODINGS = {
    "h264": {},
    "h264 with B-frames": {"encoder": {"g": "10", "b_strategy": "0"}},
    "h264 in slices": {"encoder": LOW_DELAY | {"slices": "4"}},
    "h265": {"codec": "libx265", "encoder": {"preset": "ultrafast"}},
    "mpeg-2": {"codec": "mpeg2video", "encoder": {}},
}
SDP = "v=0\ns=-\nc=IN IP4 127.0.0.1\nt=0 0\nm=video 5600 RTP/AVP 96\na=rtpmap:96 H264/90000\n"


@pytest.fixture(scope="module")
def clip(images, tmp_path_factory):
    return write_clip(tmp_path_factory.mktemp("clip") / "clip.ts", images)


def opened(source, may_skip=False):
    return LiveVideo(str(source), "the stream", False, lambda _: None, may_skip)


def piped(path):
    with on_stdin(path) as source:
        return list(opened(source).frames())


@pytest.mark.parametrize("name", ["a.ts", "a.mkv", "a.flv", "a.h264"])
def test_a_pipe_gives_the_frames_and_times_of_the_file(name, images, tmp_path):
    clip = write_clip(tmp_path / name, images, 20)
    frames = piped(clip)
    assert [digest(x.pixels()) for x in frames] == list(numbers_of(clip))
    assert [x.stamp.time for x in frames] == pytest.approx([x / 10 for x in range(20)], abs=1e-3)


@pytest.mark.parametrize("coding", CODINGS)
def test_lost_packets_never_give_a_smeared_frame(coding, images, tmp_path):
    clip = write_clip(tmp_path / "clip.ts", images, 60, (192, 128), **CODINGS[coding])
    sound = numbers_of(clip)
    counts = []
    for seed in range(12):
        chance = random.Random(seed)
        rest = [x for x in datagrams(clip.read_bytes()) if chance.random() > 0.03]
        (tmp_path / "lossy.ts").write_bytes(b"".join(rest))
        numbers = [sound.get(digest(x.pixels())) for x in piped(tmp_path / "lossy.ts")]
        assert None not in numbers, seed
        assert numbers == sorted(set(numbers))
        counts.append(len(numbers))
    assert 20 < sum(counts) / len(counts) < 60


def test_a_frame_that_a_relay_has_lost_costs_those_up_to_the_next_key_frame(clip, tmp_path):
    """The relay's own packets are numbered without a gap."""
    with av.open(str(clip)) as source, av.open(str(tmp_path / "relayed.ts"), "w") as relay:
        stream = relay.add_stream_from_template(source.streams.video[0])
        for number, packet in enumerate(source.demux()):
            if packet.size and number != 7:
                packet.stream = stream
                relay.mux(packet)
    sound = numbers_of(clip)
    numbers = [sound.get(digest(x.pixels())) for x in piped(tmp_path / "relayed.ts")]
    assert numbers == [*range(7), *range(10, 40)]


def test_times_go_on_across_a_restart_at_another_size(clip, images, tmp_path, caplog):
    caplog.set_level(logging.INFO, "rsedge")
    larger = write_clip(tmp_path / "larger.ts", images, 10, (128, 96))
    (tmp_path / "both.ts").write_bytes(clip.read_bytes() + larger.read_bytes())
    frames = piped(tmp_path / "both.ts")
    assert [x.pixels().shape for x in frames[-11:]] == [(64, 96, 3)] + [(96, 128, 3)] * 10
    times = [x.stamp.time for x in frames]
    assert times == sorted(set(times))
    assert "changed its size to 128 x 96" in caplog.text


def test_a_named_pipe_waits_for_its_writer_to_come_back(clip, tmp_path, monkeypatch, caplog):
    os.mkfifo(pipe := tmp_path / "pipe")
    video = opened(pipe)

    def write_twice(_over):
        pipe.write_bytes(clip.read_bytes())
        wait_for(lambda: "its writer has closed it" in caplog.text)
        with pipe.open("wb") as file:
            file.write(clip.read_bytes())
            file.flush()
            wait_for(lambda: len(frames) > 40)
            monkeypatch.setattr(pipes, "_LINGER", 0)

    frames = []
    with in_thread(write_twice):
        for frame in video.frames():
            frames.append(frame)
    assert len(frames) == 80


def test_decoding_that_falls_behind_skips_to_a_key_frame(clip, monkeypatch):
    monkeypatch.setattr(live_frames, "_MOST_BEHIND", 0.05)
    sound = numbers_of(clip)
    video = opened(f"udp://{HOST}:{(port := free_port())}", may_skip=True)
    with sending(clip.read_bytes(), port):
        for frame in islice(video.frames(), 100):
            assert digest(frame.pixels()) in sound
            if video.skipped:
                break
            time.sleep(0.2)
    video.stop()
    assert video.skipped


def test_a_port_that_is_taken_is_an_error_and_a_stop_frees_it():
    video = opened(address := f"udp://{HOST}:{(port := free_port())}")
    with pytest.raises(RsedgeError, match="Another program has that port"):
        opened(address)
    video.stop()
    assert list(video.frames()) == []
    wait_for(lambda: not video._receiver._thread.is_alive())
    with socket.socket(type=socket.SOCK_DGRAM) as again:
        again.bind((HOST, port))


@pytest.mark.parametrize(
    "content", [b"ffconcat version 1.0\nfile clip.ts\n", b"#EXTM3U\n#EXTINF:1,\nclip.ts\n", b"text"]
)
def test_a_pipe_cannot_name_other_files(content, clip, tmp_path, monkeypatch):
    monkeypatch.chdir(clip.parent)
    (tmp_path / "list").write_bytes(content)
    with pytest.raises(RsedgeError, match="no video that rsedge reads"):
        piped(tmp_path / "list")


@pytest.mark.parametrize(
    ("address", "words"),
    [
        ("udp://:5600", "needs a host"),
        ("udp://127.0.0.1", "needs a host and a port"),
        ("udp://127.0.0.1:99999", "no valid host and port"),
        ("udp://127.0.0.1:5600?sources=x", "unknown parameter"),
        ("rtp://127.0.0.1:5600", "SDP file"),
        ("srt://127.0.0.1:5600?passphrase=short", "10 to 79"),
    ],
)
def test_a_wrong_address_is_refused_before_anything_is_opened(address, words):
    with pytest.raises(RsedgeError, match=words):
        opened(address)


@pytest.mark.parametrize(
    "address",
    [
        "rtsp://pilot:hunter2@camera:554/main",
        "rtsp://pilot:a/b#c?d@hunter2@camera:554/main",
        "rtsp://pilot:2024/hunter2@camera:554/main",
        "rtsp://pilot:#hunter2@camera:554/main",
        "rtsp://pilot:p@ss/hunter2@camera:554/main",
        "rtsp://camera:554/main?password=hunter2@a.b",
        "rtsp:/pilot:hunter2@camera:554/main",
        "rtsp://camera:554/main?token=hunter2",
        "rtsp://camera:554/main/user=pilot_password=hunter2_channel=1",
    ],
)
def test_an_addresss_name_has_no_password(address):
    parsed = Address.parse(address)
    assert is_stream(address)
    assert parsed.name == "rtsp://camera:554/main"
    assert "hunter2" in parsed.url
    assert "hunter2" not in repr(parsed)


def test_damaged_addresses_and_sdp_files_give_a_port_or_an_error():
    def endpoint(content):
        return Address.parse(content.decode("latin-1")).endpoint()

    ports = accepted(b"udp://127.0.0.1:5600?pkt_size=1316", endpoint)
    ports += accepted(SDP.encode(), lambda content: sdp_endpoint(content.decode("latin-1"), "a"))
    assert 100 < len(ports) < 400
    assert all(host and 0 < port < 2**16 for host, port in ports)


def test_damaged_headers_of_h264_raise_nothing(clip):
    with av.open(str(clip)) as container:
        codec = container.streams.video[0].codec_context
        key, second, _, fourth = map(bytes, islice(container.demux(), 4))

    def gaps(parameters):
        numbers = FrameNumbers(codec)
        return [numbers.has_gap_before(x) for x in (parameters + key[48:], second, fourth)]

    assert 100 < accepted(key[:48], gaps).count([False, False, True]) < 200


def test_a_senders_clock_leaves_out_the_jitter_and_follows_a_restart():
    clock = SenderClock()
    delays = [0.3, 0.1, 0.5, 0.2]
    times = [clock.local(50 + x, 1000 + x + delay) for x, delay in enumerate(delays)]
    assert times == pytest.approx([1000.3, 1001.1, 1002.1, 1003.1])
    assert clock.local(0, 1005) == 1005
