import platform
import shutil

import numpy as np
import pytest

from rsedge_runtime import Classifier
from rsedge_runtime.backends.onnxruntime.saturation import int8_saturates
from rsedge_runtime.device.machine import cpu_flags
from tests.standins import ROOT, need, python, with_full_range


@pytest.mark.skipif("avx512_vnni" not in cpu_flags(), reason="needs a CPU with VNNI")
def test_a_cpu_with_vnni_keeps_its_fast_kernels():
    assert not int8_saturates()


@pytest.mark.parametrize("saturates", [True, False])
def test_int8_is_the_default_only_where_its_fast_kernels_can_run(
    own_bundle, monkeypatch, caplog, saturates
):
    monkeypatch.setattr("rsedge_runtime.backends.onnxruntime.cpu.int8_saturates", lambda: saturates)
    assert Classifier(own_bundle).precision == "int8"
    caplog.set_level("DEBUG", "rsedge")
    assert Classifier(with_full_range(own_bundle)).precision == ("fp32" if saturates else "int8")
    assert ("slow without VNNI" in caplog.text) == saturates


@pytest.mark.parametrize("is_old", [False, True])
@pytest.mark.slow
def test_int8_is_exact_without_vnni(bundle, images, is_old):
    bundle = ROOT / "tests/stored/format1/bundle" if is_old else bundle
    need(platform.machine() == "x86_64" and shutil.which("qemu-x86_64"), "qemu-user")
    code = """
import json, sys
from rsedge_runtime import Classifier
from rsedge_runtime.backends.onnxruntime.saturation import int8_saturates
result = Classifier(sys.argv[1], precision="int8").predict(sys.argv[2])
print(json.dumps([int8_saturates(), result.probabilities.tolist()]))
"""
    saturates, found = python(code, bundle, images[0], launcher=("qemu-x86_64", "-cpu", "Haswell"))
    assert saturates
    expected = Classifier(bundle, precision="int8").predict(images[0]).probabilities
    assert np.log(found) == pytest.approx(np.log(expected), abs=0.1)
