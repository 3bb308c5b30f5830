"""Small streams, and senders for them. Everything stays on 127.0.0.1."""

import hashlib
import math
import os
import socket
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from itertools import product

import numpy as np
from PIL import Image

from rsedge_runtime.video import Video
from tests.drones import near_home
from tests.videos import write_video

HOST = "127.0.0.1"
DATAGRAM = 7 * 188
LOW_DELAY = {"bf": "0", "preset": "veryfast"}


def free_port():
    """An even one, with the next free too, as RTP wants."""
    for _ in range(100):
        with socket.socket() as any_port:
            any_port.bind((HOST, 0))
            port = any_port.getsockname()[1] // 2 * 2
        with suppress(OSError), ExitStack() as sockets:
            for kind, number in product((socket.SOCK_STREAM, socket.SOCK_DGRAM), (port, port + 1)):
                sockets.enter_context(socket.socket(type=kind)).bind((HOST, number))
            return port
    raise AssertionError("no port is free")


def panning(images, count, size=(96, 64)):
    """Frames that all differ, and pass over each of the classes."""
    width, height = size
    chosen = images[:: len(images) // 6]
    strip = np.hstack([Image.open(x).convert("RGB").resize((2 * width, height)) for x in chosen])
    lefts = np.linspace(0, strip.shape[1] - width, count).astype(int)
    return [strip[:, left : left + width] for left in lefts]


def write_clip(path, images, count=40, size=(96, 64), **options):
    return write_video(path, panning(images, count, size), **({"encoder": LOW_DELAY} | options))


def digest(pixels):
    return hashlib.sha1(np.ascontiguousarray(pixels)).hexdigest()


def numbers_of(clip):
    """Each frame's number by its pixels, as the file gives them."""
    return {digest(x): number for number, (_, x) in enumerate(Video(clip, None).frames(False))}


def datagrams(content):
    return [content[x : x + DATAGRAM] for x in range(0, len(content), DATAGRAM)]


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return found


@contextmanager
def in_thread(work):
    """`work` is given an event, which is set when the block ends."""
    over = threading.Event()
    thread = threading.Thread(target=work, args=(over,), daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join(10)


def sending(content, port, pause=0.005):
    """Over UDP, again and again."""

    def send(over):
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            while not over.is_set():
                for datagram in datagrams(content):
                    sender.sendto(datagram, (HOST, port))
                    if over.wait(pause):
                        return

    return in_thread(send)


@contextmanager
def on_stdin(path):
    """A file never keeps its reader waiting, so no frame of it is dropped."""
    saved = os.dup(0)
    with path.open("rb") as file:
        os.dup2(file.fileno(), 0)
    try:
        yield "-"
    finally:
        os.dup2(saved, 0)
        os.close(saved)


class Circuit:
    """An aircraft that flies a circle of 80 m at 20 m/s, and what it says in MAVLink."""

    RADIUS = 80
    SPEED = 20
    BOOTED = 500  # seconds before its time 0

    def __init__(self, system=1):
        from pymavlink.dialects.v20 import common

        self.link = common.MAVLink(None, srcSystem=system, srcComponent=1)

    def offset(self, seconds):
        angle = self.SPEED / self.RADIUS * seconds
        return self.RADIUS * math.sin(angle), self.RADIUS * math.cos(angle)

    def heading(self, seconds):
        return (90 + math.degrees(self.SPEED / self.RADIUS * seconds)) % 360

    def stamp(self, seconds):
        return round(1000 * (self.BOOTED + seconds))

    def report(self, seconds, has_velocity=True):
        position = near_home(*self.offset(seconds))
        yaw = math.radians(self.heading(seconds))
        speed = 100 * self.SPEED if has_velocity else 0
        place = self.link.global_position_int_encode(
            self.stamp(seconds),
            *(round(1e7 * position.latitude), round(1e7 * position.longitude), 450_000, 50_000),
            *(round(speed * math.cos(yaw)), round(speed * math.sin(yaw)), 0),
            round(100 * self.heading(seconds)),
        )
        attitude = self.link.attitude_encode(self.stamp(seconds), math.radians(20), 0, yaw, 0, 0, 0)
        return place.pack(self.link) + attitude.pack(self.link)

    def gimbal(self, seconds, pitch, flags):
        half = math.radians(pitch) / 2
        turn = [math.cos(half), 0, math.sin(half), 0]
        message = self.link.gimbal_device_attitude_status_encode(
            0, 0, self.stamp(seconds), flags, turn, 0, 0, 0, 0
        )
        return message.pack(self.link)
