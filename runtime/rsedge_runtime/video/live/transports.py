"""How each kind of stream is opened for PyAV, and what it knows of its packets' way."""

import io
import re
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from threading import Event
from typing import Any

import av

from ...errors import RsedgeError
from ...progress import log
from ...storage.tables import read_text
from ..container import DECODER_LIMITS, FORMATS
from ..decoding.bitstream import NAL_CODECS
from .addresses import Address, is_address
from .links import Link
from .links.pipes import Pipe
from .links.sockets import Udp, bound_socket, is_multicast
from .losses import captured_log, reports_loss
from .outages import STALL, LinkDownError, Outages

MOST_SDP_BYTES = 2**16
PATIENCE = 10.0  # seconds for which data may come without a sound frame

_LIVE_WAIT = 0.25  # seconds; a pipe that has kept its reader waiting for less holds a recording
_MOST_MARKS = 2**14  # of when bytes came, which reach further back than FFmpeg reads ahead
_RTCP_BYE = bytes.fromhex("81cb0002") + bytes(8)
_SDP_HOST = re.compile(r"^\s*c=IN IP[46] +([^\s/]+)", re.MULTILINE)
_SDP_PORT = re.compile(r"^\s*m=video +([1-9]\d{0,4})\s", re.MULTILINE)
# The decoder finds the picture's size by itself, so the first packet is all that is looked at.
# That packet has no timestamp, and FFmpeg's guess at one is wrong where there are B-frames.
_RTP_OPTIONS = {"probesize": "32", "allowed_media_types": "video+data", "fflags": "-genpts"}
_NOT_A_VIDEO = "what arrives is no video that rsedge reads"


class Transport(ABC):
    """Only one thread uses it, but for `interrupt` and the attributes."""

    retry_after = 0.0  # seconds
    is_reliable = False  # nothing is lost on the way
    is_recording = False  # it comes faster than it plays, and can wait
    calls_back = False  # FFmpeg calls Python while it waits
    has_ended = False
    sound_at = 0.0  # when it last gave a sound frame

    @abstractmethod
    def connect(self) -> AbstractContextManager[Any]:
        """PyAV's container, which ends when the link breaks. Raises LinkDownError."""

    @abstractmethod
    def arrival(self, packet: Any) -> float:
        """When the first byte of the latest video packet came."""

    def has_lost(self) -> bool:
        """Whether it has missed something since the last video packet."""
        return False

    def interrupt(self) -> None:  # noqa: B027
        """End a wait of FFmpeg's, if that can be done."""

    def close(self) -> None:  # noqa: B027
        """Give up its port or pipe."""


def open_transport(source: str, stopped: Event, outages: Outages) -> Transport:
    if not is_address(source):
        if source.lower().endswith(".sdp"):
            return _Sdp(Path(source))
        return _Bytes(Pipe(source), stopped, outages)
    address = Address.parse(source)
    if address.scheme == "rtsp":
        return _Rtsp(address)
    if address.scheme == "udp":
        link: Link = Udp(address)
        log.info("Listening on %s.", address.name)
    elif address.scheme == "srt":
        from .links.srt import Srt

        link = Srt(address)
    else:
        raise RsedgeError(
            f"rsedge reads no {address.scheme} address. Give an rtsp, udp or srt one, or for RTP "
            "the sender's SDP file. Any other stream can be piped in: "
            "ffmpeg -i ADDRESS -c copy -f mpegts - | rsedge predict bundle -"
        )
    return _Bytes(link, stopped, outages)


def _open(source: Any, kind: str | None, options: dict[str, str], **others: Any) -> Any:
    return av.open(
        source,
        "r",
        kind,
        options=DECODER_LIMITS,
        container_options={"fpsprobesize": "0", "analyzeduration": "100000", **options},
        metadata_errors="replace",
        **others,
    )


class _Bytes(Transport):
    """FFmpeg reads it as a file, so it opens no address, and a stop never waits for it."""

    def __init__(self, link: Link, stopped: Event, outages: Outages) -> None:
        self._link = link
        self._stopped = stopped
        self._outages = outages
        self.is_reliable = self.is_recording = isinstance(link, Pipe)
        self._rest = b""
        self._start()

    @contextmanager
    def connect(self) -> Iterator[Any]:
        self._start()
        options = {"format_whitelist": ",".join(FORMATS), "protocol_whitelist": "none"}
        try:
            container = _open(self, None if self.is_reliable else "mpegts", options)
        except (av.FFmpegError, OSError) as error:
            raise self._why_not() from error
        with container:
            if container.streams.best("video") is None:
                raise self._why_not()
            yield container

    def arrival(self, packet: Any) -> float:
        marks = self._marks
        while len(marks) > 1 and (packet.pos is None or marks[1][0] <= packet.pos):
            marks.popleft()
        return marks[0][1]

    def close(self) -> None:
        self._link.close()

    def read(self, size: int) -> bytes:
        """For PyAV. Nothing means the end of this connection."""
        while not self._rest and not self._is_over():
            self._receive()
        content = self._rest[:size]
        self._rest = self._rest[size:]
        return content

    def _start(self) -> None:
        self._rest = b""
        self._count = 0
        self._marks = deque[tuple[int, float]](maxlen=_MOST_MARKS)  # offsets, and their arrivals
        self._heard_at = 0.0
        self._waited = 0.0
        self._is_broken = False
        self._refusal: RsedgeError | None = None
        self.retry_after = 0.0

    def _receive(self) -> None:
        before = time.monotonic()
        try:
            self._rest = self._link.receive()
        except LinkDownError as reason:
            self._outages.down(reason)
            self._is_broken = True
            self.retry_after = 0.0 if self._count or self.is_reliable else 0.5
        except EOFError:
            self.has_ended = True
        except RsedgeError as error:  # which PyAV would turn into one of its own
            self._refusal = error
            self.has_ended = True
        now = time.monotonic()
        if self._count:
            self._waited += now - before
            self.is_recording = self.is_recording and self._waited < _LIVE_WAIT
        elif self._rest:
            self.sound_at = now
        if self._rest:
            self._marks.append((self._count, now))
            self._count += len(self._rest)
            self._heard_at = now

    def _is_over(self) -> bool:
        """A sender that has restarted may use another codec or track, which takes a new look."""
        if self._is_broken or self.has_ended or self._stopped.is_set():
            return True
        if self.is_reliable or not self._count:
            return False
        now = time.monotonic()
        return now - self._heard_at > STALL or now - self.sound_at > PATIENCE

    def _why_not(self) -> Exception:
        if self._refusal is not None:
            return self._refusal
        if not self._count or self._stopped.is_set():
            return LinkDownError("nothing arrives")
        if not self.is_reliable:
            return LinkDownError(f"{_NOT_A_VIDEO}. It must be MPEG-TS; RTP needs its SDP file")
        return RsedgeError(
            f"In the pipe, {_NOT_A_VIDEO}. Send MPEG-TS, Matroska, FLV or raw H.264. If it is an "
            "image, give the pipe an image's extension, or read /dev/stdin."
        )


class _Rtp(Transport):
    """FFmpeg has the sockets, and tells of a lost packet only in its log."""

    def __init__(self) -> None:
        self._log: list[Any] = []
        self._earlier_at: float | None = None

    @abstractmethod
    def _container(self) -> Any: ...

    @contextmanager
    def connect(self) -> Iterator[Any]:
        self._earlier_at = None
        with captured_log() as self._log, self._container() as container:
            if container.streams.best("video") is None:
                raise LinkDownError(_NOT_A_VIDEO)
            yield container

    def arrival(self, packet: Any) -> float:
        """FFmpeg hands over a frame of H.264 or H.265 when the next one begins."""
        now = time.monotonic()
        began_at = self._earlier_at
        self._earlier_at = now
        is_held = packet.stream.codec_context.name in NAL_CODECS
        return began_at if is_held and began_at is not None else now

    def has_lost(self) -> bool:
        has_lost = any(map(reports_loss, self._log))
        self._log.clear()
        return has_lost


class _Rtsp(_Rtp):
    """Over TCP alone, so it opens no port."""

    retry_after = 0.5

    def __init__(self, address: Address) -> None:
        super().__init__()
        if not address.host:
            raise RsedgeError(f"{address.name} has no host. Write it as rtsp://HOST:PORT/PATH.")
        self._address = address

    def _container(self) -> Any:
        options = _RTP_OPTIONS | {
            "rtsp_transport": "tcp",
            "protocol_whitelist": "tcp",
            "timeout": str(round(STALL * 1e6)),
            "reorder_queue_size": "2",  # with no queue, it doesn't look for gaps
        }
        try:
            return _open(self._address.url, "rtsp", options)
        except av.FFmpegError as error:
            failure = self._explained(error)
        raise failure  # out here, as PyAV's error has the password

    def _explained(self, error: av.FFmpegError) -> Exception:
        name = self._address.name
        if isinstance(error, (av.error.HTTPUnauthorizedError, av.error.HTTPForbiddenError)):
            return RsedgeError(
                f"{name} refuses the user name or the password, or wants them. Put them before "
                "the host, as USER:PASSWORD@HOST."
            )
        if isinstance(error, av.error.HTTPNotFoundError):
            return LinkDownError("its server has no stream of that name")
        return LinkDownError(f"it can't be opened over TCP ({error.strerror})")


class _Sdp(_Rtp):
    """Left to itself, FFmpeg would listen on every interface."""

    calls_back = True

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._name = str(path)
        self._text = read_text(path, MOST_SDP_BYTES)
        self._host, self._port = sdp_endpoint(self._text, self._name)
        self._check_port()
        log.info("Listening on %s, port %d.", self._host, self._port)

    def interrupt(self) -> None:
        """FFmpeg ends when each track has said goodbye. A multicast group must not hear that."""
        if not is_multicast(self._host):
            with suppress(RsedgeError, OSError), bound_socket(self._host, 0, self._name) as own:
                for _ in range(self._text.count("m=")):
                    own.sendto(_RTCP_BYE, (self._host, self._port))

    def _check_port(self) -> None:
        bound_socket(self._host, self._port, f"{self._host}, port {self._port}").close()

    def _container(self) -> Any:
        options = _RTP_OPTIONS | {"protocol_whitelist": "rtp,udp", "buffer_size": str(2**23)}
        if not is_multicast(self._host):
            options["localaddr"] = self._host
        description = io.BytesIO(self._text.encode())
        try:
            container = _open(description, "sdp", options, timeout=STALL)
        except (av.error.ExitError, TimeoutError):
            raise LinkDownError("nothing arrives") from None
        except av.FFmpegError as error:
            self._check_port()
            raise RsedgeError(
                f"FFmpeg can't open {self._name} ({error.strerror}). Check that it is the sender's "
                "SDP file, and that the port after each of its own is free too."
            ) from error
        return container


def sdp_endpoint(text: str, name: str) -> tuple[str, int]:
    """Where the video is sent to."""
    hosts = set(_SDP_HOST.findall(text))
    port = _SDP_PORT.search(text)
    if len(hosts) != 1 or port is None or int(port[1]) >= 2**16 - 1:
        raise RsedgeError(
            f"{name} must state one address to listen on and a video's port, as in the lines "
            '"c=IN IP4 127.0.0.1" and "m=video 5600 RTP/AVP 96".'
        )
    return hosts.pop(), int(port[1])
