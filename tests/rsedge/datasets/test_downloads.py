import base64
import hashlib
import shutil
import socket
import threading
from dataclasses import replace
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from rsedge.cli.commands.download import command
from rsedge.datasets.downloads import DOWNLOADS
from rsedge_runtime.datasets import read_dataset
from tests.standins import write_images


class Quiet(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The folder and address of a local server that stands in for the dataset's host."""
    write_images(tmp_path / "files/UCMerced_LandUse/Images", "beach/1.tif", "river/2.tif")
    shutil.make_archive(tmp_path / "site/UCMerced_LandUse", "zip", tmp_path / "files")
    handler = partial(Quiet, directory=tmp_path / "site")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        address, file = (
            f"http://127.0.0.1:{server.server_port}",
            tmp_path / "site/UCMerced_LandUse.zip",
        )
        local = {"url": f"{address}/{file.name}", "md5": hashlib.md5(file.read_bytes()).hexdigest()}
        monkeypatch.setitem(DOWNLOADS, "ucmerced", replace(DOWNLOADS["ucmerced"], **local))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield file, address
        server.shutdown()


def test_the_command_offers_every_dataset():
    assert list(command.params[0].type.choices) == list(DOWNLOADS)


def test_a_download_is_usable_and_is_not_fetched_twice(rsedge, served, tmp_path):
    assert "Yang and Newsam" in rsedge("download", "ucmerced", "-o", tmp_path / "data").stdout
    scenes = read_dataset(tmp_path / "data/UCMerced_LandUse.zip").scenes
    assert [scene.label for scene in scenes] == ["beach", "river"]
    served[0].unlink()
    assert "there already" in rsedge("download", "ucmerced", "-o", tmp_path / "data").stderr


def test_a_cut_or_missing_file_leaves_nothing(rsedge, served, tmp_path):
    (file, address), arguments = served, ("download", "ucmerced", "-o", tmp_path / "data")
    file.write_bytes(file.read_bytes()[:-1])
    assert "MD5" in rsedge(*arguments, status=1).stderr
    assert "404" in rsedge(*arguments, "--mirror", f"{address}/elsewhere", status=1).stderr
    assert not any((tmp_path / "data").iterdir())


def test_another_file_of_that_name_is_kept(rsedge, served, tmp_path):
    (tmp_path / "UCMerced_LandUse.zip").write_text("mine")
    assert "--overwrite" in rsedge("download", "ucmerced", "-o", tmp_path, status=1).stderr
    assert (tmp_path / "UCMerced_LandUse.zip").read_text() == "mine"
    rsedge("download", "ucmerced", "-o", tmp_path, "--overwrite")
    assert (tmp_path / "UCMerced_LandUse.zip").read_bytes() == served[0].read_bytes()
    assert (tmp_path / "kept-UCMerced_LandUse.zip").read_text() == "mine"


@pytest.mark.parametrize(("folder", "status"), [("", 0), ("elsewhere", 1)])
def test_a_mirrors_credentials_are_in_no_message(rsedge, served, tmp_path, folder, status):
    mirror = f"{served[1].replace('//', '//me:hunter2@')}/{folder}?token=hunter2"
    flags = "-o", tmp_path / "data", "--mirror", mirror, "-v"
    assert "hunter2" not in rsedge("download", "ucmerced", *flags, status=status).output


def test_a_mirror_that_hangs_up_shows_no_credentials(rsedge, served, tmp_path, monkeypatch):
    seen = []

    def hang_up(self):
        seen.append(self.headers["Authorization"])

    monkeypatch.setattr(Quiet, "do_GET", hang_up)
    mirror = f"{served[1].replace('//', '//me:hunter2@')}/?x=hunter2"
    result = rsedge("download", "ucmerced", "-o", tmp_path, "--mirror", mirror, "-v", status=1)
    assert "can't be fetched" in result.stderr
    assert "hunter2" not in result.output
    assert seen == [f"Basic {base64.b64encode(b'me:hunter2').decode()}"]


def test_a_refused_connection_shows_no_query(rsedge, served, tmp_path):
    with socket.socket() as deaf:  # bound, so that the port is ours, but it doesn't listen
        deaf.bind(("127.0.0.1", 0))
        mirror = f"http://127.0.0.1:{deaf.getsockname()[1]}/?x=hunter2"
        result = rsedge("download", "ucmerced", "-o", tmp_path, "--mirror", mirror, status=1)
    assert "can't be fetched" in result.stderr
    assert "hunter2" not in result.output
