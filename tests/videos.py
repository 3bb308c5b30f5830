"""Small videos, and the telemetry that goes with them."""

import struct
from fractions import Fraction

import av
import numpy as np

RATE = 10
_SETTINGS = {
    "libx264": {"g": "5", "crf": "10", "sc_threshold": "0"},
    "libx265": {"x265-params": "keyint=5:crf=10:scenecut=0:pools=none:log-level=none"},
}


def write_video(
    path,
    frames,
    times=None,
    codec="libx264",
    full_range=False,
    turn=0,
    pixel_shape=None,
    subtitles=(),
    encoder=None,
    **options,
):
    """Every fifth frame is a key frame, and each of the `subtitles` lasts a second.

    `times` are in milliseconds. `encoder` has the codec's options, and `options` the container's.
    """
    with av.open(str(path), "w", options=options) as container:
        settings = _SETTINGS.get(codec, {"g": "5"}) | (encoder or {})
        stream = container.add_stream(codec, RATE, options=settings)
        stream.codec_context.time_base = tick = Fraction(1, RATE if times is None else 1000)
        stream.codec_context.color_range = 2 if full_range else 1
        stream.codec_context.colorspace = 1  # BT.709
        if pixel_shape:
            stream.codec_context.sample_aspect_ratio = Fraction(pixel_shape)
        if turn:
            stream.set_display_rotation(turn)
        is_matroska = container.format.name == "matroska"
        track = subtitles and container.add_mux_stream("subrip" if is_matroska else "mov_text")
        for index, pixels in enumerate(frames):
            if not index:
                stream.height, stream.width = pixels.shape[:2]
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(pixels)).reformat(
                format="yuv420p",
                dst_colorspace="ITU709",
                dst_color_range="JPEG" if full_range else "MPEG",
            )
            frame.pts = index if times is None else times[index]
            frame.time_base = tick
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
        for second, text in enumerate(map(str.encode, subtitles)):
            content = text if is_matroska else struct.pack(">H", len(text)) + text
            container.mux(_packet(track, content, second))
    return path


def _packet(stream, content, second):
    packet = av.Packet(content)
    packet.stream = stream
    packet.time_base = Fraction(1, 1000)
    packet.pts = packet.dts = round(1000 * second)
    packet.duration = 1000
    return packet


def with_klv(video, path, packets):
    """A copy in MPEG-TS, with a KLV track. Each packet is its time and its bytes."""
    waiting = list(packets)
    with av.open(str(video)) as source, av.open(str(path), "w") as container:
        stream = container.add_stream_from_template(source.streams.video[0])
        track = container.add_data_stream("klv")
        for packet in source.demux(video=0):
            while waiting and (not packet.size or waiting[0][0] <= packet.dts * packet.time_base):
                second, content = waiting.pop(0)
                container.mux(_packet(track, content, second))
            if packet.size:
                packet.stream = stream
                container.mux(packet)
    return path


def blank(seconds):
    return np.full((round(seconds * RATE), 16, 16, 3), 128, np.uint8)


def cues(*texts, start=0):
    """As SubRip, one for each second."""
    return "".join(
        f"{x + 1}\n00:00:{x:02},000 --> 00:00:{x + 1:02},000\n{text}\n\n"
        for x, text in enumerate(texts, start)
    )
