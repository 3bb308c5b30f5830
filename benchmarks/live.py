"""The lag and memory of `rsedge predict` on a 1080p stream, at its start and its end. Linux only.

python -m benchmarks.live BUNDLE IMAGES --seconds 600 -o benchmarks/results/live.json

A clip is encoded once, and is then replayed over UDP on 127.0.0.1. The lag is timed from outside:
from the sending of a frame's first byte until its row has been read from the command's output.
"""

import json
import os
import re
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import cycle
from pathlib import Path
from typing import IO

import av
import click
import numpy as np
from PIL import Image

from rsedge_runtime.imagery.finding import list_images
from rsedge_runtime.storage.files import open_binary

WIDTH = 1920
HEIGHT = 1080
RATE = 30
HOST = "127.0.0.1"
# As a drone's encoder has them: no B-frames, and a key frame every second.
ENCODER = {"preset": "veryfast", "tune": "zerolatency", "g": str(RATE), "b": "6M", "threads": "1"}
_CLIP_FRAMES = 2 * RATE
_PAN = 8  # pixels a frame
_SCENE = 360  # pixels
_DATAGRAM = 7 * 188
_WARM_UP = 2.0  # seconds


def encode(images: Path, clip: Path) -> None:
    """A pan over a mosaic of scenes."""
    files = list_images(images)
    ground = Image.new("RGB", (WIDTH + _PAN * _CLIP_FRAMES, HEIGHT))
    corners = [(x, y) for x in range(0, ground.width, _SCENE) for y in range(0, HEIGHT, _SCENE)]
    for corner, file in zip(corners, cycle(files[:: max(len(files) // len(corners), 1)])):
        with open_binary(file) as content:
            ground.paste(Image.open(content).resize((_SCENE, _SCENE)), corner)
    pixels = np.asarray(ground)
    with av.open(str(clip), "w") as container:
        stream = container.add_stream("libx264", RATE, options=ENCODER)
        stream.width = WIDTH
        stream.height = HEIGHT
        for left in range(0, _PAN * _CLIP_FRAMES, _PAN):
            view = np.ascontiguousarray(pixels[:, left : left + WIDTH])
            container.mux(stream.encode(av.VideoFrame.from_ndarray(view)))
        container.mux(stream.encode())


class Sender:
    """Sends the clip again and again, as one endless MPEG-TS, and notes when each frame left."""

    def __init__(self, clip: Path, port: int) -> None:
        self.sent: list[float] = []
        self.stopped = threading.Event()
        self._clip = clip
        self._port = port
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.bind((HOST, 0))

    def write(self, content: bytes) -> int:
        for start in range(0, len(content), _DATAGRAM):
            self._socket.sendto(content[start : start + _DATAGRAM], (HOST, self._port))
        return len(content)

    def run(self) -> None:
        with (
            self._socket,
            av.open(str(self._clip)) as source,
            av.open(self, "w", "mpegts", options={"flush_packets": "1"}) as link,
        ):
            stream = link.add_stream_from_template(source.streams.video[0])
            contents = [(bytes(x), x.is_keyframe) for x in source.demux(video=0) if x.size]
            start = time.monotonic()
            for number, (content, is_keyframe) in enumerate(cycle(contents)):
                if self.stopped.wait(start + number / RATE - time.monotonic()):
                    return
                packet = av.Packet(content)
                packet.stream = stream
                packet.time_base = Fraction(1, RATE)
                packet.pts = packet.dts = number
                packet.is_keyframe = is_keyframe
                self.sent.append(time.monotonic())
                link.mux(packet)


@dataclass(frozen=True)
class Row:
    time: float  # in the stream
    lag: float  # as it is timed here
    stated_lag: float
    resident_mb: float


def rows(bundle: Path, clip: Path, seconds: float) -> Iterator[Row]:
    with socket.socket(type=socket.SOCK_DGRAM) as free:
        free.bind((HOST, 0))
        port = free.getsockname()[1]
    command = [sys.executable, "-m", "rsedge", "predict", str(bundle), f"udp://{HOST}:{port}"]
    sender = Sender(clip, port)
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout is not None
        assert process.stderr is not None
        try:
            if not any(b"Listening" in line for line in process.stderr):
                raise click.ClickException(f"This fails: {' '.join(command)}")
            threading.Thread(target=sender.run).start()
            for line in process.stdout:
                now = time.monotonic()
                row = json.loads(line)
                if row["time"] >= seconds:
                    return
                lag = now - sender.sent[round(row["time"] * RATE)]
                yield Row(row["time"], lag, row["lag"], _resident_mb(process.pid))
        finally:
            sender.stopped.set()
            process.terminate()
            process.communicate()


def _resident_mb(process: int) -> float:
    status = dict(re.findall(r"(\w+):\s+(\d+)", Path(f"/proc/{process}/status").read_text()))
    return int(status["VmRSS"]) * 1024 / 1e6


def summary(found: list[Row], start: float, end: float) -> dict[str, float]:
    chosen = [row for row in found if start <= row.time < end]
    median, high = np.percentile([1000 * row.lag for row in chosen], (50, 95))
    return {
        "from_second": start,
        "to_second": end,
        "classified_share": round(len(chosen) / (RATE * (end - start)), 3),
        "median_lag_ms": round(median),
        "p95_lag_ms": round(high),
        "p95_stated_lag_ms": round(np.percentile([1000 * x.stated_lag for x in chosen], 95)),
        "resident_mb": round(max(row.resident_mb for row in chosen)),
    }


@click.command(help=__doc__)
@click.argument("bundle", type=click.Path(exists=True, path_type=Path))
@click.argument("images", type=click.Path(exists=True, path_type=Path))
@click.option("--seconds", type=click.FloatRange(2 * _WARM_UP), default=600.0, show_default=True)
@click.option("-o", "--output", type=click.File("w"), default="-")
def main(bundle: Path, images: Path, seconds: float, output: IO[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        encode(images, clip := Path(folder, "clip.ts"))
        found = list(rows(bundle, clip, seconds))
    span = min((seconds - _WARM_UP) / 2, 60)
    result = {
        "cores": len(os.sched_getaffinity(0)),
        "start": summary(found, _WARM_UP, _WARM_UP + span),
        "end": summary(found, seconds - span, seconds),
    }
    output.write(json.dumps(result, indent=2) + "\n")


if __name__ == "__main__":
    main()
