"""The public datasets that can be downloaded, as the zips that their hosts serve."""

import re
import urllib.parse
from dataclasses import dataclass
from pathlib import Path

from rsedge_runtime import RsedgeError
from rsedge_runtime.errors import first_line
from rsedge_runtime.extras import install_line, is_installed
from rsedge_runtime.progress import bar, log
from rsedge_runtime.redaction import redact, redact_causes
from rsedge_runtime.storage.outputs.files import new_file
from rsedge_runtime.storage.outputs.folders import set_aside

_HUB = "https://huggingface.co/datasets"
_PATIENCE_SECONDS = 30
_CHUNK_BYTES = 1 << 20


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
    if not is_installed("pooch"):  # the rest of its extra isn't needed
        raise RsedgeError(
            f"Downloading needs pooch, which this Python lacks. {install_line('train')}"
        )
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


def _fetch(url: str, target: Path) -> None:
    """Not by `pooch.retrieve`, which logs the whole URL and replaces a file that doesn't match."""
    import pooch
    import requests

    try:
        address, credentials = _without_credentials(url)
        # pooch sets the total, but passes over a bar that has none.
        with bar("Downloading", 1, "B") as progress:
            progress.unit_scale = True
            downloader = pooch.HTTPDownloader(
                progressbar=progress,
                chunk_size=_CHUNK_BYTES,
                timeout=_PATIENCE_SECONDS,
                auth=credentials,
            )
            downloader(address, str(target), None)
    except (requests.RequestException, ValueError) as error:
        redact_causes(error, _without_queries)
        raise RsedgeError(
            f"{url} can't be fetched ({first_line(error)}). Check the network, give a `mirror` "
            "that speaks HTTP or HTTPS, or copy the zip here by other means."
        ) from error


def _without_credentials(url: str) -> tuple[str, tuple[bytes, bytes] | None]:
    """And its user and password as bytes, as requests would take only those of Latin-1."""
    parts = urllib.parse.urlsplit(url)
    userinfo, _, host = parts.netloc.rpartition("@")
    user, _, password = urllib.parse.unquote_to_bytes(userinfo).partition(b":")
    return parts._replace(netloc=host).geturl(), (user, password) if userinfo else None


def _without_queries(text: str) -> str:
    """requests also quotes a path with its query and no scheme, which `redact` takes for no URL."""
    return re.sub(r"\?\S+", "", redact(text))


def _md5(path: Path) -> str:
    import pooch

    return str(pooch.file_hash(str(path), alg="md5"))
