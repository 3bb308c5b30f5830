import struct

import av
import numpy as np
import pytest

from rsedge_runtime import Classifier, Position
from rsedge_runtime.flight.options import CameraOptions
from rsedge_runtime.flight.pictures import read_frames
from rsedge_runtime.flight.telemetry.base import NoPosition
from rsedge_runtime.flight.telemetry.klv import Klv
from rsedge_runtime.flight.telemetry.misb import MOST_PACKET_BYTES, PacketReader
from rsedge_runtime.imagery.geo.positions import distance
from rsedge_runtime.video import Video
from tests.drones import HOME, REAL, from_home, near_home, position_items, signed, st0601, unsigned
from tests.fuzzing import damaged_copies
from tests.videos import blank, with_klv, write_video

needs_real = pytest.mark.skipif(not REAL.is_dir(), reason="needs the shared data")

# ST 0601's example of each tag: its bytes, and the value that KWIVER's reader gives them.
EXAMPLES = {
    5: ("71c2", "heading", 159.974364843),
    6: ("fd3d", "pitch", -0.431531724),
    7: ("08b8", "roll", 3.405865658),
    13: ("5595b66d", "latitude", 60.176822967),
    14: ("5b5360c4", "longitude", 128.426759042),
    15: ("c221", "altitude", 14190.719462882),
    16: ("cd9c", "fov across", 144.571297780),
    17: ("d917", "fov down", 152.643625544),
    18: ("724a0a20", "sensor azimuth", 160.719211437),
    19: ("87f84b86", "sensor elevation", -168.792324834),
    20: ("7dc55ece", "sensor roll", 176.865437649),
    21: ("03830926", "slant range", 68590.983298745),
    23: ("f101a229", "latitude centre", -10.542388633),
    24: ("14bc082b", "longitude centre", 29.157890123),
    25: ("34f3", "altitude centre", 3216.037232013),
    26: ("1750", "offset latitude 1", 0.013660085),
    27: ("063f", "offset longitude 1", 0.003659932),
    30: ("ed1f", "offset latitude 3", -0.011062197),
    104: ("2f921e", "extended ellipsoid height", 23456.234375),
    112: ("1f40", "course", 125),
    113: ("05f500", "height", 2150),
}
PACKET = st0601({tag: example[0] for tag, example in EXAMPLES.items()} | {b"\x81\x0d": "00" * 200})


def geotag_of(*packets, at=0):
    track = Klv()
    for time, items in packets:
        track.feed(time, st0601(items))
    return track.at(at)


def test_the_standards_examples():
    wanted = {name: value for _, name, value in EXAMPLES.values()}
    assert PacketReader().feed(PACKET) == [pytest.approx(wanted, abs=1e-8)]


@needs_real
@pytest.mark.parametrize("name", ["h264_klv.ts", "h265_tricky_klv.ts"])
def test_packets_that_kwiver_wrote_go_with_their_frames(name):
    tags = [frame.geotag for frame in read_frames(Video(REAL / "flights/klv" / name, None))]
    assert len({tag.centre for tag in tags}) == len(tags) == 30
    # Its reader's values for the full corners, which go clockwise.
    wanted = [(29.1615504, -10.5287284), (29.1457299, -10.5413264), (29.1527299, -10.5534508)]
    found = [(corner.longitude, corner.latitude) for corner in tags[0].corners[:3]]
    np.testing.assert_allclose(found, wanted, atol=1e-7, rtol=0)


@needs_real
def test_the_aerial_video_lies_at_its_own_frame_centres(bundle):
    def double(content, key):
        return struct.unpack_from(">d", content, content.index(bytes.fromhex(key)) + 9)[0]

    path = REAL / "files/aerial_video.ts"
    with av.open(str(path)) as container:
        packets = [bytes(x) for x in container.demux(container.streams.data[0]) if x.size]
    centres = [
        Position(double(x, "0701020103040000"), double(x, "0701020103020000")) for x in packets
    ]
    results = list(Classifier(bundle).predict_video(path))
    assert {result.located for result in results} == {"ground"}
    assert max(distance(x.position, y) for x, y in zip(results, centres, strict=True)) < 10
    for frame, centre in zip(read_frames(Video(path, 0.5)), centres[::15], strict=True):
        shot = frame.shot(CameraOptions())
        assert distance(shot.pose.frame.position(shot.to_ground(shot.camera.centre)), centre) < 10
        assert 1300 < distance(shot.pose.position, centre) < 1450


@pytest.mark.parametrize("size", [1, 7, 184])
def test_packets_may_come_in_pieces_among_other_bytes(size):
    stream = b"\0\1\xdf\0\x10" + PACKET + b"\x06\x0e\x2b\x34" + bytes(30) + 2 * PACKET
    reader = PacketReader()
    found = [x for at in range(0, len(stream), size) for x in reader.feed(stream[at : at + size])]
    assert found == 3 * PacketReader().feed(PACKET)


def test_a_packet_over_the_limit_is_passed_over():
    reader = PacketReader()
    assert reader.feed(PACKET[:16] + b"\x83" + (MOST_PACKET_BYTES + 1).to_bytes(3, "big")) == []
    assert reader.damaged == 1
    assert len(reader.feed(PACKET)) == 1


def test_damage_costs_one_packet_and_gives_no_wrong_value():
    (whole,) = PacketReader().feed(PACKET)
    lost = 0
    for copy in damaged_copies(PACKET, 300):
        reader = PacketReader()
        found = reader.feed(copy) + reader.feed(PACKET)
        assert found in ([whole], [whole, whole])
        lost += 2 - len(found)
    assert lost > 200


def st0104(**values):
    items = b"".join(
        bytes.fromhex(f"060e2b3401010103{key[1:]}08") + struct.pack(">d", value)
        for key, value in values.items()
    )
    return bytes.fromhex("060e2b34020101010e01010201010000") + bytes([len(items)]) + items


def test_damaged_st0104_has_no_checksum_but_stays_on_the_earth():
    packet = st0104(
        x0701020102040200=-48.5,
        x0701020102060200=11.25,
        x0701020103020000=-48.49,
        x0701020103040000=11.25,
        x0701080101000000=2000,
    )
    places = []
    for copy in [packet, *damaged_copies(packet, 300)]:
        track = Klv()
        track.feed(0, copy)
        places.append(track.at(0)[0].place())
    assert places[0].position == Position(11.25, -48.49)
    found = [place.position for place in places if place]
    assert 10 < len(found) < 200
    assert all(abs(x.longitude) <= 180 and abs(x.latitude) <= 90 for x in found)


def test_a_sensor_turns_within_its_platform():
    platform = {5: unsigned(90, 0, 360), 6: "0000", 7: signed(20, 50, 2)}
    sensor = {18: unsigned(90, 0, 360, 4), 19: signed(-25, 180), 113: "01f400"}
    geotag, _ = geotag_of((0, position_items(HOME, 13) | platform | sensor))
    assert (geotag.yaw % 360, geotag.pitch) == pytest.approx((180, -45), abs=0.01)
    assert from_home(geotag.place().position) == pytest.approx([0, -100], abs=0.1)


def test_a_value_holds_for_30_seconds_or_until_it_is_withdrawn():
    camera = position_items(HOME, 13)
    first = 0, camera | position_items(near_home(500, 0), 23)
    for time, items, located in [
        (29, {}, "ground"),
        (31, {}, "camera"),
        (1, {23: "80000000"}, "camera"),
        (1, {23: ""}, "camera"),
    ]:
        assert geotag_of(first, (time, camera | items), at=time)[0].place().located == located


def test_a_frame_far_from_any_sound_packet_has_no_position():
    track = Klv()
    track.feed(0, PACKET)
    track.feed(2, PACKET[:-1] + b"x")
    assert [track.at(time)[1] for time in (0.9, 2, 4)] == [
        None,
        NoPosition.DAMAGED,
        NoPosition.NO_PACKETS,
    ]


def test_each_frame_gets_the_packet_of_its_time_also_in_a_joined_file(tmp_path):
    video = write_video(tmp_path / "a.mp4", blank(3))
    content = b""
    for first in (0, 30):
        packets = [(x / 10, st0601(position_items(near_home(first + x, 0), 23))) for x in range(30)]
        content += with_klv(video, tmp_path / "part.ts", packets).read_bytes()
    (tmp_path / "a.ts").write_bytes(content)
    frames = list(read_frames(Video(tmp_path / "a.ts", 0.5)))
    assert len(frames) >= 11
    for frame in frames:
        assert from_home(frame.geotag.centre)[0] == pytest.approx(10 * frame.time, abs=0.1)
