import time
from dataclasses import replace

import numpy as np
import pytest

from rsedge_runtime import BundleError, Classifier, RsedgeError, benchmark
from rsedge_runtime.benchmarking.conditions import timeline
from rsedge_runtime.benchmarking.results import Latency
from rsedge_runtime.device.machine import peak_memory_mb
from rsedge_runtime.device.sensors.reading import SensorReading
from rsedge_runtime.inference.session import Session
from tests.standins import flip_a_byte, write_deep_copies, write_images


def test_each_precision_and_batch_size_has_its_row(bundle, scenes):
    np.ones(400_000_000, np.uint8)  # raises this process's peak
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
        # Its own peak, not that of this process.
        assert 10 < row.peak_memory_mb < peak_memory_mb() / 2


@pytest.mark.parametrize("mixes", [False, True])
def test_scenes_are_classified_once_unless_a_batch_mixes_them(bundle, scenes, monkeypatch, mixes):
    """Here, mixing gives each image the answer of the one before it in its batch."""
    count = [0]

    def run(self, images, real=Session.run, **options):
        count[0] += len(images)
        answers = real(self, images, **options)
        return replace(answers, logits=np.roll(answers.logits, int(mixes), axis=0))

    monkeypatch.setattr(Session, "run", run)
    monkeypatch.setattr("rsedge_runtime.benchmarking.in_fresh_process", lambda f, case: f(case))
    result = benchmark(bundle, scenes, precisions=["fp32"], batch_sizes=[1, 2], duration=1e-9)
    one, two = (row.accuracy for row in result.results)
    assert (count[0] > 2 * result.images) == mixes
    assert one > 0.9
    assert two < 0.2 if mixes else two == one


@pytest.mark.parametrize("subject", ["cascade", "exit_bundle"])
def test_each_budget_has_the_figures_of_a_classifier_at_it(request, unseen, monkeypatch, subject):
    bundle = request.getfixturevalue(subject)
    monkeypatch.setattr("rsedge_runtime.benchmarking.in_fresh_process", lambda f, case: f(case))
    result = benchmark(bundle, unseen / "test", precisions=["fp32"], batch_sizes=[1], duration=1e-9)
    points = result.budgets[::4]
    assert len({point.exits for point in points}) > 1
    for point in points:
        expected = Classifier(bundle, precision="fp32", budget=point.budget).evaluate(
            unseen / "test"
        )
        assert (point.accuracy, point.exits) == (expected.accuracy, expected.exits)


def test_deep_scenes_are_read_with_their_bands_and_range(bundle, images, tmp_path, monkeypatch):
    monkeypatch.setattr("rsedge_runtime.benchmarking.in_fresh_process", lambda f, case: f(case))
    write_deep_copies(images[::4], tmp_path)
    options = {"precisions": ["fp32"], "batch_sizes": [2], "duration": 0.01, "frame_size": (40, 60)}
    result = benchmark(bundle, tmp_path, bands=(4, 3, 2), value_range=(0, 2550), **options)
    classifier = Classifier(bundle, precision="fp32")
    right = [classifier.predict(file).label == file.parent.name for file in images[::4]]
    assert [row.accuracy for row in result.rows] == [np.mean(right), np.mean(right), None]
    assert all(0 < row.processor_share <= 1 for row in result.rows)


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


def test_a_long_run_shows_throttling_and_a_short_one_has_no_timeline():
    ends = np.cumsum([0.01] * 500 + [0.02] * 250).tolist()
    readings = [
        (t, SensorReading(10, "VDD_IN", temperature_c=90 if t > 5 else 50)) for t in range(1, 10)
    ]
    first, *_, last = timeline(0, ends, 4, readings)
    assert (first.images_per_second, last.images_per_second) == pytest.approx((400, 200))
    hot = timeline(0, ends, 4, readings)[-2].conditions
    assert (hot.temperature_c, hot.energy_mj_per_image) == (90, pytest.approx(50))
    assert timeline(0, ends[:200], 4, readings) is None


def test_each_row_has_the_accuracy_of_its_own_batch_size(exit_bundle, unseen, monkeypatch):
    """On a clock by which an image takes 1 ms a stage, a batch of 7 has time for the first only."""
    now = [1.0]

    def slow(self, images, concurrent, real=Session._stages):
        for logits in real(self, images, concurrent):
            now[0] += len(images) / 1000
            yield logits

    monkeypatch.setattr(Session, "_stages", slow)
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    monkeypatch.setattr("rsedge_runtime.benchmarking.in_fresh_process", lambda f, case: f(case))
    monkeypatch.setattr("rsedge_runtime.benchmarking.measure_budgets", lambda _: ())
    options = {"precisions": ["fp32"], "batch_sizes": [1, 7], "duration": 0.01, "threads": 1}
    one, seven = benchmark(exit_bundle, unseen / "test", deadline_ms=5, **options).results
    first, last = (
        Classifier(exit_bundle, precision="fp32", deadline_ms=ms).evaluate(unseen / "test").accuracy
        for ms in (1e-6, 1e7)
    )
    assert (one.accuracy, seven.accuracy) == (last, first)
    assert (one.exits.images, seven.exits.images) == ((0, 0, 300), (300, 0, 0))
