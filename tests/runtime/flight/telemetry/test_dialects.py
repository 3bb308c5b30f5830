import pytest

from rsedge_runtime.flight.telemetry.dialects import NoPosition, camera_in, position_in
from rsedge_runtime.imagery.geo.positions import Position
from tests.fuzzing import accepted

HERE = Position(11.25, -48.5)
DIALECTS = [
    '<font size="28">[iso: 100] [latitude: -48.5] [longitude: 11.25] [rel_alt: 3.0]</font>',
    "[iso : 100] [latitude : -48.500000] [longtitude : 11.250000]",
    "Home Lat: 1.5 Home Lon: 2.5\nLAT: -48.5, LON: 11.25\n",
    "lat=48,5° S | lng=11,25° E |",
    "HOME(1.0,2.0) 2020.01.02 10:00:00\nGPS(11.25,-48.5,17) BAROMETER:3.0",
    "F/4, SS 200, GPS (11.25, -48.5, 12), HOME (1.0, 2.0, 3.0m), D 5.0m",
    "F/4, SS 200, RTK (11.25, -48.5, 31), HOME (1.0, 2.0, 3.0m), D 5.0m",
    "GPS (0.0, 0.0, 0), RTK (11.25, -48.5, 31)",
    "2020.01.02 10:00:00\nGPS(-48.5,11.25,30.0M) BAROMETER:3.0M",
    "HOME(E: 1.5, N: 2.5) GPS(E: 11.25, S: 48.5, 12.0m) ISO:100",
    "GPS(S: -48.5, E: 11.25, 0)",
    "GPS(48.5S, 11.25E)",
]


@pytest.mark.parametrize("text", DIALECTS)
def test_each_dialect_gives_the_place(text):
    assert position_in(text) == HERE


@pytest.mark.parametrize(
    ("text", "longitude"),
    [("W: 8.0625", -8.0625), ("W: -8.-1250", -8.125), ("W: -8.-625", -8.0625)],
)
def test_west_is_negative_with_or_without_its_sign(text, longitude):
    assert position_in(f"GPS({text}, N: 3.5, 9)") == Position(longitude, 3.5)


@pytest.mark.parametrize(
    ("text", "why"),
    [
        ("GPS(11.25,-48.5,120.5)", NoPosition.AMBIGUOUS),
        ("GPS(11.25,-48.5)", NoPosition.AMBIGUOUS),
        ("GPS(11.25,-48.5,0)", NoPosition.NO_FIX),
        ("GPS (n/a, n/a, 0)", NoPosition.NO_FIX),
        ("[latitude: 0.000000] [longitude: 0.000000]", NoPosition.NO_FIX),
        ("[latitude: 95.0] [longitude: 1.0]", NoPosition.OFF_EARTH),
        ("[latitude: -48.5] [longitude: 11.2", NoPosition.UNKNOWN_DIALECT),
        ("HOME(11.25,-48.5) [iso : 100]", NoPosition.UNKNOWN_DIALECT),
        ("Lat: 48 30.5 Lon: 11 15.2\n", NoPosition.UNKNOWN_DIALECT),
        ("Lat: 4830.5 Lon: 1115.2\n", NoPosition.UNKNOWN_DIALECT),
        ("lat: 1.5 lon: 2.5 target lat: 3.5 lon: 4.5\n", NoPosition.UNKNOWN_DIALECT),
        ("GPS(N: 11.25, S: 48.5)", NoPosition.UNKNOWN_DIALECT),
        ("GPS(11,25, 48,5)", NoPosition.UNKNOWN_DIALECT),
    ],
)
def test_no_place_is_guessed(text, why):
    assert position_in(text) == why


def test_a_longitude_beyond_90_degrees_tells_the_order():
    assert position_in("GPS(-20.5,149.5,1.5)") == Position(149.5, -20.5)
    assert position_in("GPS(149.5,-20.5,1.5)") == Position(149.5, -20.5)


def test_a_damaged_cue_gives_no_place_or_else_one_on_the_earth():
    def parse(content):
        return position_in(content.decode(errors="replace"))

    results = [x for text in DIALECTS for x in accepted(text.encode(), parse, count=100)]
    places = [x for x in results if isinstance(x, Position)]
    assert 300 < places.count(HERE) < len(places) < 700
    assert max(abs(x.longitude) for x in places) <= 180
    assert max(abs(x.latitude) for x in places) <= 90


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        (
            "[focal_len: 24.00] [dzoom_ratio: 1.00], [rel_alt: 35.5 abs_alt: -4.25] "
            "[gb_yaw: -10.5 gb_pitch: -60.0 gb_roll: 1.0]</font>",
            (35.5, -4.25, -10.5, -60, 1, 24),
        ),
        (
            "[focal_len : 280] [dzoom_ratio: 10000, delta:0] [altitude: 9.5]",
            (None, 9.5, 0, 0, 0, 28),
        ),
        ("[focal_len : 280] [dzoom_ratio: 20000, delta:0]", (None, None, 0, 0, 0, None)),
        (
            "D 6.7m, H 85.80m, H.S 2.0m/s, F.PRY (2.7°, -7.0°, 9.1°), G.PRY (-24.5°, 0.5°, 11.5°)",
            (85.8, None, 11.5, -24.5, 0.5, None),
        ),
        ("GPS(11.25,-48.5,17) BAROMETER:3.0\nISO:100", (3, None, 0, 0, 0, None)),
        ("GPS(-48.5,11.25,30.0M) BAROMETER:3.5M\n", (3.5, None, 0, 0, 0, None)),
        ("GPS(E: 11.25, S: 48.5, 174.5m) ISO:100", (None, 174.5, 0, 0, 0, None)),
    ],
)
def test_each_dialect_gives_what_it_knows_of_the_camera(text, wanted):
    tag = camera_in(text)
    angles = tag.yaw or 0, tag.pitch or 0, tag.roll
    assert (tag.height, tag.altitude, *angles, tag.focal_35mm) == wanted
