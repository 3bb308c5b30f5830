import pytest

from rsedge_runtime import RsedgeError
from rsedge_runtime.storage.outputs.files import new_file
from tests.standins import snapshot


def fill(folder, **files):
    folder.mkdir(exist_ok=True)
    for name, text in files.items():
        (folder / name).write_text(text)
    return folder


def interrupted(output, write):
    with output as staging:
        write(staging)
        raise KeyboardInterrupt


def test_an_interrupted_write_leaves_the_previous_output_alone(tmp_path):
    fill(tmp_path, file="old")
    before = snapshot(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        interrupted(new_file(tmp_path / "file", True), lambda path: path.write_text("new"))
    assert snapshot(tmp_path) == before


def test_an_output_that_appears_meanwhile_is_not_replaced(tmp_path):
    with pytest.raises(RsedgeError, match="`overwrite=True`"), new_file(tmp_path / "file", False):
        fill(tmp_path, file="theirs")
    assert (tmp_path / "file").read_text() == "theirs"
