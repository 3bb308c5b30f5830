"""Keeping the passwords, tokens and signatures of URLs out of everything that rsedge says.

Each `RsedgeError` and each record of the `rsedge` logger passes through `redact`.
"""

import logging
import os
import re
from collections.abc import Callable

# `Path` leaves one slash of a URL's two, so the usual schemes are known by their names.
_SCHEME = (
    r"(?<![a-z0-9])(?:https?|s?ftps?|s3|gs|az|abfss?|rt[sm]ps?|srt|udp|tcp|tls|postgres(?:ql)?):"
    r"[/\\]+|(?<=[a-z0-9]{2})://"
)
_URL = re.compile(rf"(?:{_SCHEME}|/vsi[a-z0-9_]+(?=\?))", re.IGNORECASE)
_HOST = re.compile(r"(?:\[[^\]/@]*\]|[^\s:/\\?#@]*)(?::\d*)?(?:[/\\?#]|[.,:;)'\"]*(?:\s|$))")
# Up to the last @ before the path. People type a password with any character in it.
_USER = re.compile(r"[^@\n]{0,2000}@(?:[^\s/?#@]*@)*|[^\s/]*")
_QUERY = re.compile(r"[?#]|[;&][\w.%-]{1,100}=")
_QUERY_IN_TEXT = re.compile(rf"(?:{_QUERY.pattern})(?:\S*[^\s.,:;)'\"])?")
# In a URL that was typed without its scheme, and in a database's connection string.
_UNMARKED = re.compile(
    r"(?<![^\s'\"(])[^\s/\\:@'\"(]{1,200}:[^\s/\\]{1,200}@(?=[\w-]+[.:][\w.:-]+/)"
    r"|(?:[?&;][\w.-]{0,40}(?:token|sig|signature|key|keyid|secret|credential)|[?&; ]password)="
    r"\S*[^\s.,:;)'\"]",
    re.IGNORECASE,
)


def redact(text: str) -> str:
    """The text, with each URL in it cut down to its scheme, host and path."""
    return "\n".join(_redacted(line, _QUERY_IN_TEXT) for line in text.split("\n"))


def redact_path(path: str) -> str:
    """As `redact`, for one path or URL, which may hold spaces. A real file keeps its name."""
    shown = _redacted(path, re.compile(rf"(?:{_QUERY.pattern}).*", re.DOTALL))
    return path if shown == path or os.path.lexists(path) else shown


def is_url(path: str) -> bool:
    """Whether a user meant this as an address, and not as a file of this machine."""
    if ":" not in path and "?" not in path and "=" not in path:  # it is asked of every image
        return False
    if _URL.search(path) is None and _UNMARKED.search(path) is None:
        return False
    return not os.path.lexists(path)


def redact_causes(error: BaseException, clean: Callable[[str], str] = redact) -> None:
    """Change an exception and those behind it in place, as other libraries quote URLs whole."""
    pending, seen = [error], set[int]()
    while pending:
        each = pending.pop()
        if id(each) in seen:
            continue
        seen.add(id(each))
        stored = vars(BaseException)["args"]  # which rasterio's errors hide behind a property
        stored.__set__(each, [clean(x) if isinstance(x, str) else x for x in stored.__get__(each)])
        for name in (*vars(each), "filename", "filename2", "strerror"):
            value = getattr(each, name, None)
            if isinstance(value, (str, os.PathLike)) and clean(str(value)) != str(value):
                setattr(each, name, clean(str(value)))
        links = (each.__cause__, each.__context__, *each.args)
        pending += [link for link in links if isinstance(link, BaseException)]


def redact_record(record: logging.LogRecord, clean: Callable[[str], str] = redact) -> bool:
    """A logger's filter, which lets each record pass."""
    message = record.getMessage()
    if (shown := clean(message)) != message:
        record.msg = shown
        record.args = ()
    if record.exc_info and record.exc_info[1] is not None:
        redact_causes(record.exc_info[1], clean)
    return True


def _redacted(text: str, query: re.Pattern[str]) -> str:
    pieces, start = [], 0
    while url := _URL.search(text, start):
        pieces.append(text[start : url.end()])
        start = url.end()
        if not _HOST.match(text, start) and (user := _USER.match(text, start)):
            start = user.end()
    if pieces:
        text = pieces[0] + query.sub("", "".join(pieces[1:]) + text[start:])
    return _UNMARKED.sub("", text)
