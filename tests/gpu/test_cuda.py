"""The CUDA runtime and the sensors of a real GPU, for `make test-gpu`. These need no TensorRT."""

from contextlib import ExitStack

import numpy as np
import pytest

from rsedge_runtime import BackendError
from rsedge_runtime.device.cuda import Cuda
from rsedge_runtime.device.memory import CudaStream
from rsedge_runtime.device.sensors import open_sensor

pytestmark = pytest.mark.gpu


@pytest.fixture
def cuda():
    try:
        return Cuda()
    except BackendError as error:
        pytest.skip(str(error).partition(". ")[0])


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
    cuda.forget_error()


def test_the_sensor_reads_the_power(cuda):
    with open_sensor(cuda.describe()) as sensor:
        assert sensor is not None, "install nvidia-ml-py"
        assert 0 < sensor().power_w < 2000
