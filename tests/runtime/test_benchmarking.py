import pytest

from rsedge_runtime import BundleError, Classifier, RsedgeError, benchmark
from rsedge_runtime.benchmarking.results import Latency
from rsedge_runtime.machine import peak_memory_mb
from tests.standins import flip_a_byte, write_images


def test_each_precision_and_batch_size_has_its_row(bundle, scenes):
    result = benchmark(
        bundle, scenes, precisions=["fp32", "int8"], batch_sizes=[1, 3], duration=0.01
    )
    assert [(row.scope, row.precision, row.batch_size) for row in result.results] == [
        ("network", precision, size) for precision in ("fp32", "int8") for size in (1, 3)
    ]
    assert [row.scope for row in result.files_to_labels] == ["files_to_labels"] * 2
    for row in result.results + result.files_to_labels:
        assert row.accuracy == Classifier(bundle, precision=row.precision).evaluate(scenes).accuracy
        assert 0 < row.latency_ms.p50 <= row.latency_ms.p90 <= row.latency_ms.p99
        # Its own peak, not that of this process, which holds PyTorch.
        assert 10 < row.peak_memory_mb < peak_memory_mb() / 2


def test_latency_percentiles_are_in_milliseconds():
    latency = Latency.of([n / 1000 for n in range(101)])
    assert (latency.p50, latency.p90, latency.p99) == pytest.approx((50, 90, 99))


def test_an_error_while_measuring_reaches_the_caller(own_bundle):
    flip_a_byte(own_bundle / "fp32.onnx")
    with pytest.raises(BundleError, match=r"fp32\.onnx is damaged"):
        benchmark(own_bundle)


def test_an_unknown_class_is_refused(bundle, tmp_path):
    with pytest.raises(RsedgeError, match="'glacier'"):
        benchmark(bundle, write_images(tmp_path, "glacier/1.jpg"))
