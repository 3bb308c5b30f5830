import json
import tarfile

import pytest
from PIL import Image

from rsedge_runtime import RsedgeError
from rsedge_runtime.datasets import read_dataset
from tests.runtime.imagery.decoding import decode
from tests.standins import write_images


def test_no_picture_on_a_card_is_passed_over_in_silence(rsedge, bundle, images, tmp_path):
    kinds = {"a.jpg": "JPEG", "b.mpo": "JPEG", "c.jfif": "JPEG", "d.avif": "AVIF", "g": "PNG"}
    for name, kind in (kinds | {"a.DNG": "TIFF", "f.png.bak": "PNG"}).items():
        Image.open(images[0]).save(tmp_path / name, kind)
    for name in ("notes.txt", "LICENSE"):
        (tmp_path / name).write_text("text")
    (tmp_path / "note.wav").write_bytes(b"RIFF\0\0\0\0WAVE")
    result = rsedge("predict", bundle, tmp_path, "--format", "json")
    assert [(x["path"][-6:].split("/")[-1], x["label"]) for x in json.loads(result.stdout)] == [
        (name, "desert") for name in kinds
    ]
    assert "Passing over f.png.bak in" in result.stderr


@pytest.mark.parametrize(
    ("name", "said"), [("b.DNG", "a camera's raw file"), ("b.heic", "Convert it")]
)
def test_a_photo_that_no_reader_takes_is_a_failure(rsedge, bundle, images, tmp_path, name, said):
    Image.open(images[0]).save(tmp_path / "a.jpg")
    Image.open(images[0]).save(tmp_path / name, "TIFF")  # as a raw file's thumbnail is
    if name.endswith("heic"):
        (tmp_path / name).write_bytes(b"\0\0\0\x18ftypheic" + bytes(100))
    result = rsedge("predict", bundle, tmp_path, "--format", "json", status=1)
    photo, other = json.loads(result.stdout)
    assert photo["label"] == "desert"
    assert said in other["error"]


@pytest.mark.parametrize("suffix", ["tar", "tar.gz", "tgz", "tar.bz2", "tar.xz"])
def test_a_tar_reads_like_its_folder_unless_it_is_cut(tmp_path, suffix):
    folder = write_images(tmp_path / "d", "a/1.png", "b/2.png", "b/._2.png")
    (folder / "b/3.png").hardlink_to(folder / "b/2.png")
    mode = {"tar": "", "tgz": "gz"}.get(suffix, suffix[4:])
    with tarfile.open(path := tmp_path / f"d.{suffix}", f"w:{mode}") as archive:
        archive.add(folder, "./scenes")
    scenes = read_dataset(path).scenes
    assert [(x.label, decode(x.path).getpixel((0, 0))[0]) for x in scenes] == [
        ("a", 0),
        ("b", 1),
        ("b", 1),
    ]
    path.write_bytes(path.read_bytes()[: 5120 if suffix == "tar" else -20])
    with pytest.raises(RsedgeError, match="damaged or not a tar"):
        read_dataset(path)
