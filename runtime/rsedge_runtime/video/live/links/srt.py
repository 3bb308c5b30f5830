"""Secure Reliable Transport, through the system's libsrt. PyAV's wheels are built without it."""

import ctypes
import ctypes.util
import socket
import struct
import sys
import time
from functools import cache

from ....errors import RsedgeError
from ..addresses import Address
from ..outages import STALL, LinkDownError
from . import MOST_BYTES, POLL
from .sockets import bound_socket

# From srt.h: socket options, states and reasons for a rejection.
_RCVSYN = 2
_RCVTIMEO = 14
_LATENCY = 23
_PASSPHRASE = 26
_STREAMID = 46
_CONNECTING = 4
_CONNECTED = 5
_TIMED_OUT = 16
_WRONG_PASSWORD = (10, 11, 1401, 1403)
_FAILED = -1

_PASSPHRASE_BYTES = range(10, 80)
_LEAST_MICROSECONDS = 10_000  # FFmpeg gives the latency in those, and other programs in ms
_MOST_LATENCY_MS = 60_000
_HANDSHAKE_POLL = 0.02


@cache
def _library() -> ctypes.CDLL:
    names = map(ctypes.util.find_library, ("srt", "srt-gnutls", "srt-openssl"))
    if (name := next(filter(None, names), None)) is None:
        raise RsedgeError(
            "An SRT stream needs libsrt, which this system lacks. Install it, as with "
            "apt install srt-tools, or brew install srt."
        )
    library = ctypes.CDLL(name)
    library.srt_setloglevel(0)  # it would print on stderr
    library.srt_startup()
    return library


class Srt:
    """A caller, or with mode=listener a listener that takes one sender at a time."""

    def __init__(self, address: Address) -> None:
        address.require_only("mode", "passphrase", "streamid", "latency", "pbkeylen", "pkt_size")
        mode = address.query.get("mode", "caller")
        if mode not in ("caller", "listener"):
            raise RsedgeError(f"{address.name} has an unknown mode. Give caller or listener.")
        self._name = address.name
        self._endpoint = address.endpoint()
        self._settings = _settings(address)
        self._srt = _library()
        self._buffer = ctypes.create_string_buffer(MOST_BYTES)
        self._peer: int | None = None
        self._called_at: float | None = None  # while the handshake lasts
        self._listener = self._listen() if mode == "listener" else None

    def receive(self) -> bytes:
        if self._peer is None:
            self._peer = self._call() if self._listener is None else self._accept()
        if self._peer is None or not self._has_shaken_hands(self._peer):
            time.sleep(_HANDSHAKE_POLL)
            return b""
        count = self._srt.srt_recvmsg(self._peer, self._buffer, len(self._buffer))
        if count > 0:
            return ctypes.string_at(self._buffer, count)
        if self._srt.srt_getsockstate(self._peer) == _CONNECTED:
            return b""
        self._hang_up()
        raise LinkDownError("the connection has broken")

    def close(self) -> None:
        self._hang_up()
        if self._listener is not None:
            self._srt.srt_close(self._listener)

    def _listen(self) -> int:
        with bound_socket(*self._endpoint, self._name) as trial:  # whose errors name the cause
            place = _sockaddr(trial.family, *trial.getsockname()[:2])
        listener = self._new_socket()
        if self._srt.srt_bind(listener, place, len(place)) or self._srt.srt_listen(listener, 1):
            self._srt.srt_close(listener)
            raise RsedgeError(f"libsrt can't listen on {self._name}. Give another address.")
        return listener

    def _accept(self) -> int | None:
        peer: int = self._srt.srt_accept(self._listener, None, None)
        if peer == _FAILED:
            return None
        self._block_on(peer)
        return peer

    def _call(self) -> int:
        """From the one interface that leads there. libsrt would open a port on all of them."""
        try:
            family, kind, _, _, far = socket.getaddrinfo(*self._endpoint, type=socket.SOCK_DGRAM)[0]
            with socket.socket(family, kind) as route:
                route.connect(far)
                here = _sockaddr(family, route.getsockname()[0], 0)
                there = _sockaddr(family, *route.getpeername()[:2])
        except (OSError, UnicodeError) as error:
            raise LinkDownError("its host can't be found or reached") from error
        peer = self._new_socket()
        self._srt.srt_bind(peer, here, len(here))
        self._srt.srt_connect(peer, there, len(there))
        self._called_at = time.monotonic()
        return peer

    def _has_shaken_hands(self, peer: int) -> bool:
        if self._called_at is None:
            return True
        state = self._srt.srt_getsockstate(peer)
        if state == _CONNECTED:
            self._called_at = None
            self._block_on(peer)
            return True
        reason = self._srt.srt_getrejectreason(peer)
        if state == _CONNECTING and not reason and time.monotonic() - self._called_at < STALL:
            return False
        self._hang_up()
        if reason in _WRONG_PASSWORD:
            raise RsedgeError(
                f"{self._name} refuses the passphrase or the stream ID, or wants one. Check them."
            )
        raise LinkDownError("it doesn't answer" if reason in (0, _TIMED_OUT) else "it refuses")

    def _new_socket(self) -> int:
        created: int = self._srt.srt_create_socket()
        for option, value in (self._settings | {_RCVSYN: struct.pack("i", 0)}).items():
            if self._set(created, option, value) == _FAILED:
                self._srt.srt_close(created)
                raise RsedgeError(f"libsrt refuses a parameter of {self._name}. Check them.")
        return created

    def _block_on(self, peer: int) -> None:
        self._set(peer, _RCVSYN, struct.pack("i", 1))
        self._set(peer, _RCVTIMEO, struct.pack("i", round(1000 * POLL)))

    def _set(self, target: int, option: int, value: bytes) -> int:
        return int(self._srt.srt_setsockflag(target, option, value, len(value)))

    def _hang_up(self) -> None:
        if self._peer is not None:
            self._srt.srt_close(self._peer)
        self._peer = None
        self._called_at = None


def _settings(address: Address) -> dict[int, bytes]:
    settings = {}
    if passphrase := address.query.get("passphrase", "").encode():
        if len(passphrase) not in _PASSPHRASE_BYTES:
            raise RsedgeError(f"The passphrase of {address.name} must have 10 to 79 characters.")
        settings[_PASSPHRASE] = passphrase
    if stream := address.query.get("streamid"):
        settings[_STREAMID] = stream.encode()
    if (latency := address.query.get("latency")) is not None:
        if not latency.isdecimal():
            raise RsedgeError(f"The latency of {address.name} is no number. Give milliseconds.")
        number = int(latency)
        milliseconds = number if number < _LEAST_MICROSECONDS else number // 1000
        settings[_LATENCY] = struct.pack("i", min(milliseconds, _MOST_LATENCY_MS))
    return settings


def _sockaddr(family: int, host: str, port: int) -> bytes:
    packed = socket.inet_pton(family, host.partition("%")[0])
    body = packed + bytes(8) if family == socket.AF_INET else bytes(4) + packed + bytes(4)
    has_length = sys.platform.startswith(("darwin", "freebsd"))
    head = bytes([len(body) + 4, family]) if has_length else struct.pack("H", family)
    return head + struct.pack(">H", port) + body
