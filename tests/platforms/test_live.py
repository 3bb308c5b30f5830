"""Streams from real peers: FFmpeg sends, and mediamtx serves RTSP. All stay on 127.0.0.1."""

import json
import math
import os
import random
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import groupby, islice, pairwise
from pathlib import Path

import av
import pytest

from rsedge_runtime import Classifier, LiveSource, RsedgeError
from rsedge_runtime.video.live.addresses import Address
from rsedge_runtime.video.live.links.srt import Srt
from rsedge_runtime.video.live.outages import LinkDownError
from tests.drones import from_home
from tests.platforms.shell import sh
from tests.standins import need
from tests.streams import (
    HOST,
    Circuit,
    datagrams,
    digest,
    free_port,
    in_thread,
    numbers_of,
    wait_for,
    write_clip,
)

PATIENCE = 90  # seconds, after which a stream that gives too little fails its test
PASSWORD = "hunter2hunter2"
SSRC = 0x52534447
SDP = "v=0\no=- 0 0 IN IP4 {0}\ns=-\nc=IN IP4 {0}\nt=0 0\nm=video {1} RTP/AVP 96\n"
CODECS = {
    "H264": {},
    "H265": {"codec": "libx265", "encoder": {"preset": "ultrafast", "tune": "zerolatency"}},
}


class Clip:
    """With the label of each of its frames, as the file gives them."""

    def __init__(self, path, classifier):
        self.path = path
        self.numbers = numbers_of(path)
        self.labels = [result.label for result in classifier.predict_video(path)]

    def check(self, frames):
        """Each is a frame of the file to the last bit, with its label. It gives their numbers."""
        numbers = []
        for _, result, pixels in frames:
            assert digest(pixels) in self.numbers, f"the frame at {result.time} s is damaged"
            numbers.append(self.numbers[digest(pixels)])
            assert result.label == self.labels[numbers[-1]]
        return numbers


@pytest.fixture(scope="module")
def classifier(bundle):
    with Classifier(bundle, threads=1) as opened:
        yield opened


@pytest.fixture(scope="module")
def clips(images, classifier, tmp_path_factory):
    need(shutil.which("ffmpeg"), "FFmpeg")
    folder = tmp_path_factory.mktemp("clips")
    paths = {
        k: write_clip(folder / f"{k}.ts", images, 30, (320, 240), **x) for k, x in CODECS.items()
    }
    return {name: Clip(path, classifier) for name, path in paths.items()}


@pytest.fixture(scope="module")
def clip(clips):
    return clips["H264"]


@pytest.fixture(scope="module")
def mediamtx(tmp_path_factory):
    if found := shutil.which("mediamtx"):
        return found
    need(shutil.which("micromamba"), "micromamba")
    folder = tmp_path_factory.mktemp("mediamtx") / "system"
    sh(f"micromamba create --quiet --yes --prefix {folder} -c conda-forge mediamtx=1.17")
    return folder / "bin/mediamtx"


@contextmanager
def running(*command):
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    with subprocess.Popen(list(map(str, command)), **quiet) as process:
        try:
            yield process
        finally:
            process.kill()


def ffmpeg(clip, *output):
    reading = "-readrate", 3, "-stream_loop", -1, "-i", clip.path
    return running("ffmpeg", *reading, "-c", "copy", *output)


def send_ts(clip, port):
    return ffmpeg(clip, "-f", "mpegts", f"udp://{HOST}:{port}?pkt_size=1316&localaddr={HOST}")


def send_rtp(clip, port):
    return ffmpeg(clip, "-f", "rtp", f"rtp://{HOST}:{port}?localaddr={HOST}")


def publish(clip, port):
    return ffmpeg(clip, "-f", "rtsp", "-rtsp_transport", "tcp", f"rtsp://{HOST}:{port}/drone")


def description(port, codec):
    return SDP.format(HOST, port) + f"a=rtpmap:96 {codec}/90000\na=fmtp:96 packetization-mode=1\n"


@contextmanager
def server(mediamtx, port, folder, path=None):
    reader = {"user": "pilot", "pass": PASSWORD, "permissions": [{"action": "read"}]}
    settings = {
        "rtspAddress": f"{HOST}:{port}",
        "rtspTransports": ["tcp"],
        **dict.fromkeys(("rtmp", "hls", "webrtc", "srt"), False),
        "authInternalUsers": [{"user": "any", "permissions": [{"action": "publish"}]}, reader],
        "paths": {"drone": path or {}},
    }
    (folder / "mediamtx.yml").write_text(json.dumps(settings))
    with running(mediamtx, folder / "mediamtx.yml"):
        wait_for(lambda: is_listening(port))
        yield


def is_listening(port):
    with socket.socket() as probe:
        return not probe.connect_ex((HOST, port))


@contextmanager
def losing(share, destination):
    """The port of a relay."""
    chance = random.Random(0)

    def relay(over):
        while not over.is_set():
            with suppress(TimeoutError):
                datagram = link.recv(2**16)
                if chance.random() >= share:
                    link.sendto(datagram, (HOST, destination))

    with socket.socket(type=socket.SOCK_DGRAM) as link:
        link.bind((HOST, port := free_port()))
        link.settimeout(0.1)
        with in_thread(relay):
            yield port


def frames_of(classifier, source, **options):
    live = classifier.predict_live(LiveSource(source, duration=PATIENCE, **options))
    return closing(live.with_frames())


def rtsp(port, password=PASSWORD):
    return f"rtsp://pilot:{password}@{HOST}:{port}/drone"


def udp_addresses():
    """Those that this process has a UDP socket on."""
    own = set()
    for descriptor in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            own.add(os.readlink(descriptor))  # noqa: PTH115
    tables = (Path("/proc/net", name) for name in ("udp", "udp6"))
    rows = (x.split() for table in tables if table.exists() for x in table.read_text().splitlines())
    return {row[1].split(":")[0] for row in rows if f"socket:[{row[9]}]" in own}


@contextmanager
def stream(kind, clips, codec, loss, folder, mediamtx):
    """Its address. The packets are lost before any server."""
    clip = clips[codec]
    port = free_port()
    with ExitStack() as peers:
        source = f"udp://{HOST}:{port}"
        if kind == "sdp":
            (source := folder / "a.sdp").write_text(description(port, codec))
        elif kind == "rtsp":
            source = rtsp(serving := free_port())
            path = {"source": f"udp+rtp://{HOST}:{port}", "rtpSDP": description(port, codec)}
            peers.enter_context(server(mediamtx, serving, folder, path))
        relay = peers.enter_context(losing(loss, port))
        peers.enter_context((send_ts if kind == "udp" else send_rtp)(clip, relay))
        yield source


@pytest.mark.parametrize(
    ("kind", "codec"),
    [("udp", "H264"), ("sdp", "H264"), ("rtsp", "H264"), ("udp", "H265"), ("sdp", "H265")],
)
def test_with_packets_lost_results_go_on_and_are_the_files(
    kind, codec, classifier, clips, mediamtx, tmp_path, caplog
):
    with (
        stream(kind, clips, codec, 0.02, tmp_path, mediamtx) as source,
        frames_of(classifier, source) as frames,
    ):
        numbers = clips[codec].check(islice(frames, 40))
        while "has lost data" not in caplog.text:
            assert clips[codec].check(islice(frames, 1))
        numbers += clips[codec].check(islice(frames, 10))
        assert udp_addresses() <= {"0100007F"}
    assert len(numbers) == 50
    assert len({clips[codec].labels[x] for x in numbers}) > 2


def test_results_go_on_when_the_server_is_killed_three_times(
    classifier, clip, mediamtx, tmp_path, caplog
):
    port = free_port()
    times = []
    with frames_of(classifier, rtsp(port)) as frames:
        for _ in range(4):
            with server(mediamtx, port, tmp_path), publish(clip, port):
                started = time.time()
                fresh = 0
                while fresh < 8:
                    clip.check([frame := next(frames)])
                    times.append(frame[1].time)
                    fresh += frame[1].timestamp > started
    assert times == sorted(times)
    assert caplog.text.count("Waiting for rtsp://127.0.0.1") >= 3
    assert PASSWORD not in caplog.text


def test_a_wrong_password_is_an_error_and_is_not_printed(bundle, mediamtx, tmp_path):
    port = free_port()
    command = [sys.executable, "-m", "rsedge", "predict", "-v", bundle, rtsp(port, "s3cret/#1")]
    with server(mediamtx, port, tmp_path):
        process = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert process.returncode == 1
    assert "refuses the user name or the password" in process.stderr
    assert "s3cret" not in process.stdout + process.stderr


def test_an_rtp_sender_may_restart_at_another_size(classifier, clip, images, tmp_path):
    smaller = Clip(write_clip(tmp_path / "smaller.ts", images, 30), classifier)
    (source := tmp_path / "a.sdp").write_text(description(port := free_port(), "H264"))
    with frames_of(classifier, source) as frames:
        with send_rtp(clip, port):
            assert len(clip.check(islice(frames, 5))) == 5
        with send_rtp(smaller, port):
            later = (frame for frame in frames if digest(frame[2]) not in clip.numbers)
            assert len(smaller.check(islice(later, 5))) == 5


def test_a_signal_ends_a_command_that_waits_inside_ffmpeg(bundle, tmp_path):
    """A thread that was left in there would crash the process as Python ends."""
    (source := tmp_path / "a.sdp").write_text(description(free_port(), "H264"))
    command = [sys.executable, "-m", "rsedge", "predict", bundle, source]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        has_begun = any("Listening" in line for line in process.stderr)
        process.terminate()
        process.communicate()
    assert has_begun
    assert process.returncode == 128 + signal.SIGTERM


def test_srt_calls_with_its_passphrase(classifier, clip):
    def address(passphrase):
        return f"srt://{HOST}:{port}?passphrase={passphrase}"

    port = free_port()
    with ffmpeg(clip, "-f", "mpegts", address(PASSWORD) + "&mode=listener"):
        with (
            pytest.raises(RsedgeError, match="refuses the passphrase") as refusal,
            frames_of(classifier, address("another-one")) as frames,
        ):
            next(frames)
        assert "another-one" not in str(refusal.value)
        with frames_of(classifier, address(PASSWORD)) as frames:
            assert len(clip.check(islice(frames, 10))) == 10
            assert udp_addresses() == {"0100007F"}


def test_srt_listens(classifier, clip):
    """FFmpeg's caller would open a port on every interface, so this one is libsrt's own."""
    address = f"srt://{HOST}:{free_port()}"

    def call(over):
        with closing(Srt(Address.parse(address))) as caller:
            while caller._peer is None or caller._called_at is not None:
                with suppress(LinkDownError):
                    caller.receive()
                if over.is_set():
                    return
            for datagram in 100 * datagrams(clip.path.read_bytes()):
                caller._srt.srt_send(caller._peer, datagram, len(datagram))
                if over.wait(0.005):
                    return

    with frames_of(classifier, address + "?mode=listener") as frames, in_thread(call):
        assert len(clip.check(islice(frames, 10))) == 10


@pytest.mark.parametrize("kind", ["udp", "sdp"])
def test_a_mavlink_flight_places_each_frame_within_a_metre(kind, classifier, clip, tmp_path):
    """The camera is taken to have no delay, so a frame's time is when it is due to be sent."""
    circuit = Circuit()
    video, telemetry = free_port(), free_port()
    source = f"udp://{HOST}:{video}"
    if kind == "sdp":
        (source := tmp_path / "a.sdp").write_text(description(video, "H264"))
    began = time.time()
    sent = []

    def fly(over):
        with socket.socket(type=socket.SOCK_DGRAM) as radio:
            radio.bind((HOST, 0))
            while not over.wait(0.2):
                radio.sendto(circuit.report(time.time() - began), (HOST, telemetry))

    def replay(over):
        """At ten frames a second, on this test's own clock."""
        with socket.socket(type=socket.SOCK_DGRAM) as link:
            link.bind((HOST, 0))
            start = time.time()
            for number, parts in enumerate(recorded):
                sent.append(start + number / 10)
                if over.wait(sent[-1] - time.time()):
                    return
                for part in parts:
                    link.sendto(part, (HOST, video))

    recorded = packetised(clip, kind, tmp_path)
    misses = []
    with (
        frames_of(classifier, source, mavlink=f"udp:{HOST}:{telemetry}") as frames,
        in_thread(fly),
        in_thread(replay),
    ):
        for frame in islice((x for x in frames if x[1].position and x[1].time > 1.5), 15):
            due = sent[clip.check([frame])[0] :: len(clip.labels)]
            seconds = min(due, key=lambda x: abs(x - frame[1].timestamp)) - began
            misses.append(math.dist(from_home(frame[1].position), circuit.offset(seconds)))
    assert len(misses) == 15
    assert max(misses) < 1


def packetised(clip, kind, folder):
    """Ten rounds of the clip as FFmpeg sends them, with a list of datagrams for each frame."""
    framing = ["-f", "rtp", "-rtpflags", "skip_rtcp", "-packetsize", "1200", "-ssrc", SSRC]
    command = ["ffmpeg", "-stream_loop", 9, "-i", clip.path, "-c", "copy"]
    command += [*(framing if kind == "sdp" else ["-f", "mpegts"]), output := folder / "sent"]
    subprocess.run(list(map(str, command)), check=True, capture_output=True)
    content = output.read_bytes()
    if kind == "udp":
        with av.open(str(output)) as container:
            starts = [packet.pos for packet in container.demux() if packet.size]
        return [datagrams(content[a:b]) for a, b in pairwise([0, *starts[1:], len(content)])]
    starts = [x.start() - 8 for x in re.finditer(SSRC.to_bytes(4, "big"), content)]
    packets = [content[a:b] for a, b in pairwise([*starts, len(content)])]
    return [list(frame) for _, frame in groupby(packets, lambda packet: packet[4:8])]
