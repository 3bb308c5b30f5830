import pytest

from rsedge_runtime import BackendError
from rsedge_runtime.device.cuda import Cuda


@pytest.fixture(scope="session")  # so that it skips before any bundle is made
def cuda():
    try:
        return Cuda()
    except BackendError as error:
        pytest.skip(str(error).partition(". ")[0])
