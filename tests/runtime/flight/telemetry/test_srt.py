import zipfile
from contextlib import closing

import pytest

from rsedge_runtime import Classifier, ImageError, RsedgeError
from rsedge_runtime.flight.telemetry.track import Track
from rsedge_runtime.video import cues as reader
from tests.fuzzing import accepted
from tests.videos import blank, cues, with_klv, write_video


def fixes(*longitudes):
    return [f"GPS({x},5,9)" for x in longitudes]


def dialogues(*texts):
    lines = (
        f"Dialogue: 0,0:00:{x:02}.00,0:00:{x + 1:02}.00,Default,,0,0,0,,{line}\n"
        for x, text in enumerate(texts)
        for line in ("ISO:100", rf"HOME(1,2)\N{text}\NEV:0")
    )
    return "[Script Info]\n\n[Events]\n" + "".join(lines)


def webvtt(*texts):
    return "WEBVTT\n\n" + cues(*texts).replace("00:00:", "00:").replace(",000", ".000")


def longitudes(video, *times):
    with closing(Track(video)) as track:
        return [tag.position and tag.position.longitude for tag in map(track.at, times)]


@pytest.fixture
def video(tmp_path):
    return write_video(tmp_path / "A.MP4", blank(5))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("A.SRT", cues),
        ("a.srt", cues),
        ("A.MP4.srt", cues),
        ("A.ASS", dialogues),
        ("A.vtt", webvtt),
    ],
)
def test_a_side_file_gives_the_places(video, name, write, encoding):
    text = write(*fixes(1, 2, 3)).replace("\n", "\r\n")
    video.with_name(name).write_bytes(text.encode(encoding))
    assert longitudes(video, 0, 1, 2.5) == [1, 2, 3]


@pytest.mark.parametrize("suffix", ["mp4", "mov", "mkv"])
def test_a_subtitle_track_gives_the_places_though_captions_lie_beside_it(tmp_path, caplog, suffix):
    video = write_video(tmp_path / f"a.{suffix}", blank(3), subtitles=fixes(1, 2, 3))
    (tmp_path / "a.srt").write_text(cues("Here we take off."))
    assert longitudes(video, 0, 1, 2.5) == [1, 2, 3]
    assert not caplog.text


def test_a_side_file_is_found_in_an_archive(video, tmp_path):
    with zipfile.ZipFile(tmp_path / "card.zip", "w") as archive:
        archive.write(video, "A.MP4")
        archive.writestr("A.SRT", cues(*fixes(7)))
    assert longitudes(tmp_path / "card.zip/A.MP4", 0) == [7]


def test_each_frame_gets_its_own_cue_and_none_far_from_any(video, caplog):
    video.with_suffix(".SRT").write_text(cues(*fixes(1, 2, 3), start=1))
    assert longitudes(video, 0, 1.99, 2, 4.5, 6) == [1, 1, 2, 3, None]
    assert "1 of 5 frames no position: it has no cues for their times" in caplog.text


@pytest.mark.parametrize("write", [cues, dialogues])
def test_the_times_of_joined_files_go_on(video, write):
    text = write(*fixes(1, 2)) + write(*fixes(3, 4, 5))
    video.with_suffix(".SRT").write_text(text)
    assert longitudes(video, 0, 1, 1.9, 2, 3, 4) == [1, 2, 2, 3, 4, 5]


def test_joined_files_follow_the_joins_of_the_videos_own_clock(tmp_path):
    part = write_video(tmp_path / "part.ts", blank(4)).read_bytes()
    (tmp_path / "a.ts").write_bytes(2 * part)
    (tmp_path / "a.srt").write_text(cues(*fixes(1, 2)) + cues(*fixes(5, 6, 7, 8)))
    assert longitudes(tmp_path / "a.ts", 1, 3.5, 4, 7) == [2, None, 5, 8]


def test_joined_files_that_are_too_short_place_only_the_first(tmp_path, caplog):
    video = write_video(tmp_path / "a.mp4", blank(8))
    (tmp_path / "a.srt").write_text(cues(*fixes(1, 2)) + cues(*fixes(5, 6)))
    assert longitudes(video, 1, 2, 6) == [2, None, None]
    assert "nothing says when the later ones begin" in caplog.text


@pytest.mark.parametrize("order", [(0, 2, 1, 3, 4), (1, 2, 3, 0, 4), (0, 4, 1, 2, 3)])
def test_a_cue_out_of_place_is_no_join(video, order):
    text = "".join(cues(*fixes(x + 1), start=x) for x in order)
    video.with_suffix(".SRT").write_text(text)
    assert longitudes(video, 0, 1, 2, 3, 4) == [1, 2, 3, 4, 5]


def test_telemetry_that_is_not_understood_is_named(rsedge, bundle, video, tmp_path):
    with_klv(video, tmp_path / "klv.ts", [(0, b"not MISB")])
    (tmp_path / "A.gpx").touch()
    video.with_suffix(".SRT").write_text(cues("Breite 48.5, Länge 11.25"), encoding="utf-8")
    said = rsedge("predict", bundle, tmp_path, "--every", 9, "--format", "geojson").stderr
    assert "can't read telemetry from A.gpx" in said
    assert "its KLV track gives 1 of 1 frames no position: it has no MISB" in said
    assert "A.SRT gives 1 of 1 frames no position: its cues hold no position in a dialect" in said


def test_a_side_file_that_is_too_large_or_not_unicode_is_refused(bundle, video):
    classifier, side = Classifier(bundle), video.with_suffix(".SRT")
    with side.open("wb") as file:
        file.truncate(reader.MOST_FILE_BYTES + 1)
    with pytest.raises(ImageError, match=r"A\.SRT has over 250,000,000 bytes.*move that file"):
        next(classifier.predict_video(video))
    side.write_bytes(cues("G.PRY (3.0°)").encode("cp1252"))
    with pytest.raises(ImageError, match=r"A\.SRT, line 3.*not Unicode"):
        next(classifier.predict_video(video))


def test_too_many_cues_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "MOST_CUES", 3)
    video = write_video(tmp_path / "a.mp4", blank(4), subtitles=fixes(1, 2, 3, 4))
    with pytest.raises(RsedgeError, match="over 3 cues"):
        Track(video)


@pytest.mark.parametrize("write", [cues, dialogues])
def test_damage_to_a_file_costs_only_the_cues_that_it_touches(tmp_path, write):
    def parse(content):
        (path := tmp_path / "a.srt").write_bytes(content)
        return {(x.start, x.end, x.text) for part in reader.read_file(path) for x in part}

    content = write(*fixes(*range(1, 21))).encode()
    whole, found = parse(content), accepted(content, parse, count=200)
    assert 120 < len(found) < 200
    assert min(len(each & whole) for each in found) >= 20 - 2 * 3


def test_the_course_is_known_only_while_the_drone_moves(video):
    video.with_suffix(".SRT").write_text(cues(*fixes(1.0002, 1.0001, 1, 1, 1)))
    with closing(Track(video)) as track:
        assert track.at(1).course == pytest.approx(-90, abs=0.01)
        assert track.at(3).course is None
