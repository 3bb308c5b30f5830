"""What a web server says of a file, which GDAL doesn't pass on: its status and its version."""

import base64
from dataclasses import dataclass
from http import HTTPStatus
from http.client import HTTPException
from urllib.error import HTTPError
from urllib.parse import unquote, urlsplit
from urllib.request import Request, urlopen

_PATIENCE_SECONDS = 30


@dataclass(frozen=True)
class Response:
    status: int
    version: str | None = None
    content_range: str | None = None


def probe(url: str, offset: int = 0) -> Response | None:
    """Ask for one byte. None if no server answers."""
    try:
        with urlopen(_request(url, offset), timeout=_PATIENCE_SECONDS) as answer:
            return Response(
                status=answer.status,
                version=answer.headers["ETag"] or answer.headers["Last-Modified"],
                content_range=answer.headers["Content-Range"],
            )
    except HTTPError as error:
        error.close()
        return Response(status=error.code)
    except (OSError, ValueError, HTTPException):
        return None


def range_status(url: str) -> int | None:
    """The status for the file's first byte, or for its last if the first is served."""
    if (first := probe(url)) is None:
        return None
    size = (first.content_range or "").rpartition("/")[2]
    if first.status == HTTPStatus.PARTIAL_CONTENT and size.isdecimal():
        return (probe(url, int(size) - 1) or first).status
    return first.status


def _request(url: str, offset: int) -> Request:
    """urllib would take a user and password for a part of the host's name, and look that up."""
    parts = urlsplit(url.replace(" ", "%20"))
    login, _, host = parts.netloc.rpartition("@")
    request = Request(parts._replace(netloc=host).geturl())
    request.add_header("Range", f"bytes={offset}-{offset}")
    if login:
        user, _, password = login.partition(":")
        encoded = base64.b64encode(unquote(f"{user}:{password}").encode()).decode()
        request.add_unredirected_header("Authorization", f"Basic {encoded}")
    return request
