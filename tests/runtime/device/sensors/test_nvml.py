from types import SimpleNamespace
from unittest import mock

import pynvml
import pytest

from rsedge_runtime.device.cuda import Gpu
from rsedge_runtime.device.sensors import nvml
from rsedge_runtime.device.sensors.reading import SensorReading

GPU = Gpu("A GPU", "8.9", 24, 8000, "00000000:01:00.0", "13.0")
ANSWERS = {
    "nvmlInit": None,
    "nvmlShutdown": None,
    "nvmlDeviceGetHandleByPciBusId": "handle",
    "nvmlDeviceGetPowerUsage": 115_000,
    "nvmlDeviceGetTotalEnergyConsumption": None,
    "nvmlDeviceGetCurrentClocksThrottleReasons": pynvml.nvmlClocksEventReasonSwPowerCap,
    "nvmlDeviceGetMemoryInfo": SimpleNamespace(used=900e6),
    "nvmlDeviceGetTemperature": 83,
    "nvmlDeviceGetClockInfo": 1800,
    "nvmlDeviceGetCurrentClocksEventReasons": pynvml.nvmlClocksEventReasonSwThermalSlowdown,
}


@pytest.fixture
def driver(monkeypatch):
    """The real module, whose functions keep their signatures but give fixed answers."""
    for name, answer in ANSWERS.items():
        monkeypatch.setattr(pynvml, name, mock.create_autospec(getattr(pynvml, name)))
        getattr(pynvml, name).return_value = answer


def test_a_desktop_gpu_is_read_by_its_place_on_the_bus(driver):
    with nvml.sensor(GPU) as sensor:
        assert sensor() == SensorReading(
            115, "the GPU alone", 83, 1800, 900, throttled_by=("heat",)
        )
    pynvml.nvmlDeviceGetHandleByPciBusId.assert_called_once_with(b"00000000:01:00.0")
    pynvml.nvmlShutdown.assert_called_once()


def test_a_sensor_that_the_gpu_lacks_is_absent(driver):
    pynvml.nvmlDeviceGetPowerUsage.side_effect = pynvml.NVMLError(pynvml.NVML_ERROR_NOT_SUPPORTED)
    with nvml.sensor(GPU) as sensor:
        assert (sensor().power_w, sensor().power_source, sensor().temperature_c) == (None, None, 83)


def test_without_a_driver_there_is_no_sensor(driver):
    pynvml.nvmlInit.side_effect = pynvml.NVMLError(pynvml.NVML_ERROR_LIBRARY_NOT_FOUND)
    with nvml.sensor(GPU) as sensor:
        assert sensor is None


def test_power_under_load_is_by_the_energy_counter_and_not_the_lagging_mean(driver, monkeypatch):
    pynvml.nvmlDeviceGetTotalEnergyConsumption.side_effect = [5000, 25_000, 25_000, 65_000]
    monkeypatch.setattr(
        nvml, "time", SimpleNamespace(perf_counter=iter([1, 1.1, 1.2, 1.3]).__next__)
    )
    with nvml.sensor(GPU) as sensor:
        assert [sensor().power_w for _ in range(4)] == pytest.approx([115, 200, 0, 400])


def test_an_older_binding_has_the_reasons_by_their_older_name(driver, monkeypatch):
    monkeypatch.delattr(pynvml, "nvmlDeviceGetCurrentClocksEventReasons")
    with nvml.sensor(GPU) as sensor:
        assert sensor().throttled_by == ("power",)
