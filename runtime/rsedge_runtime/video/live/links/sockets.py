"""UDP and TCP."""

import errno
import ipaddress
import socket
import struct
import time
from contextlib import suppress

from ....errors import RsedgeError
from ..addresses import Address
from ..outages import STALL, LinkDownError
from . import MOST_BYTES, POLL

_BUFFER_BYTES = 2**23  # a key frame comes in one burst; the system may grant less
# FFmpeg's, which people copy with an address, and which change nothing that is received.
_HARMLESS = ("pkt_size", "fifo_size", "buffer_size", "overrun_nonfatal", "reuse", "timeout")
_REMEDIES = {
    errno.EADDRINUSE: "Another program has that port. Stop it, or have it forward to a free one.",
    errno.EADDRNOTAVAIL: "Give an address of this machine, which the sender sends to.",
}


def bound_socket(host: str, port: int, name: str, interface: str | None = None) -> socket.socket:
    """Of UDP, on that address alone. A multicast group is joined, on `interface` if given."""
    receiver = None
    try:
        family, kind, _, _, place = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)[0]
        receiver = socket.socket(family, kind)
        if family == socket.AF_INET6:
            receiver.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        if is_multicast(str(place[0])):
            _join(receiver, str(place[0]), interface)
        receiver.bind(place)
    except (OSError, UnicodeError) as error:
        if receiver is not None:
            receiver.close()
        remedy = _REMEDIES.get(getattr(error, "errno", 0), "Check the address.")
        raise RsedgeError(f"Can't listen on {name}: {_reason(error)}. {remedy}") from error
    return receiver


def is_multicast(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_multicast
    return False


def _join(receiver: socket.socket, group: str, interface: str | None) -> None:
    receiver.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # a player may watch it too
    packed = socket.inet_pton(receiver.family, group)
    if receiver.family == socket.AF_INET6:
        request = packed + struct.pack("I", 0)
        receiver.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)
    else:
        request = packed + socket.inet_aton(interface or "0.0.0.0")
        receiver.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)


def _reason(error: Exception) -> str:
    return (getattr(error, "strerror", None) or str(error)).lower()


class Udp:
    def __init__(self, address: Address) -> None:
        address.require_only("localaddr", *_HARMLESS)
        host, port = address.endpoint()
        interface = address.query.get("localaddr")
        if interface is not None and not is_multicast(host):
            host = interface
        self._socket = bound_socket(host, port, address.name, interface)
        self._socket.settimeout(POLL)
        with suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)

    def receive(self) -> bytes:
        try:
            return self._socket.recv(MOST_BYTES)
        except TimeoutError:
            return b""

    def close(self) -> None:
        self._socket.close()


class Tcp:
    """A client. A server that loses its power closes nothing, so silence ends a connection too."""

    def __init__(self, address: Address) -> None:
        self._endpoint = address.endpoint()
        self._socket: socket.socket | None = None
        self._heard_at = 0.0

    def receive(self) -> bytes:
        try:
            if self._socket is None:
                self._socket = socket.create_connection(self._endpoint, STALL)
                self._socket.settimeout(POLL)
                self._heard_at = time.monotonic()
            if content := self._socket.recv(MOST_BYTES):
                self._heard_at = time.monotonic()
                return content
            reason = "it has closed the connection"
        except TimeoutError:
            if self._socket is not None and time.monotonic() - self._heard_at < STALL:
                return b""
            reason = "it doesn't answer"
        except (OSError, UnicodeError) as error:
            reason = f"it can't be reached ({_reason(error)})"
        self.close()
        raise LinkDownError(reason)

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
        self._socket = None
