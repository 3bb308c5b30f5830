import json
import os

import pytest

from rsedge_runtime import benchmark
from rsedge_runtime.device import jetson, system
from rsedge_runtime.device.sensors import open_sensor, sysfs, tegrastats
from rsedge_runtime.device.sensors.reading import SensorReading
from rsedge_runtime.storage import records

START = "RAM 2000/7620MB (lfb 4x4MB) SWAP 0/3810MB (cached 0MB) CPU [9%@729,off] EMC_FREQ 2%@2133"
# The rest of a line, and its watts, degrees and MHz.
LINES = {
    "Nano": (
        "GR3D_FREQ 0%@76 PMIC@100C GPU@22.5C POM_5V_IN 933/900 POM_5V_GPU 40/40 POM_5V_CPU 160/150",
        (0.933, 22.5, 76),
    ),
    "AGX Xavier": (
        "GR3D_FREQ 0%@1377 GPU@28C GPU 1000/1100 CPU 300/310 SOC 1200/1200 CV 0/0 VDDRQ 100/150 "
        "SYS5V 1400/1500",
        (4.0, 28, 1377),
    ),
    "Xavier NX": (
        "GR3D_FREQ 5%@306 GPU@31C VDD_IN 3500/3400 VDD_CPU_GPU_CV 500/400 VDD_SOC 1000/1000",
        (3.5, 31, 306),
    ),
    "AGX Orin, JetPack 5": (
        "GR3D_FREQ 0%@[0,0] GR3D2_FREQ 0%@611 GPU@-256C tj@44.3C VDD_GPU_SOC 2300mW/2340mW "
        "VDD_CPU_CV 400mW/380mW VIN_SYS_5V0 3300mW/3200mW NC 0mW/0mW VDDQ_VDD2_1V8AO 500mW/500mW",
        (6.0, 44.3, None),
    ),
    "Orin Nano, JetPack 6": (
        "GR3D_FREQ 63%@[621] cpu@50C gpu@53.3C VDD_IN 12479mW/9000mW VDD_CPU_GPU_CV 5000mW/4000mW "
        "VDD_SOC 3000mW/3000mW",
        (12.479, 53.3, 621),
    ),
    "Orin Nano, no clock": ("GR3D_FREQ 0% gpu@-256C cpu@41C VDD_IN 4000mW/4000mW", (4, 41, None)),
    "AGX Orin, JetPack 7.2": (
        "GR3D_FREQ 12%@[1300,1300] gpu@47.6C/60.1C VDD_GPU_SOC 5000mW/5100mW/9000mW "
        "VDD_CPU_CV 1000mW/1100mW/3000mW VIN_SYS_5V0 4000mW/4100mW/5000mW",
        (10, 47.6, 1300),
    ),
    "Thor": (
        "GR3D_FREQ @[1000,1000,1000] tj@39C/41C VDD_GPU 3000mW/3000mW/4000mW "
        "VDD_CPU_SOC_MSS 6000mW/6000mW/7000mW VIN_SYS_5V0 5000mW/5000mW/6000mW VIN 21000mW/20000mW",
        (21, 39, 1000),
    ),
    "an unknown board": ("VDD_NEW 900mW/900mW VDD_SOC 100mW/100mW", (None, None, None)),
}
# Each monitor's rails in amperes at 5 V (or, for an INA238, its watts), and the board's watts.
TREES = {
    "Orin Nano": ([{"VDD_IN": 1.2, "VDD_CPU_GPU_CV": 0.4, "VDD_SOC": 0.3}], 6),
    "AGX Orin": (
        [
            {"VDD_GPU_SOC": 1, "VDD_CPU_CV": 0.2, "VIN_SYS_5V0": 0.8},
            {"NC": 0, "VDDQ_VDD2_1V8AO": 0.1},
        ],
        10,
    ),
    "Orin Nano with a payload's monitor": ([{"VDD_IN": 1.2}, 40], 6),
    "Thor": ([{"VDD_GPU": 1, "VDD_CPU_SOC_MSS": 1, "VIN_SYS_5V0": 1}, 22], 22),
    "Thor on another carrier": ([{"VDD_GPU": 1, "VDD_CPU_SOC_MSS": 1, "VIN_SYS_5V0": 1}], 15),
    "AGX Xavier": (
        [{"GPU": 0.2, "CPU": 0.2, "SOC": 0.2}, {"CV": 0, "VDDRQ": 0.2, "SYS5V": 0.2}],
        5,
    ),
}


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes a file of a Jetson's system. Those in bin/ are on the PATH."""

    def write_file(name, content):
        (file := tmp_path / "root" / name).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(f"{content}\n")
        file.chmod(0o755)

    monkeypatch.setattr(system, "ROOT", tmp_path / "root")
    monkeypatch.setenv("PATH", f"{tmp_path}/root/bin{os.pathsep}{os.environ['PATH']}")
    write_file("proc/device-tree/model", "NVIDIA Jetson Orin Nano Developer Kit\0")
    write_file("etc/nv_tegra_release", "# R36 (release), REVISION: 4.3, GCID: 1\n# KERNEL: oot")
    return write_file


def write_monitors(write, monitors):
    for index, rails in enumerate(monitors):
        chip = f"sys/bus/i2c/devices/1-004{index}"
        write(f"{chip}/name", "ina3221" if isinstance(rails, dict) else "ina238")
        if not isinstance(rails, dict):
            write(f"{chip}/hwmon/hwmon{index}/power1_input", rails * 10**6)
            continue
        channels = [*enumerate(rails.items(), 1), (7, ("sum of shunt voltages", 9))]
        for n, (label, amperes) in channels:
            files = {
                f"in{n}_label": label,
                f"in{n}_input": 5000,
                f"curr{n}_input": int(1e3 * amperes),
            }
            for name, content in files.items():
                write(f"{chip}/hwmon/hwmon{index}/{name}", content)


@pytest.mark.parametrize("board", LINES)
@pytest.mark.parametrize("date", ["", "12-21-2026 10:15:00 "])
def test_tegrastats_counts_no_rail_twice(board, date):
    line, expected = LINES[board]
    reading = tegrastats.parse(f"{date}{START} {line}\n")
    assert (reading.power_w, reading.temperature_c, reading.gpu_clock_mhz) == pytest.approx(
        expected
    )
    assert reading.shared_memory_mb == pytest.approx(2097.152)


def test_a_line_with_nothing_known_measures_nothing():
    assert tegrastats.parse("Error: failed to open /sys/kernel/debug") == SensorReading()


@pytest.mark.parametrize("board", TREES)
def test_sysfs_counts_no_rail_twice(write, board):
    monitors, watts = TREES[board]
    write_monitors(write, monitors)
    assert sysfs.read().power_w == pytest.approx(watts)


@pytest.mark.parametrize("gpu", ["17000000.gpu", "17000000.ga10b", "gpu-gpc-0"])
def test_sysfs_gives_temperature_clock_and_memory(write, gpu):
    for index, (zone, heat) in enumerate({"cpu-thermal": 48500, "GPU-therm": -256000}.items()):
        write(f"sys/devices/virtual/thermal/thermal_zone{index}/type", zone)
        write(f"sys/devices/virtual/thermal/thermal_zone{index}/temp", heat)
    write("sys/class/devfreq/15340000.vic/cur_freq", 115_200_000)
    write(f"sys/class/devfreq/{gpu}/cur_freq", 612_000_000)
    write("proc/meminfo", "MemTotal:  8000000 kB\nMemFree: 1 kB\nMemAvailable:  7000000 kB")
    assert sysfs.read() == SensorReading(
        temperature_c=48.5, gpu_clock_mhz=612, shared_memory_mb=1024
    )


def test_tegrastats_steps_in_where_the_rails_cannot_be_read(write):
    write("bin/tegrastats", f"#!/bin/sh\necho '{START} VDD_IN 7000mW/1mW'\nexec sleep 60")
    with open_sensor(None) as sensor:
        assert sensor().power_w == 7


def test_the_release_falls_back_on_the_package(write):
    write("etc/nv_tegra_release", "")
    write("bin/dpkg-query", "#!/bin/sh\necho 38.2.1-20250910123945")
    assert (jetson.detect_jetson().l4t, jetson.detect_jetson().jetpack) == ("38.2.1", 7)


def test_a_benchmark_records_the_board_its_power_and_nothing_unmeasured(write, device, own_bundle):
    write_monitors(write, TREES["Orin Nano"][0])
    write("bin/nvpmodel", "#!/bin/sh\nprintf 'NVPM WARN: fan\\nNV Power Mode: MAXN_SUPER\\n2\\n'")
    result = benchmark(own_bundle, precisions=["fp16"], batch_sizes=[2], duration=0.5)
    document = json.loads(records.dumps(result, 1))
    assert document["machine"]["jetson"] == {
        "board": "NVIDIA Jetson Orin Nano Developer Kit",
        "l4t": "36.4.3",
        "jetpack": 6,
        "power_mode": "MAXN_SUPER",
    }
    (row,) = document["results"]
    assert row["conditions"] == {
        "power_w": pytest.approx(6),
        "power_source": "VDD_IN",
        "energy_mj_per_image": pytest.approx(6000 / row["images_per_second"]),
    }
