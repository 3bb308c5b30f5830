"""Bytes from a socket, a pipe or a serial port. No link sends any data."""

from typing import Protocol

POLL = 0.1  # the most seconds for which a link keeps its caller from stopping
MOST_BYTES = 2**16  # of one read, which holds any datagram


class Link(Protocol):
    def receive(self) -> bytes:
        """What has come within `POLL`, which may be nothing.

        Raises LinkDownError if the sender has gone, and tries again at the next call. Raises
        EOFError if no other can come.
        """

    def close(self) -> None: ...
