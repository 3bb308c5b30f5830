import logging
import pickle
import random
import string
import traceback
from pathlib import Path

import pytest
from rasterio._err import CPLE_AppDefinedError

from rsedge_runtime import ImageError, RsedgeError
from rsedge_runtime.progress import log
from rsedge_runtime.redaction import is_url, redact, redact_causes, redact_path

SIGNED = "https://ann:hunter2@example.org/a/r.tif?X-Amz-Credential=K/2026/s3&X-Amz-Signature=f00d"
BARE = "https://example.org/a/r.tif"
URLS = {
    SIGNED: BARE,
    "https://f00d@example.org/a/r.tif#hunter2": BARE,
    "https://ann:hun/t#e?r 2@example.org/a/r.tif": BARE,
    "https://ann@example.org:hunter2@example.org/a/r.tif": BARE,
    "https://example.org/a/r.tif;jsessionid=f00d": BARE,
    "https://example.org/my scene@2x.tif?f00d": "https://example.org/my scene@2x.tif",
    "HTTP:/ann:hunter2@[::1]:80/r.tif?sig=f00d": "HTTP:/[::1]:80/r.tif",
    "/home/http:/ann:hunter2@example.org/r.tif?f00d": "/home/http:/example.org/r.tif",
    "/vsizip//vsicurl/" + SIGNED: "/vsizip//vsicurl/" + BARE,
    "/vsicurl?url=https%3A%2F%2Fann%3Ahunter2%40example.org": "/vsicurl",
    "s3://KEY:hun/ter2@bucket/r.tif": "s3://bucket/r.tif",
    "mysql://ann:hunter2@example.org/fields": "mysql://example.org/fields",
    "ann:hunter2@example.org/r.tif?X-Amz-Signature=f00d": "example.org/r.tif",
    "PG:dbname=farm password=hunter2": "PG:dbname=farm",
}


@pytest.mark.parametrize(("url", "shown"), URLS.items())
def test_a_url_keeps_its_scheme_host_and_path(url, shown):
    assert is_url(url)
    assert redact_path(url) == shown
    assert redact(f"No file '{url}': stop.\nWhy? #1") == f"No file '{shown}': stop.\nWhy? #1"


@pytest.mark.parametrize(
    "text",
    [
        "scenes/what?/a#1@2x.jpg",
        r"C:\Users\ann@example.org\a.tif",
        "C:/Users/ann@example.org/a.tif",
        "flights/10:30@site.b/a.jpg",
        "/data/local-files/?d=photos/a.jpg",
        "hf-hub:timm/resnet18@main",
    ],
)
def test_other_paths_stay_as_they_are(text):
    assert not is_url(text)
    assert redact(text) == text


def test_a_file_that_is_named_like_a_url_keeps_its_name(tmp_path):
    (tmp_path / "http:").mkdir()
    (file := tmp_path / "http:/a.jpg?token=1").touch()
    assert not is_url(str(file))
    assert ImageError("damaged", str(file)).path == str(file)


def test_no_part_of_a_random_credential_is_left():
    rng = random.Random(0)
    letters = string.ascii_letters + string.digits + "+/=%-_.~!$&*:?#"
    for _ in range(500):
        password, token = ("".join(rng.choices(letters, k=rng.randint(1, 30))) for _ in range(2))
        url = f"https://ann:p{password}@example.org/a/r.tif?a={token}z"
        assert redact(f"{url} and {url}, too") == f"{BARE} and {BARE}, too"
        assert redact_path(str(Path(url))) == str(Path(BARE))


def test_errors_are_redacted_also_when_pickled():
    for error in (RsedgeError(f"No {SIGNED}."), ImageError(f"no {SIGNED}.", SIGNED)):
        assert f"o {BARE}." in str(error)
        assert b"hunter2" not in pickle.dumps(error)
        assert b"f00d" not in pickle.dumps(error)


def test_causes_and_contexts_are_redacted():
    error = RuntimeError(SIGNED)
    error.__cause__ = FileNotFoundError(2, "No such file", Path(SIGNED))
    error.__cause__.__context__ = ValueError(KeyError(SIGNED))
    redact_causes(error)
    printed = "".join(traceback.format_exception(error))
    assert printed.count("/example.org/a/r.tif") == 3
    assert "hunter2" not in printed
    assert "f00d" not in printed


def test_an_error_of_gdals_is_redacted():
    error = CPLE_AppDefinedError(3, 1, SIGNED)  # whose `args` can't be set
    redact_causes(error)
    assert str(error) == BARE
    assert "f00d" not in repr(error)


def test_a_programs_own_handler_gets_redacted_records(caplog):
    with caplog.at_level(logging.DEBUG, "rsedge"):
        log.debug("Reading %s.", SIGNED, exc_info=OSError(SIGNED))
    assert caplog.messages == [f"Reading {BARE}."]
    assert f"OSError: {BARE}\n" in caplog.text
