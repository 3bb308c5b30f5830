"""Telemetry from MAVLink, as it flies. It only listens.

pymavlink parses the messages. Its own connections aren't used, since they share a port with other
programs, print on stdout, and run an address that names a program.
"""

import re
import time
from collections import defaultdict
from functools import partial
from threading import Event, Lock, Thread

from ....errors import RsedgeError
from ....video.live.addresses import Address
from ....video.live.links import POLL, Link
from ....video.live.links.pipes import Serial
from ....video.live.links.sockets import Tcp, Udp
from ....video.live.outages import LinkDownError, Outages
from ...geotag import Geotag
from ..base import NoPosition
from .aircraft import Aircraft

_NETWORK = re.compile(r"(?:(udp|udpin|tcp):(?://)?)?((?:\[[^\]]*\]|[^:/]*):\d+)", re.IGNORECASE)
_SERIAL = re.compile(r"(/[^,]+)(?:,(\d{1,9}))?")
_USUAL_BAUD = 57600
_RETRY = 0.5  # seconds


class Mavlink:
    """It is fed bytes as they come. Its times are those of `time.monotonic`.

    Args:
        system: The aircraft's ID. By default, that of the only one that gives a position.
    """

    source = "MAVLink"

    def __init__(self, system: int | None = None, mount_pitch: float | None = None) -> None:
        from pymavlink.dialects.v20 import common

        self._parser = common.MAVLink(None)  # with no file to send to
        self._parser.robust_parsing = True
        self._system = system
        self._aircraft = defaultdict[int, Aircraft](partial(Aircraft, mount_pitch))
        self._lock = Lock()

    def feed(self, arrival: float, content: bytes) -> None:
        for message in self._parser.parse_buffer(content) or ():
            if message.get_msgId() >= 0 and self._system in (None, message.get_srcSystem()):
                with self._lock:
                    self._aircraft[message.get_srcSystem()].take(message, arrival)

    def at(self, time: float) -> tuple[Geotag, NoPosition | None]:
        with self._lock:
            flying = [each for each in self._aircraft.values() if each.has_position]
            if len(flying) == 1:
                return flying[0].at(time)
        return Geotag(), NoPosition.SEVERAL_AIRCRAFT if flying else NoPosition.STALE

    def close(self) -> None:
        """It holds nothing open."""


class MavlinkListener(Mavlink):
    """A thread feeds it from an address, whose port is open once it is made."""

    def __init__(self, address: str, system: int | None, mount_pitch: float | None) -> None:
        super().__init__(system, mount_pitch)
        self._link = _open(address)
        self._outages = Outages(f"MAVLink from {address}")
        self._stopped = Event()
        self._thread = Thread(target=self._listen, name="rsedge-mavlink", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stopped.set()
        self._thread.join(2 * POLL)

    def _listen(self) -> None:
        try:
            while not self._stopped.is_set():
                try:
                    content = self._link.receive()
                except LinkDownError as reason:
                    self._outages.down(reason)
                    self._stopped.wait(_RETRY)
                    continue
                if content:
                    self.feed(time.monotonic(), content)
                    self._outages.up()
        finally:
            self._link.close()


def _open(address: str) -> Link:
    if found := _NETWORK.fullmatch(address):
        if (found[1] or "").lower() == "tcp":
            return Tcp(Address.parse(f"tcp://{found[2]}"))
        return Udp(Address.parse(f"udp://{found[2]}"))
    if (found := _SERIAL.fullmatch(address)) and not address.endswith((".tlog", ".bin")):
        return Serial(found[1], int(found[2] or _USUAL_BAUD))
    raise RsedgeError(
        f"`mavlink` is {address}. Give udp:HOST:PORT to listen on, tcp:HOST:PORT to connect to, or "
        "a serial port such as /dev/ttyUSB0,57600. rsedge sends nothing, so it has no udpout."
    )
