"""The public datasets that can be downloaded, as the zips that their hosts serve."""

import base64
import hashlib
import http.client
import urllib.error
import urllib.parse
import urllib.request
from dataclasses import dataclass
from pathlib import Path

from rsedge_runtime import RsedgeError
from rsedge_runtime.errors import first_line
from rsedge_runtime.progress import bar, log
from rsedge_runtime.redaction import redact_causes
from rsedge_runtime.storage.outputs.files import new_file
from rsedge_runtime.storage.outputs.folders import set_aside

_HUB = "https://huggingface.co/datasets"
_PATIENCE_SECONDS, _CHUNK_BYTES = 30, 1 << 20


@dataclass(frozen=True)
class Download:
    url: str
    md5: str
    credit: str

    @property
    def file(self) -> str:
        return self.url.rpartition("/")[2]


DOWNLOADS = {
    "ucmerced": Download(
        f"{_HUB}/torchgeo/ucmerced/resolve/7c5ef3454d9b1cccfa7ccde0c01fc8f00a45909a/"
        "UCMerced_LandUse.zip",
        "5b7ec56793786b6dc8a908e8854ac0e4",
        "UC Merced, by Yang and Newsam (2010)",
    ),
    "resisc45": Download(
        f"{_HUB}/isaaccorley/resisc45/resolve/883edc0eee77b2c84225472f10f126e3ed83fa6e/"
        "NWPU-RESISC45.zip",
        "75206b2e16446591afa88e2628744886",
        "NWPU-RESISC45, by Cheng, Han and Lu (2017)",
    ),
    "eurosat": Download(
        f"{_HUB}/torchgeo/eurosat/resolve/1ce6f1bfb56db63fd91b6ecc466ea67f2509774c/"
        "EuroSATallBands.zip",
        "5ac12b3b2557aa56e1826e981e8e200e",
        "EuroSAT with all 13 bands, by Helber et al. (2019)",
    ),
}


def download(source: Download, folder: Path, mirror: str | None, overwrite: bool) -> Path:
    """The zip, which appears only if it matches its checksum. `mirror` is a folder's address."""
    target = folder / source.file
    if target.is_file() and _md5(target) == source.md5:
        log.info("%s is there already.", target)
        return target
    url = _in_folder(mirror, source.file) if mirror else source.url
    with new_file(target, overwrite) as staging:
        _fetch(url, staging)
        if _md5(staging) != source.md5:
            raise RsedgeError(
                f"What came from {url} is cut short or another file: its MD5 is not {source.md5}. "
                "Try again, or give another `mirror`."
            )
        if overwrite and target.is_file():  # only a zip with the right checksum is ever written
            set_aside(target)
    return target


def _in_folder(folder: str, file: str) -> str:
    path, mark, query = folder.partition("?")
    return f"{path.rstrip('/')}/{file}{mark}{query}"


def _request(url: str) -> urllib.request.Request:
    """urllib would take a user and password for a part of the host's name, and quote them."""
    parts = urllib.parse.urlsplit(url)
    user, _, host = parts.netloc.rpartition("@")
    request = urllib.request.Request(parts._replace(netloc=host).geturl())
    if user:
        secret = base64.b64encode(urllib.parse.unquote_to_bytes(user)).decode()
        request.add_unredirected_header("Authorization", f"Basic {secret}")
    return request


def _fetch(url: str, target: Path) -> None:
    try:
        with (
            urllib.request.urlopen(_request(url), timeout=_PATIENCE_SECONDS) as response,
            target.open("wb") as file,
            bar("Downloading", int(response.headers["Content-Length"] or 0), "B") as progress,
        ):
            progress.unit_scale = True
            while chunk := response.read(_CHUNK_BYTES):
                progress.update(file.write(chunk))
    except (
        urllib.error.URLError,
        http.client.HTTPException,
        ConnectionError,
        TimeoutError,
        ValueError,
    ) as error:
        redact_causes(error)
        raise RsedgeError(
            f"{url} can't be fetched ({first_line(error)}). Check the network, give a `mirror`, "
            "or copy the zip here by other means."
        ) from error


def _md5(path: Path) -> str:
    digest = hashlib.md5(usedforsecurity=False)
    with path.open("rb") as file:
        while chunk := file.read(_CHUNK_BYTES):
            digest.update(chunk)
    return digest.hexdigest()
