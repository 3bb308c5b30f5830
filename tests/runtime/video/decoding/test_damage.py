import av
import numpy as np
import pytest

from rsedge_runtime import ImageError
from rsedge_runtime.video import container
from rsedge_runtime.video.decoding import damage, decode
from tests.videos import write_video

GROUND = np.random.default_rng(0).integers(0, 256, (40, 80, 3), np.uint8).repeat(2, 0).repeat(2, 1)
FLIGHT = [GROUND[x % 3 :, 4 * x :][:64, :64] for x in range(20)]
NO_B_FRAMES = {"bf": "0"}
B_FRAMES = {"bf": "3", "b_strategy": "0"}


def frames_of(path):
    return {round(10 * time): pixels.tobytes() for time, pixels in decode(path, None, bgr=False)}


def packets(path):
    """Where each lies in the file, in the order of decoding."""
    with av.open(str(path)) as file:
        return [(x.pos, x.size) for x in file.demux(video=0) if x.size]


@pytest.mark.parametrize("encoder", [NO_B_FRAMES, B_FRAMES], ids=["IPP", "IBP"])
@pytest.mark.parametrize("hit", [5, 6, 7])
def test_no_frame_is_given_from_damage_to_the_next_key_frame(tmp_path, caplog, encoder, hit):
    path = write_video(tmp_path / "a.mp4", FLIGHT, encoder=encoder)
    whole, content = frames_of(path), bytearray(path.read_bytes())
    start, size = packets(path)[hit]
    content[start + size // 2 : start + size] = bytes(size - size // 2)
    path.write_bytes(content)
    found = frames_of(path)
    assert found.items() < whole.items()
    assert set(found) >= {*range(5), *range(10, 20)}
    assert "to 1.00 s get no label" in caplog.text


@pytest.mark.parametrize("codec", ["libx264", "libx265", "mpeg2video"])
def test_no_frame_is_smeared_by_packets_that_a_link_lost(tmp_path, caplog, codec):
    path = write_video(tmp_path / "a.ts", FLIGHT, codec=codec)
    whole, content, places = frames_of(path), path.read_bytes(), packets(path)
    for start, _ in places[4:10]:
        path.write_bytes(content[: start + 188] + content[start + 376 :])
        found = frames_of(path)
        assert found.items() < whole.items()
        assert set(found) >= set(range(16, 20))
    assert "is damaged" in caplog.text


@pytest.mark.parametrize("codec", ["libx264", "libx265"])
@pytest.mark.parametrize(
    ("before_end", "byte"),
    [(100, b"\0"), (20, b"\0"), (20, b"U")],
    ids=["zeros within a frame", "zeros across two", "others across two"],
)
def test_a_wiped_stretch_is_noticed(tmp_path, codec, before_end, byte):
    path = write_video(tmp_path / "a.mp4", FLIGHT, codec=codec)
    whole, content, places = frames_of(path), path.read_bytes(), packets(path)
    for start, size in (x for x in places[:10] if x[1] > 200):
        first = start + size - before_end
        path.write_bytes(content[:first] + 32 * byte + content[first + 32 :])
        found = frames_of(path)
        assert found.items() < whole.items()
        assert set(found) >= set(range(16, 20))


def test_zeros_in_a_cameras_own_metadata_are_no_damage(tmp_path, caplog):
    path = write_video(tmp_path / "a.h264", FLIGHT)
    whole = frames_of(path)
    metadata = b"\0\0\x01\x06\x05\x28" + 16 * b"u" + bytes(23) + b"x\x80"
    path.write_bytes(path.read_bytes().replace(b"\0\0\x01\x65", metadata + b"\0\0\x01\x65"))
    assert frames_of(path) == whole
    assert not caplog.text


def test_a_torn_frame_of_motion_jpeg_is_left_out(tmp_path):
    path = write_video(tmp_path / "a.avi", FLIGHT[:5], codec="mjpeg", full_range=True)
    content, (start, size) = path.read_bytes(), packets(path)[2]
    middle = start + size // 2
    path.write_bytes(content[:middle] + b"\xff\xd9" + content[middle + 2 :])
    assert set(frames_of(path)) == {0, 1, 3, 4}


def test_a_stream_with_no_key_frames_goes_on_once_it_is_refreshed(tmp_path):
    path = write_video(tmp_path / "a.ts", FLIGHT, encoder=NO_B_FRAMES | {"intra-refresh": "1"})
    content, (start, _) = path.read_bytes(), packets(path)[3]
    path.write_bytes(content[: start + 188] + content[start + 376 :])
    assert {*frames_of(path)} & {2, 3, 4, 5, 18, 19} == {2, 18, 19}


def test_a_raw_stream_keeps_its_times_after_damage(tmp_path):
    path = write_video(tmp_path / "a.h264", FLIGHT, encoder=NO_B_FRAMES)
    whole, content, (start, size) = frames_of(path), path.read_bytes(), packets(path)[7]
    path.write_bytes(content[: start + size // 2] + content[start + size :])
    assert frames_of(path) == {x: whole[x] for x in (*range(7), *range(10, 20))}


@pytest.mark.parametrize("codec", ["libx264", "libx265"])
def test_joined_recordings_are_not_damaged(tmp_path, caplog, codec):
    path = write_video(tmp_path / "a.ts", FLIGHT[:7], codec=codec)
    part = list(frames_of(path).values())
    path.write_bytes(2 * path.read_bytes())
    assert frames_of(path) == dict(enumerate(2 * part))
    assert not caplog.text


@pytest.fixture
def low_limit(monkeypatch):
    monkeypatch.setitem(container.DECODER_LIMITS, "max_pixels", "3000")
    monkeypatch.setattr(damage, "MOST_FRAME_PIXELS", 3000)


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        ("a.mp4", "libx264"),
        ("a.mkv", "libx265"),
        ("a.ts", "mpeg2video"),
        ("a.mp4", "mpeg4"),
        ("a.mkv", "ffv1"),
    ],
)
def test_an_oversized_frame_is_named_as_that(tmp_path, low_limit, name, codec):
    path = write_video(tmp_path / name, FLIGHT[:5], codec=codec)
    with pytest.raises(ImageError, match="too large: a frame has over 3,000 pixels"):
        frames_of(path)


def test_frames_that_grow_too_large_end_it_after_the_others(tmp_path, low_limit):
    small = write_video(tmp_path / "small.ts", [x[:32, :32] for x in FLIGHT[:5]])
    large = write_video(tmp_path / "large.ts", FLIGHT[:5])
    (path := tmp_path / "a.ts").write_bytes(small.read_bytes() + large.read_bytes())
    frames = decode(path, None, bgr=False)
    assert [next(frames)[0] for _ in range(5)] == [0, 0.1, 0.2, 0.3, 0.4]
    with pytest.raises(ImageError, match="too large"):
        next(frames)
