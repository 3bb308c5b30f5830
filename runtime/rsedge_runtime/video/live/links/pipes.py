"""Standard input, named pipes and serial ports."""

import os
import select
import time

from ....errors import RsedgeError
from ..addresses import STANDARD_INPUT
from ..outages import LinkDownError
from . import MOST_BYTES, POLL

_LINGER = 5.0  # seconds for which a named pipe waits for its writer to start again


def _read(descriptor: int) -> bytes | None:
    """None at the end."""
    if not select.select([descriptor], [], [], POLL)[0]:
        return b""
    try:
        return os.read(descriptor, MOST_BYTES) or None
    except BlockingIOError:
        return b""


class Pipe:
    def __init__(self, path: str) -> None:
        self._path = path
        self._left_at: float | None = None  # when its writer closed it
        if path == STANDARD_INPUT and os.isatty(0):
            raise RsedgeError("Standard input is a terminal. Pipe a video into it.")
        self._descriptor = self._open()

    def receive(self) -> bytes:
        if (content := _read(self._descriptor)) is None:
            if self._path == STANDARD_INPUT:
                raise EOFError
            self._reopen()
            raise LinkDownError("its writer has closed it")
        if content:
            self._left_at = None
        elif self._left_at is not None and time.monotonic() - self._left_at > _LINGER:
            raise EOFError
        return content

    def close(self) -> None:
        os.close(self._descriptor)

    def _open(self) -> int:
        if self._path == STANDARD_INPUT:
            return os.dup(0)
        return os.open(self._path, os.O_RDONLY | os.O_NONBLOCK)

    def _reopen(self) -> None:
        """The old descriptor would go on reporting the end."""
        try:
            descriptor = self._open()
        except FileNotFoundError:
            raise EOFError from None
        os.close(self._descriptor)
        self._descriptor = descriptor
        self._left_at = time.monotonic()


class Serial:
    """It is opened for reading only, and again after it was unplugged."""

    def __init__(self, path: str, baud: int) -> None:
        import termios

        self._path = path
        self._descriptor: int | None = None
        if (speed := getattr(termios, f"B{baud}", None)) is None:
            raise RsedgeError(f"This system has no baud rate {baud}. Give one such as 57600.")
        self._speed = speed

    def receive(self) -> bytes:
        try:
            if self._descriptor is None:
                self._descriptor = os.open(self._path, os.O_RDONLY | os.O_NOCTTY | os.O_NONBLOCK)
                self._configure(self._descriptor)
            if (content := _read(self._descriptor)) is not None:
                return content
            reason = "it has been unplugged"
        except OSError as error:
            reason = f"it can't be read ({error.strerror})"
        self.close()
        raise LinkDownError(reason)

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
        self._descriptor = None

    def _configure(self, descriptor: int) -> None:
        """Raw, since a terminal's echo would send the aircraft its own messages."""
        import termios
        import tty

        try:
            tty.setraw(descriptor)
            settings = termios.tcgetattr(descriptor)
            settings[tty.CFLAG] |= termios.CLOCAL | termios.CREAD
            settings[tty.ISPEED] = settings[tty.OSPEED] = self._speed
            termios.tcsetattr(descriptor, termios.TCSANOW, settings)
        except termios.error as error:
            raise OSError(*error.args) from error
