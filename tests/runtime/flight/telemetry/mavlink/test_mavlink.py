import math
import os
import random
import select
import socket
import time

import numpy as np
import pytest

from rsedge_runtime import RsedgeError
from rsedge_runtime.flight.telemetry.base import NoPosition
from rsedge_runtime.flight.telemetry.mavlink import Mavlink, MavlinkListener
from tests.drones import from_home
from tests.fuzzing import damaged_copies
from tests.streams import HOST, Circuit, free_port, wait_for

CIRCUIT = Circuit()


def miss(geotag, seconds):
    return math.dist(from_home(geotag.position), CIRCUIT.offset(seconds))


@pytest.mark.parametrize(("has_velocity", "loss"), [(True, 0.1), (False, 0)])
def test_each_frame_lies_within_a_metre_despite_jitter_and_losses(has_velocity, loss):
    """Five reports a second, each up to 80 ms late, in a turn at half a g."""
    chance = random.Random(0)
    reports = [(x / 5 + chance.uniform(0, 0.08), x / 5) for x in range(200)]
    reports = [each for each in reports if chance.random() >= loss]
    telemetry = Mavlink()
    misses = []
    turns = []
    for seconds in np.arange(2, 39, 1 / 30):
        while reports[0][0] < seconds + 0.1:
            arrival, sent = reports.pop(0)
            telemetry.feed(arrival, CIRCUIT.report(sent, has_velocity))
        geotag, _ = telemetry.at(seconds)
        misses.append(miss(geotag, seconds))
        turns.append(abs((geotag.yaw - CIRCUIT.heading(seconds) + 180) % 360 - 180))
    assert max(misses) < 1
    assert np.median(turns) < 0.5


def test_stale_telemetry_gives_no_position():
    telemetry = Mavlink()
    for seconds in (0, 0.2, 10):
        telemetry.feed(seconds, CIRCUIT.report(seconds))
    assert [telemetry.at(x)[1] for x in (-1, 0.1, 1.1, 1.3, 9, 11.1)] == [
        *(NoPosition.STALE, None, None),
        *[NoPosition.STALE] * 3,
    ]


@pytest.mark.parametrize(("flags", "yaw"), [(0, 90), (32 | 16, 90), (16, 0), (64, 0)])
def test_a_gimbals_yaw_is_from_the_nose_or_from_north_as_its_flags_say(flags, yaw):
    telemetry = Mavlink()
    telemetry.feed(0, CIRCUIT.report(0) + CIRCUIT.gimbal(0, -40, flags))
    telemetry.feed(0.2, CIRCUIT.gimbal(0.2, -50, flags))
    geotag, _ = telemetry.at(0.1)
    assert (geotag.yaw, geotag.pitch, geotag.roll) == pytest.approx((yaw, -45, 0), abs=0.01)
    assert geotag.place().located == "ground"
    telemetry.feed(3, CIRCUIT.report(3))
    assert telemetry.at(3)[0].place().located == "camera"


def test_a_fixed_camera_banks_with_its_aircraft():
    """Flying east with its right wing down, its belly faces north."""
    telemetry = Mavlink(mount_pitch=-90)
    telemetry.feed(0, CIRCUIT.report(0))
    ground = from_home(telemetry.at(0)[0].place().position)
    assert ground == pytest.approx((0, 80 + 50 * math.tan(math.radians(20))), abs=0.2)


def test_a_receiver_without_a_fix_gives_no_position():
    telemetry = Mavlink()
    no_fix = CIRCUIT.link.gps_raw_int_encode(0, 1, *[0] * 8).pack(CIRCUIT.link)
    telemetry.feed(0, CIRCUIT.report(0) + no_fix)
    assert telemetry.at(0)[1] is NoPosition.NO_FIX


def test_of_two_aircraft_one_must_be_chosen():
    content = Circuit(system=2).report(9) + CIRCUIT.report(0)
    (either := Mavlink()).feed(0, content)
    (chosen := Mavlink(system=1)).feed(0, content)
    assert either.at(0)[1] is NoPosition.SEVERAL_AIRCRAFT
    assert miss(chosen.at(0)[0], 0) < 0.1


def test_a_track_crosses_180_degrees_the_short_way():
    telemetry = Mavlink()
    for seconds, longitude in ((0, 1_799_999_000), (1, -1_799_997_000)):
        values = CIRCUIT.stamp(seconds), 10**8, longitude, *[0] * 6
        telemetry.feed(seconds, CIRCUIT.link.global_position_int_encode(*values).pack(CIRCUIT.link))
    assert telemetry.at(0.5)[0].position.longitude == pytest.approx(-179.9999, abs=1e-7)


def test_damaged_messages_give_no_wrong_position():
    found = []
    for content in damaged_copies(CIRCUIT.gimbal(0, -90, 0) + CIRCUIT.report(0), 300):
        (telemetry := Mavlink()).feed(0, content)
        if (geotag := telemetry.at(0)[0]).position:
            found.append(miss(geotag, 0))
    assert 30 < len(found) < 300
    assert max(found) < 0.1


def has_position(listener):
    return listener.at(time.monotonic())[0].position


@pytest.mark.parametrize("form", ["udp:{}", "udpin:{}", "udp://{}", "{}"])
def test_it_listens_on_udp_and_sends_nothing(form):
    listener = MavlinkListener(form.format(f"{HOST}:{(port := free_port())}"), None, None)
    with socket.socket(type=socket.SOCK_DGRAM) as aircraft:
        aircraft.bind((HOST, 0))
        wait_for(
            lambda: aircraft.sendto(CIRCUIT.report(0), (HOST, port)) and has_position(listener)
        )
        listener.close()
        assert not select.select([aircraft], [], [], 0)[0]


def test_it_connects_again_over_tcp_and_sends_nothing():
    with socket.create_server((HOST, 0)) as server:
        listener = MavlinkListener(f"tcp:{HOST}:{server.getsockname()[1]}", None, None)
        server.accept()[0].close()
        with server.accept()[0] as aircraft:
            wait_for(lambda: aircraft.send(CIRCUIT.report(0)) and has_position(listener))
            listener.close()
            assert not select.select([aircraft], [], [], 0)[0] or not aircraft.recv(1)


def test_it_reads_a_serial_port():
    radio, port = os.openpty()
    listener = MavlinkListener(f"{os.ttyname(port)},115200", None, None)
    wait_for(lambda: os.write(radio, CIRCUIT.report(0)) and has_position(listener))
    listener.close()
    os.close(radio)
    os.close(port)


@pytest.mark.parametrize("address", ["udpout:127.0.0.1:14550", "/flight.tlog", "14550"])
def test_an_address_that_it_cannot_only_listen_to_is_refused(address):
    with pytest.raises(RsedgeError, match="Give udp:HOST:PORT"):
        MavlinkListener(address, None, None)
