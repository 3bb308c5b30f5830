"""What names a stream, and the parts of its address."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit

from ...errors import RsedgeError, join_names
from ...imagery.finding import IMAGE_SUFFIXES

STANDARD_INPUT = "-"

_STREAM = re.compile(r"(?:rtsps?|udp|srt|rtp|rtmps?|tcp):/", re.IGNORECASE)
_URL = re.compile(r"(\w+):/+(.*)", re.DOTALL)  # `Path` leaves one slash of the two
_HOST_FIRST = re.compile(r"(?:\[[^\]]*\]|[^:/?#@]*)(?::\d*)?(?:[/?#]|$)")
_CREDENTIALS = re.compile(r"([^@]*(?:@[^/?#@]*)*)@(.*)", re.DOTALL)
# A password such as 2024#Sky starts like a port, and p@ss/w holds what looks like a host.
_SURE_HOST = r"(?:\[[^\]]*\]|localhost|[\w-]+(?:\.[\w-]+)+)(?::\d*)?|[\w-]+:\d+"
_SURE_CREDENTIALS = re.compile(
    rf"(?!(?:localhost|[\d.]+):\d)([\w.-]+:[^=]*?)@((?:{_SURE_HOST})(?:[/?#].*)?)", re.DOTALL
)
_PLAIN_PATH = re.compile(r"(?:/[^/=]*(?=/|$))*")  # some cameras take a password in the path


@dataclass(frozen=True, kw_only=True)
class Address:
    """Only `name` may be shown."""

    scheme: str
    host: str
    port: int | None
    name: str
    url: str = field(repr=False)
    query: dict[str, str] = field(repr=False)

    @classmethod
    def parse(cls, text: str) -> "Address":
        """People type a password with any character in it."""
        if (found := _URL.fullmatch(text)) is None:
            raise RsedgeError("The address has no scheme. Write it as udp://127.0.0.1:5600.")
        scheme = found[1].lower()
        rest = found[2]
        user = ""
        credentials = _SURE_CREDENTIALS.fullmatch(rest)
        if credentials is None and not _HOST_FIRST.match(rest):
            credentials = _CREDENTIALS.fullmatch(rest)
        if credentials is not None:
            user = quote(credentials[1], safe=":%") + "@"
            rest = credentials[2]
        try:
            parts = urlsplit(f"//{rest}", allow_fragments=False)
            port = parts.port
        except ValueError:
            parts = None
        if parts is None or port == 0:
            raise RsedgeError(
                f"The {scheme} address has no valid host and port. "
                f"Write it as {scheme}://127.0.0.1:5600."
            )
        path = _PLAIN_PATH.match(parts.path)
        pairs = (each.partition("=") for each in parts.query.split("&") if each)
        return cls(
            scheme=scheme,
            host=parts.hostname or "",
            port=port,
            name=f"{scheme}://{parts.netloc}{path[0] if path else ''}",
            url=f"{scheme}://{user}{rest}",
            query={key: unquote(value) for key, _, value in pairs},
        )

    def endpoint(self) -> tuple[str, int]:
        """No host would mean every interface, which nobody should get by accident."""
        if not self.host or self.port is None:
            raise RsedgeError(
                f"{self.name} needs a host and a port, as in {self.scheme}://127.0.0.1:5600. "
                "To listen on every interface, give 0.0.0.0."
            )
        return self.host, self.port

    def require_only(self, *keys: str) -> None:
        """The others aren't named, as they may be the rest of a passphrase with & in it."""
        if self.query.keys() - set(keys):
            raise RsedgeError(
                f"{self.name} has an unknown parameter. It may have {join_names(keys)}."
            )


def is_stream(source: object) -> bool:
    """An address, an SDP file, standard input, or a named pipe whose name isn't an image's."""
    if not isinstance(source, (str, os.PathLike)):
        return False
    text = os.fsdecode(source)
    if text == STANDARD_INPUT or is_address(text):
        return True
    path = Path(text)
    suffix = path.suffix.lower()
    if suffix in IMAGE_SUFFIXES or text.startswith(("/dev/stdin", "/dev/fd/", "/proc/")):
        return False
    return suffix == ".sdp" or _is_pipe(path)


def _is_pipe(path: Path) -> bool:
    try:
        return path.is_fifo()
    except OSError:  # which is reported when it is opened as an image
        return False


def is_address(text: str) -> bool:
    return _STREAM.match(text) is not None


def name_of(source: str) -> str:
    """Without a password."""
    return Address.parse(source).name if is_address(source) else source
