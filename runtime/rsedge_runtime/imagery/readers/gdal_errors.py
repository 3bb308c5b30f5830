"""GDAL's failures as errors with a remedy, and its messages without the credentials of a URL."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from http import HTTPStatus

from ...errors import ImageError, first_line
from ...redaction import redact, redact_causes, redact_path, redact_record
from ...storage.locations import Address
from ..finding import VIDEO_SUFFIXES
from ..sources import path_of

PICTURE_SUFFIXES = (".jpg", ".jpeg", ".png", ".tif", ".tiff", ".webp", ".bmp", ".jp2", ".j2k")
_STATUS = re.compile(r"(?:HTTP (?:error|response) code(?: on \S+)?: |response_code=)([45]\d\d)")
_REMEDIES = {
    HTTPStatus.UNAUTHORIZED: "Check the user name and password, or the token.",
    HTTPStatus.FORBIDDEN: "If the address is signed, the signature may have expired. Sign it anew.",
    HTTPStatus.NOT_FOUND: "Check the address.",
}


@dataclass
class _Call:
    """One call into GDAL."""

    urls: Sequence[str]  # that it may read
    status: int | None = None  # the last HTTP error that GDAL mentioned
    failed: str | None = None  # and the last of the `urls`

    def redact(self, text: str) -> str:
        for url in self.urls:
            shown = redact_path(url)
            text = text.replace(url, shown)
            # GDAL names a file by what follows the last slash, which may lie in a signature.
            if (tail := _base_name(url)) and tail in text:
                name = _base_name(shown)
                pieces = re.split(rf"(?<![\w/]){re.escape(tail)}(?=[,:])", text)
                text = name.join(pieces)
        return redact(text)

    def note(self, message: str) -> None:
        if found := _STATUS.search(message):
            self.status = int(found[1])
        self.failed = next((x for x in self.urls if _base_name(x) in message), self.failed)


_current = ContextVar[_Call | None]("gdal_call", default=None)


def filter_logs() -> None:
    """Call it after importing rasterio, whose loggers get GDAL's messages."""
    for name in list(logging.root.manager.loggerDict):
        if name.partition(".")[0] == "rasterio":
            logging.getLogger(name).addFilter(_filter)


def _filter(record: logging.LogRecord) -> bool:
    if (call := _current.get()) is None:
        return redact_record(record)
    if record.levelno > logging.DEBUG:
        call.note(record.getMessage())
    return redact_record(record, call.redact)


def urls_of(source: object, files: Sequence[str] = ()) -> list[str]:
    """The source's own, or those among the `files` that a VRT refers to."""
    if isinstance(source, Address):
        return [source.url]
    return [found[0] for file in files if (found := re.search(r"https?://.*", file))]


@contextmanager
def explained(source: object, urls: Sequence[str] = ()) -> Iterator[None]:
    call = _Call(urls or urls_of(source))
    token = _current.set(call)
    try:
        yield
    except ImageError:
        raise
    except Exception as error:  # GDAL's errors have no public base
        if isinstance(error, OSError) and error.errno:
            raise
        call.note(str(error.__cause__ or error))
        redact_causes(error, call.redact)
        cause = first_line(error.__cause__ or error)
        if isinstance(source, Address):
            reason = _of_server(cause, source.url, call.status)
        elif call.failed or call.status:
            name = redact_path(call.failed or "a file")
            reason = f"it refers to {name}, which {_of_server(cause, call.failed, call.status)}"
        else:
            reason = _of_file(cause, path_of(source))
        raise ImageError(reason, path_of(source)) from error
    finally:
        _current.reset(token)


def _of_file(cause: str, path: str | None) -> str:
    if cause.endswith("No such file or directory"):
        return f"a file that it refers to is missing ({cause}). Put that back, or correct its path."
    if path is not None and path.lower().endswith(VIDEO_SUFFIXES):
        return "it is a video. Classify it with `rsedge predict`, or Classifier.predict_video."
    is_picture = path is None or path.lower().endswith(PICTURE_SUFFIXES)
    if "missing codec" in cause or ("not recognized as" in cause and not is_picture):
        return f"it is in no format that this GDAL reads ({cause}). Convert it to GeoTIFF."
    return f"damaged or not a raster ({cause}). Replace or remove it."


def _of_server(cause: str, url: str | None, status: int | None) -> str:
    from .servers import range_status  # urllib is slow to import

    # GDAL reports most refusals as a bad format or a short tile, so the server is asked again.
    asked = range_status(url) if url else None
    if asked is not None and asked >= HTTPStatus.BAD_REQUEST:
        status = asked
    if status is not None:
        known = next((each for each in HTTPStatus if each == status), None)
        answer = f"HTTP {status} {known.phrase}" if known else f"HTTP {status}"
        remedy = _REMEDIES.get(known) if known else None
        default = "Check the address and the server, then start again."
        return f"can't be fetched: the server answered {answer}. {remedy or default}"
    if asked == HTTPStatus.OK:
        return (
            "can't be fetched: the server answered a range request with HTTP 200 and no range. "
            "Check that this is the address of the file itself, or download it."
        )
    return (
        f"can't be fetched, or is no GeoTIFF ({cause}). Check the address and the connection, "
        "then start again."
    )


def _base_name(url: str) -> str:
    return re.split(r"[/\\]", url)[-1]
