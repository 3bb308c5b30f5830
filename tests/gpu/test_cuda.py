"""The CUDA runtime and the sensors of a real GPU, for `make test-gpu`. These need no TensorRT."""

import json
import sys
import time
from contextlib import ExitStack

import numpy as np
import pytest

from rsedge_runtime import BackendError
from rsedge_runtime.benchmarking.conditions import watching
from rsedge_runtime.device.memory import CudaStream
from rsedge_runtime.device.sensors import open_sensor
from rsedge_runtime.extras import installed_version

pytestmark = pytest.mark.gpu


def test_rows_are_uploaded_moved_and_downloaded_between_two_events(cuda):
    with ExitStack() as resources:
        stream = CudaStream(cuda, resources)
        rows = stream.pinned_array((4, 1000), np.dtype(np.float32))
        rows[:] = np.arange(4)[:, None]
        address = stream.device_memory(rows.nbytes)
        start, end = stream.event(), stream.event()
        cuda.call("cudaEventRecord", start, stream.handle)
        stream.upload(address, rows)
        stream.keep_rows(address, rows[0].nbytes, np.array([1, 3]))
        stream.download(rows, address)
        cuda.call("cudaEventRecord", end, stream.handle)
        stream.wait()
        found = rows.copy()  # a failure's report would read the freed array
        milliseconds = cuda.call("cudaEventElapsedTime", start, end)
    assert found.mean(axis=1).tolist() == [1, 3, 2, 3]
    assert milliseconds > 0


def test_more_memory_than_the_gpu_has_is_an_error_with_a_remedy(cuda):
    with ExitStack() as resources, pytest.raises(BackendError, match="out of memory"):
        CudaStream(cuda, resources).device_memory(4 * cuda.describe().memory_mb * 10**6)
    assert cuda.api.cudaGetLastError()[0].name == "cudaSuccess"


def test_host_arrays_are_pinned_until_they_are_freed(cuda):
    with ExitStack() as resources:
        address = CudaStream(cuda, resources).pinned_array((9,), np.dtype(np.uint8)).ctypes.data
        assert cuda.call("cudaPointerGetAttributes", address).type.name == "cudaMemoryTypeHost"
    assert cuda.call("cudaPointerGetAttributes", address).type.name == "cudaMemoryTypeUnregistered"


def test_the_sensor_reads_each_quantity(cuda):
    gpu = cuda.describe()
    with open_sensor(gpu) as sensor:
        assert sensor is not None, f"NVML is not installed, or has no GPU at {gpu.pci_bus}"
        reading = sensor()
        reasons = sensor._ask("nvmlDeviceGetCurrentClocksEventReasons")
    print(gpu, reading, f"clock event reasons: {reasons}")
    assert 0 < reading.power_w < 2000
    assert 0 < reading.temperature_c < 110
    assert 100 < reading.gpu_clock_mhz < 4000
    assert 0 < reading.gpu_memory_mb < gpu.memory_mb
    assert reasons is not None


def test_the_energy_counter_agrees_with_the_drivers_own_power(cuda):
    with open_sensor(cuda.describe()) as sensor, watching(sensor) as readings:
        time.sleep(2)  # the driver's figure is a mean over a second
        assert sensor._ask("nvmlDeviceGetTotalEnergyConsumption"), "this GPU has no energy counter"
        drivers = sensor._ask("nvmlDeviceGetPowerUsage") / 1000
    watts = [round(reading.power_w, 1) for _, reading in readings]
    print(f"by the counter: {watts}; by the driver: {drivers}")
    assert np.mean(watts[len(watts) // 2 :]) == pytest.approx(drivers, rel=0.3)


def test_doctor_finds_the_gpu_and_says_how_to_get_tensorrt(cuda, rsedge, monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorrt", None)
    print(rsedge("doctor").stdout)
    report = json.loads(rsedge("doctor", "--json").stdout)
    found = {finding["name"]: finding for finding in report["findings"]}
    statuses = {name: finding["status"] for name, finding in found.items()}
    assert "broken" not in statuses.values()
    assert [statuses[name] for name in ("gpu", "sensors", "tensorrt")] == ["ok", "ok", "absent"]
    assert cuda.describe().name in found["gpu"]["detail"]
    assert '".[gpu]"' in found["tensorrt"]["fix"]
    assert report["backend"] == ("cuda" if installed_version("onnxruntime-gpu") else "cpu")
