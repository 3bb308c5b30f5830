import csv
import shutil

import pytest
from PIL import Image
from PIL.ExifTags import GPS, IFD

from rsedge_runtime import RsedgeError
from rsedge_runtime.imagery.finding import list_images
from rsedge_runtime.video.files import is_video, list_images_and_videos
from tests.videos import blank, cues, write_video

TAKEN = [
    "DCIM/100GOPRO/GX010007.MP4",
    "DCIM/100MEDIA/DJI_0001.MP4",
    "DCIM/100MEDIA/DJI_0002.JPG",
    "DCIM/100MEDIA/DJI_0003.LRF",  # its original is gone
    "DCIM/101MEDIA/DJI_0001.LRF",
    "DCIM/Camera01/VID_20240102_030405_00_006.insv",
    "M4ROOT/CLIP/C0001.MP4",
]
LEFT_OUT = [
    "DCIM/100GOPRO/GL010007.LRV",
    "DCIM/100GOPRO/GX010007.THM",
    "DCIM/100MEDIA/DJI_0001.LRF",
    "DCIM/100MEDIA/DJI_0001.SRT",
    "DCIM/100MEDIA/._DJI_0001.MP4",
    "DCIM/Camera01/LRV_20240102_030405_11_006.insv",
    "M4ROOT/SUB/C0001S03.MP4",
    "M4ROOT/THMBNL/C0001T01.JPG",
    "MISC/THM/100/DJI_0001.SCR",
]


def test_each_recording_of_a_card_counts_once(tmp_path, caplog):
    for name in TAKEN + LEFT_OUT:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(b"\xff\xd8\xff")
    assert list_images_and_videos(tmp_path) == [tmp_path / name for name in TAKEN]
    assert not caplog.text


@pytest.mark.parametrize("is_zipped", [False, True])
def test_a_card_gives_its_photos_and_videos_with_their_places(
    rsedge, bundle, images, tmp_path, is_zipped
):
    (card := tmp_path / "card").mkdir()
    write_video(card / "1.MP4", blank(2), subtitles=["GPS(1,5,9)", "GPS(2,5,9)"])
    shutil.copy(write_video(card / "3.MP4", blank(1)), card / "3.LRF")
    (card / "3.SRT").write_text(cues("GPS(4,5,9)"))
    exif = Image.Exif()
    exif[IFD.GPSInfo] = {
        GPS.GPSLongitude: 3.0,
        GPS.GPSLongitudeRef: "E",
        GPS.GPSLatitude: 5.0,
        GPS.GPSLatitudeRef: "N",
    }
    Image.open(images[0]).save(card / "2.JPG", exif=exif)
    given = shutil.make_archive(card, "zip", card) if is_zipped else card
    text = rsedge("predict", bundle, given, "--every", 1, "--format", "csv").stdout
    assert [
        (x["path"][-5:], x["time"], x["longitude"]) for x in csv.DictReader(text.splitlines())
    ] == [
        ("1.MP4", "0.0", "1.0"),
        ("1.MP4", "1.0", "2.0"),
        ("2.JPG", "", "3.0"),
        ("3.MP4", "0.0", "4.0"),
    ]


def test_a_command_that_takes_no_videos_names_them(tmp_path):
    (tmp_path / "a.mp4").touch()
    with pytest.raises(RsedgeError, match=r"a\.mp4\. Videos are for `rsedge predict`"):
        list_images(tmp_path)


@pytest.mark.parametrize("suffix", ["mp4", "mkv", "ts", "h264"])
def test_a_video_is_known_by_its_content_where_its_name_says_nothing(tmp_path, images, suffix):
    assert is_video(write_video(tmp_path / f"a.{suffix}", blank(1)).rename(tmp_path / "a.dat"))
    assert not is_video(shutil.copy(images[0], tmp_path / "b.dat"))
