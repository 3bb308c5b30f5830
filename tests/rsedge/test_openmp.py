import os
import subprocess
import sys

import pytest

# Counts how often the process's threads went to sleep, which they don't while they spin.
SCRIPT = """
import resource, time, torch
from rsedge.openmp import short_spins

def sleeps():
    values, before = torch.zeros(1 << 17), resource.getrusage(resource.RUSAGE_SELF).ru_nvcsw
    for _ in range(200):
        values.add_(1)
        until = time.perf_counter() + 0.0002
        while time.perf_counter() < until:
            pass
    return resource.getrusage(resource.RUSAGE_SELF).ru_nvcsw - before

torch.set_num_threads(2)
with short_spins():
    print(sleeps())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has GNU OpenMP")
def test_waiting_threads_sleep_though_pytorch_was_imported_first():
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("OMP_", "GOMP_"))}
    command = [sys.executable, "-c", SCRIPT]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert int(done.stdout) > 100
